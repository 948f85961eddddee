"""Jobs and assets from the newest back, as a gallery reads them, and counts over all jobs."""

from typing import Any

from sqlalchemy import Connection, Row, select

from flowq.protocol.assets import AssetRecord, AssetWithStatus
from flowq.protocol.jobs import ACTIVE
from flowq.protocol.values import unpack
from flowq.store import tables
from flowq.store.jobs import DELETING
from flowq.store.statements import execute


def jobs_before(connection: Connection, serial: int | None, limit: int, *, with_assets: bool = False) -> list[Row[Any]]:
    """By serial, which stays a place in the list after its job has been pruned."""
    jobs = tables.jobs.c
    query = select(tables.jobs).where(jobs.status != DELETING).order_by(jobs.serial.desc()).limit(limit)
    query = query if serial is None else query.where(jobs.serial < serial)
    return list(connection.execute(query.where(jobs.assets > 0) if with_assets else query))


def newest_assets(
    connection: Connection, job: int, after: int, before: int, limit: int, retired: bool
) -> list[AssetRecord]:
    sql = "SELECT record FROM assets WHERE job = ? AND number > ? AND number < ? AND retired = ? "
    rows = execute(connection, sql + "ORDER BY number DESC LIMIT ?", (job, after, before, retired, limit))
    return list(map(unpack, rows.scalars()))


def asset(connection: Connection, job: int, number: int) -> AssetWithStatus | None:
    row = execute(connection, "SELECT record, retired FROM assets WHERE job = ? AND number = ?", (job, number)).first()
    return None if row is None else unpack(row[0]) | {"retired": bool(row[1])}


def last_seqs(connection: Connection) -> dict[str, int]:
    """Of the active jobs."""
    jobs = tables.jobs.c
    return {
        row.id: row.last_seq
        for row in connection.execute(select(jobs.id, jobs.last_seq).where(jobs.status.in_(ACTIVE)))
    }


def jobs_by_status(connection: Connection) -> dict[str, int]:
    return dict(execute(connection, "SELECT status, count(*) FROM jobs GROUP BY status").all())
