"""What an operator changes for the leader to find: which slots are drained, and a job's priority."""

from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import Connection, update

from flowq.protocol.jobs import JobOptions
from flowq.store import jobs, tables
from flowq.store.database import Database
from flowq.store.statements import change, execute, insert


class Drain(NamedTuple):
    name: str
    host: str
    """The name itself, if that is a host's. It cannot be told from the name: gpu-0001 also looks like a worker's."""
    since: float


def drains(connection: Connection) -> dict[str, Drain]:
    return {row[0]: Drain(*row) for row in execute(connection, "SELECT name, host, since FROM drains")}


def change_drains(database: Database, added: Collection[Drain], removed: Collection[str]) -> None:
    with database.write() as connection:
        for name in removed:
            change(connection, "DELETE FROM drains WHERE name = ?", (name,))
        insert(connection, tables.drains, added, replace=True)


def set_priority(database: Database, job_id: str, priority: int) -> None:
    """Whatever its status, which stays as it is."""
    with database.write() as connection:
        row = jobs.find(connection, job_id, lock=True)
        options = JobOptions.model_validate_json(row.options).model_copy(update={"priority": priority})
        changed = update(tables.jobs).where(tables.jobs.c.serial == row.serial)
        connection.execute(changed, {"options": options.model_dump_json()})
