"""The rows that reviewing a job reads, and its index, whose content `flowq.farm.review` decides."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from flowq.protocol.jobs import JobOrigin
from flowq.protocol.values import pack, unpack
from flowq.store import jobs, tables
from flowq.store.database import Database
from flowq.store.statements import execute, insert

_NUMBERS_PER_STATEMENT = 900
_LARGEST_RESULT = 10_000
"""Bytes. A longer one is no score or label."""


class JobState(NamedTuple):
    """All that changes when a job's images or marks do. Each count only grows."""

    serial: int
    id: str
    status: str
    run: int
    last_seq: int
    assets: int
    mark_changes: int
    retired: int


class StoredAsset(NamedTuple):
    trail: bytes
    record: bytes


def job_state(connection: Connection, job_id: str) -> JobState:
    row = jobs.find(connection, job_id)
    sql = "SELECT count(*) FROM assets WHERE job = ? AND retired"
    retired = execute(connection, sql, (row.serial,)).scalar_one()
    return JobState(row.serial, row.id, row.status, row.run, row.last_seq, row.assets, row.mark_changes, retired)


def retired_numbers(connection: Connection, job: int) -> list[int]:
    return list(execute(connection, "SELECT number FROM assets WHERE job = ? AND retired", (job,)).scalars().all())


def unreached(connection: Connection, job: int, run: int, first: int, last: int) -> set[int]:
    """The assets between those numbers that this run has not come to. It retires them when it ends, unless it does."""
    sql = "SELECT number FROM assets WHERE job = ? AND number >= ? AND number <= ? AND run < ?"
    return set(execute(connection, sql, (job, first, last, run)).scalars().all())


def origin(connection: Connection, job: int) -> JobOrigin:
    packed = execute(connection, "SELECT origin FROM workflows WHERE job = ?", (job,)).scalar()
    found: JobOrigin = unpack(packed) if packed else {}
    return found


def assets(connection: Connection, job: int, numbers: Sequence[int]) -> dict[int, StoredAsset]:
    """Each is looked up by its key, whatever PostgreSQL's statistics say, as in `select_among`."""
    sql = "SELECT number, trail, record FROM assets WHERE job = ? AND number"
    if connection.dialect.name != "sqlite":
        each = f"SELECT found.* FROM unnest(%b::bigint[]) wanted, LATERAL ({sql} = wanted OFFSET 0) found"
        rows = execute(connection, each, (list(numbers), job)).all()
    else:
        rows = []
        for start in range(0, len(numbers), _NUMBERS_PER_STATEMENT):
            part = numbers[start : start + _NUMBERS_PER_STATEMENT]
            rows += execute(connection, f"{sql} IN ({','.join('?' * len(part))})", (job, *part)).all()
    return {number: StoredAsset(trail, record) for number, trail, record in rows}


def has_results(connection: Connection, job: int) -> bool:
    sql = "SELECT 1 FROM results WHERE job = ? ORDER BY node, trail LIMIT 1"
    return execute(connection, sql, (job,)).first() is not None


def first_results(connection: Connection, job: int, node: str, handle: str, limit: int) -> list[object]:
    """Without those that are None. A large one is given as None."""
    sql = (
        f"SELECT CASE WHEN length(value) <= {_LARGEST_RESULT} THEN value END FROM results "
        "WHERE job = ? AND node = ? AND handle = ? AND value != ? ORDER BY trail LIMIT ?"
    )
    found = execute(connection, sql, (job, node, handle, pack(None), limit)).scalars()
    return [value and unpack(value) for value in found]


def small_results(connection: Connection, job: int, node: str, handle: str) -> dict[bytes, bytes]:
    """By trail, and still packed."""
    sql = "SELECT trail, value FROM results WHERE job = ? AND node = ? AND handle = ? AND length(value) <= ?"
    with execute(connection, sql, (job, node, handle, _LARGEST_RESULT)) as rows:
        return dict(rows.cursor)  # SQLAlchemy's own rows would take as long again.


def read(connection: Connection, job: int, field: bytes, first_block: int) -> dict[int, bytes]:
    sql = "SELECT block, data FROM image_index WHERE job = ? AND field = ? AND block >= ?"
    return dict(execute(connection, sql, (job, field, first_block)).all())


def add(database: Database, job: int, rows: Sequence[tuple[bytes, int, bytes]]) -> None:
    """Each row is a field, a block and its data. Another reader may be adding the very same.

    The lock keeps a prune from passing in between, and is not one that the coordinator's commits wait for.
    """
    with database.write() as connection:
        sql = f"SELECT status FROM jobs WHERE serial = ?{'' if database.is_sqlite else ' FOR KEY SHARE'}"
        if execute(connection, sql, (job,)).scalar() not in (None, jobs.DELETING):
            # In one order, so that two writers cannot deadlock.
            insert(connection, tables.image_index, sorted((job, *row) for row in rows), replace=True)


def large_jobs(connection: Connection, least_assets: int, limit: int) -> list[tuple[int, str, int]]:
    """The serial, the id and the last event of each, the newest first."""
    sql = "SELECT serial, id, last_seq FROM jobs WHERE assets >= ? AND status != ? ORDER BY serial DESC LIMIT ?"
    return list(execute(connection, sql, (least_assets, jobs.DELETING, limit)).all())
