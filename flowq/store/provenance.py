"""What the call graph asks of a job's record: single invocations, ranges of them, and what a Cross joined."""

from typing import Any, NamedTuple

from sqlalchemy import Connection

from flowq.protocol.assets import AssetRecord
from flowq.protocol.events import GenerationComplete, ItemFailed
from flowq.protocol.values import Trail, unpack
from flowq.store.rows import AFTER_DESCENDANTS, RETIRED, decode_trail, encode_trail
from flowq.store.statements import event_of, execute


class OutcomeRow(NamedTuple):
    trail: Trail
    state: int
    frames: int
    event: GenerationComplete | None


class FailureRow(NamedTuple):
    trail: Trail
    handle: str
    attempts: int
    event: ItemFailed | None
    """Its item_failed, once it is final."""


def outcomes(connection: Connection, job: int, node: str, under: Trail, start: Trail, limit: int) -> list[OutcomeRow]:
    """At or below the trail `under`, in key order, from `start` on."""
    sql = (
        f"SELECT o.trail, o.state, o.frames, {event_of('o')} FROM outcomes o "
        f"WHERE o.job = ? AND o.node = ? AND o.trail >= ? AND o.trail < ? AND o.run <> {RETIRED} "
        "ORDER BY o.trail LIMIT ?"
    )
    rows = execute(connection, sql, (job, node, encode_trail(start), encode_trail(under) + AFTER_DESCENDANTS, limit))
    return [
        OutcomeRow(decode_trail(trail), state, frames, event and unpack(event)) for trail, state, frames, event in rows
    ]


def failures(
    connection: Connection, job: int, run: int, node: str, under: Trail, start: Trail, limit: int
) -> list[FailureRow]:
    """A run's failures and spent attempts, like `outcomes`."""
    sql = (
        f"SELECT f.trail, f.handle, f.attempts + f.crashes, {event_of('f')} FROM failures f "
        "WHERE f.job = ? AND f.node = ? AND f.trail >= ? AND f.trail < ? AND f.run = ? ORDER BY f.trail LIMIT ?"
    )
    rows = execute(
        connection, sql, (job, node, encode_trail(start), encode_trail(under) + AFTER_DESCENDANTS, run, limit)
    )
    return [
        FailureRow(decode_trail(trail), handle, count, event and unpack(event)) for trail, handle, count, event in rows
    ]


def result_trails(
    connection: Connection, job: int, node: str, handle: str, under: Trail, start: Trail, limit: int
) -> list[Trail]:
    """Like `outcomes`."""
    sql = (
        "SELECT trail FROM results WHERE job = ? AND node = ? AND trail >= ? AND trail < ? AND handle = ? "
        "ORDER BY trail LIMIT ?"
    )
    rows = execute(
        connection, sql, (job, node, encode_trail(start), encode_trail(under) + AFTER_DESCENDANTS, handle, limit)
    )
    return list(map(decode_trail, rows.scalars()))


def pairing(connection: Connection, job: int, node: str, trail: Trail) -> dict[str, Any]:
    sql = "SELECT sides FROM pairings WHERE job = ? AND node = ? AND trail = ?"
    sides = execute(connection, sql, (job, node, encode_trail(trail))).scalar()
    return unpack(sides) if sides else {}


def node_updates(connection: Connection, job: int, run: int) -> dict[str, str]:
    sql = "SELECT node, status FROM nodes WHERE job = ? AND run = ? AND status <> ''"
    return dict(execute(connection, sql, (job, run)).all())


def asset(connection: Connection, job: int, number: int) -> tuple[Trail, bool, AssetRecord] | None:
    """Its trail, whether it is retired, and its record."""
    sql = "SELECT trail, retired, record FROM assets WHERE job = ? AND number = ?"
    row = execute(connection, sql, (job, number)).first()
    return (decode_trail(row[0]), bool(row[1]), unpack(row[2])) if row else None
