"""Removes jobs in short transactions, so that the coordinator's commits never wait long."""

import math
from collections import defaultdict
from typing import Any

from sqlalchemy import Connection, delete, func, select, tuple_, update

from flowq.protocol.jobs import ACTIVE, ENDED
from flowq.protocol.values import unpack
from flowq.store import tables
from flowq.store.database import Database
from flowq.store.jobs import DELETING
from flowq.store.statements import execute, select_among

_jobs = tables.jobs
_ROWS = 5000


def ended_before(connection: Connection, time: float) -> list[Any]:
    """With any whose removal was cut short."""
    old = (_jobs.c.status.in_(ENDED) & (_jobs.c.ended_at < time)) | (_jobs.c.status == DELETING)
    columns = _jobs.c["serial", "id", "status", "run", "created_at", "ended_at"]
    return list(connection.execute(select(*columns).where(old)))


def earliest_active(connection: Connection) -> float | None:
    earliest: float | None = connection.scalar(select(func.min(_jobs.c.created_at)).where(_jobs.c.status.in_(ACTIVE)))
    return earliest


def periods(connection: Connection) -> list[tuple[float, float]]:
    """When each job was submitted and when it last stopped, if it has, the earliest first."""
    sql = (
        "SELECT created_at, ended_at, (SELECT payload FROM events e WHERE j.status = 'paused' AND e.job = j.serial "
        "AND e.seq = j.last_seq) FROM jobs j ORDER BY created_at"
    )
    rows = execute(connection, sql)
    return [(start, end or (unpack(pause)["time"] if pause else math.inf)) for start, end, pause in rows]


def mark_for_removal(database: Database, serial: int) -> bool:
    """Returns False if the job has been resumed meanwhile. Its id is free at once: no job can have its new one."""
    with database.write() as connection:
        marked = update(_jobs).where(_jobs.c.serial == serial, _jobs.c.status.not_in(ACTIVE))
        return bool(connection.execute(marked, {"status": DELETING, "id": f"~{serial}"}).rowcount)


def remove(database: Database, serial: int) -> None:
    # The cache goes first, so that no hit finds half an outcome.
    others = [table for table in tables.metadata.tables.values() if "job" in table.c and table is not tables.cache]
    for table in (tables.cache, *others):
        some = select(*table.primary_key).where(table.c.job == serial).limit(_ROWS)
        removed = _ROWS
        while removed == _ROWS:
            with database.write() as connection:
                removed = connection.execute(delete(table).where(tuple_(*table.primary_key).in_(some))).rowcount
    with database.write() as connection:
        connection.execute(delete(_jobs).where(_jobs.c.serial == serial))


def holders(connection: Connection, blobs: list[str]) -> dict[str, set[int]]:
    """The jobs that refer to each blob."""
    found: dict[str, set[int]] = defaultdict(set)
    sql = "SELECT job, sha256 FROM holdings WHERE sha256"
    for job, sha256 in select_among(connection, sql, (), list(map(bytes.fromhex, blobs))):
        found[sha256.hex()].add(job)
    return found
