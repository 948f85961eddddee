"""The values that clients push into a running job, numbered in push order."""

from typing import Any

from sqlalchemy import Connection

from flowq.protocol.errors import Conflict
from flowq.protocol.values import Frame, pack, references_in, unpack
from flowq.store import jobs, tables
from flowq.store.database import Database
from flowq.store.rows import unsaved
from flowq.store.statements import execute, insert


def extent(connection: Connection, job: int, node: str) -> tuple[int, bool]:
    """How many values there are, and whether the stream has ended."""
    sql = "SELECT position, value IS NULL FROM pushes WHERE job = ? AND node = ? ORDER BY position DESC LIMIT 1"
    position, ended = execute(connection, sql, (job, node)).first() or (-1, False)
    return position + (not ended), bool(ended)


def frames(connection: Connection, job: int, node: str, positions: range) -> list[Frame]:
    sql = "SELECT value FROM pushes WHERE job = ? AND node = ? AND position >= ? AND position < ? ORDER BY position"
    rows = execute(connection, sql, (job, node, positions.start, positions.stop))
    return [{"output": unpack(value)} for value in rows.scalars()]


def add(database: Database, job_id: str, node: str, values: list[Any], end: bool, start: int | None) -> int:
    """Returns the stream's length. With `start`, the position of the first value, a repeated push adds nothing."""
    values = unsaved(values)
    with database.write() as connection:
        serial = jobs.find(connection, job_id, lock=True).serial
        count, ended = extent(connection, serial, node)
        if start is not None and start > count:
            raise Conflict(
                f"The stream has {count} values, so one cannot be put at {start}. Push the missing ones first."
            )
        if start is not None:
            there = frames(connection, serial, node, range(start, min(count, start + len(values))))
            if pack([frame["output"] for frame in there]) != pack(values[: len(there)]):
                raise Conflict(f"The stream has other values from {start} on, so these were not added. Push them anew.")
            values = values[len(there) :]
        if ended and values:
            raise Conflict(f'The stream "{node}" has ended, and takes no more values. Submit another job.')
        packed: list[bytes | None] = [*map(pack, values), *([None] if end and not ended else [])]
        insert(connection, tables.pushes, [(serial, node, count + i, value) for i, value in enumerate(packed)])
        jobs.hold(connection, serial, {reference["sha256"] for reference in references_in(values)})
    return count + len(values)
