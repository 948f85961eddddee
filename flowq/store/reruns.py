"""What a redo and a retry leave for the run that they start: new seeds, and failures that are to stand."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from flowq.protocol.errors import Conflict
from flowq.protocol.jobs import Job
from flowq.store import jobs, tables
from flowq.store.database import Database
from flowq.store.rows import ItemKey, Pinned
from flowq.store.statements import execute, insert


class Redraw(NamedTuple):
    node: str
    key: bytes
    """One of its invocation's `RedrawKeys`."""
    seed: int | None
    """None takes back an earlier redraw under that key."""


class Rerun(NamedTuple):
    """How a new run differs from a resume's."""

    redraws: Sequence[Redraw]
    retried: Collection[tuple[str, bytes]]
    """The node and trail of each failure that runs again. Any other stands, if its inputs are still the same."""


def seeds_given(connection: Connection, job: int) -> set[int]:
    """By all of the job's redos so far."""
    return set(execute(connection, "SELECT seed FROM redraws WHERE job = ? AND seed IS NOT NULL", (job,)).scalars())


def start(
    database: Database, stopped: Job, what: Pinned, owner: str | None, lost: Sequence[ItemKey], rerun: Rerun
) -> None:
    """In one transaction, so that a job has the new seeds only together with the run that uses them."""
    with database.write() as connection:
        row = jobs.find(connection, stopped.id, lock=True)
        if (row.run, jobs.as_job(row).created_at) != (stopped.run, stopped.created_at):
            raise Conflict(f'The job "{stopped.id}" has just begun another run. Try again once that has stopped.')
        serial, run = row.serial, row.run + 1
        insert(connection, tables.redraws, [(serial, run, *redraw) for redraw in rerun.redraws])
        sql = "SELECT node, trail, seq FROM failures WHERE job = ? AND run = ? AND handle = '' AND seq IS NOT NULL"
        failed = execute(connection, sql, (serial, row.run))
        rows = [
            (serial, node, trail, "", -run, 0, 0, seq)
            for node, trail, seq in failed
            if (node, trail) not in rerun.retried
        ]
        insert(connection, tables.failures, rows)
        jobs.queue_run(connection, row, what, stopped.options, owner, lost)
