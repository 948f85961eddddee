"""A job's record, a page at a time. Pages continue from a key, so the millionth costs what the first does."""

from typing import Any

from sqlalchemy import Connection

from flowq.protocol.assets import AssetRecord
from flowq.protocol.events import DurableEvent, ItemFailed
from flowq.protocol.values import Trail, unpack
from flowq.store.rows import decode_trail, encode_trail
from flowq.store.statements import event_of, execute


def events(connection: Connection, job: int, after: int, limit: int, kind: str | None = None) -> list[DurableEvent]:
    sql = f"SELECT payload FROM events WHERE job = ? AND seq > ?{' AND type = ?' if kind else ''} ORDER BY seq LIMIT ?"
    return list(map(unpack, execute(connection, sql, (job, after, *([kind] if kind else []), limit)).scalars()))


def assets(connection: Connection, job: int, after: int, limit: int, retired: bool) -> list[AssetRecord]:
    """The current or the retired ones, as they were committed."""
    sql = "SELECT record FROM assets WHERE job = ? AND number > ? AND retired = ? ORDER BY number LIMIT ?"
    return list(map(unpack, execute(connection, sql, (job, after, retired, limit)).scalars()))


def manifest(connection: Connection, job: int, after: int, limit: int) -> list[AssetRecord]:
    """The current assets in key order, from the one after that number."""
    last = execute(
        connection, "SELECT trail, node, number FROM assets WHERE job = ? AND number = ?", (job, after)
    ).first()
    sql = (
        "SELECT record FROM assets WHERE job = ? AND (trail, node, number) > (?, ?, ?) AND NOT retired "
        "ORDER BY trail, node, number LIMIT ?"
    )
    return list(map(unpack, execute(connection, sql, (job, *(last or (b"", "", 0)), limit)).scalars()))


def results(
    connection: Connection, job: int, node: str, handle: str, after: Trail | None, limit: int
) -> list[tuple[Trail, Any]]:
    sql = (
        f"SELECT trail, value FROM results WHERE job = ? AND node = ? AND trail {'>=' if after is None else '>'} ? "
        "AND handle = ? ORDER BY trail LIMIT ?"
    )
    rows = execute(connection, sql, (job, node, encode_trail(after or ()), handle, limit))
    return [(decode_trail(trail), unpack(value)) for trail, value in rows]


def failures(
    connection: Connection, job: int, run: int, after: tuple[str, Trail, str] | None, limit: int
) -> list[tuple[tuple[str, Trail, str], ItemFailed]]:
    """A run's item_failed events by node and key, each with its place in that order."""
    node, trail, handle = after or ("", (), "")
    sql = (
        f"SELECT f.node, f.trail, f.handle, {event_of('f')} FROM failures f "
        "WHERE f.job = ? AND (f.node, f.trail, f.handle) > (?, ?, ?) AND f.run = ? AND f.seq IS NOT NULL "
        "ORDER BY f.node, f.trail, f.handle LIMIT ?"
    )
    rows = execute(connection, sql, (job, node, encode_trail(trail), handle, run, limit))
    return [((node, decode_trail(trail), handle), unpack(payload)) for node, trail, handle, payload in rows]
