"""What the coordinator asks of the past, in order to answer an invocation without running it."""

from typing import Any, NamedTuple

from sqlalchemy import Connection

from flowq.protocol.values import Frame, unpack
from flowq.store import tables
from flowq.store.changes import ItemKey
from flowq.store.statements import event_of, execute, select_among

_OUTCOME = f"o.job, o.node, o.trail, o.input_hash, o.run, o.state, o.frames, o.digest, {event_of('o')}"


class Outcome(NamedTuple):
    job: int
    node: str
    trail: bytes
    input_hash: bytes
    run: int
    state: int
    frames: int
    digest: bytes
    event: bytes | None

    @property
    def outputs(self) -> Frame:
        return unpack(self.event)["outputs"] if self.event else {}


class Attempts(NamedTuple):
    attempts: int
    crashes: int
    final: bool


def outcomes(connection: Connection, job: int, node: str, trails: list[bytes]) -> dict[bytes, Outcome]:
    sql = f"SELECT {_OUTCOME} FROM outcomes o WHERE o.job = ? AND o.node = ? AND o.trail"
    return {row[2]: Outcome._make(row) for row in select_among(connection, sql, (job, node), trails)}


def cached(connection: Connection, keys: list[bytes]) -> dict[bytes, Outcome]:
    sql = (
        f"SELECT c.key, {_OUTCOME} FROM cache c JOIN outcomes o ON o.job = c.job AND o.node = c.node "
        f"AND o.trail = c.trail AND o.input_hash = c.input_hash "
        f"WHERE o.state = {tables.DONE} AND (o.seq IS NULL OR {event_of('o')} IS NOT NULL) AND c.key"
    )
    return {row[0]: Outcome._make(row[1:]) for row in select_among(connection, sql, (), keys)}


def attempts(
    connection: Connection, job: int, run: int, node: str, trails: list[bytes]
) -> dict[tuple[bytes, str], Attempts]:
    """By trail and handle."""
    sql = "SELECT trail, handle, attempts, crashes, seq FROM failures WHERE job = ? AND run = ? AND node = ? AND trail"
    rows = select_among(connection, sql, (job, run, node), trails)
    return {(trail, handle): Attempts(count, crashes, seq is not None) for trail, handle, count, crashes, seq in rows}


def frames(connection: Connection, item: ItemKey, positions: range) -> list[bytes]:
    sql = "SELECT payload FROM frames WHERE job = ? AND node = ? AND trail = ? AND position >= ? AND position < ?"
    return list(execute(connection, f"{sql} ORDER BY position", (*item, positions.start, positions.stop)).scalars())


def result_assets(
    connection: Connection, job: int, node: str, handle: str, trails: list[bytes]
) -> dict[bytes, list[str]]:
    """By trail, the hashes of the images that this result has saved."""
    sql = "SELECT trail, number, record FROM assets WHERE job = ? AND node = ? AND handle = ? AND NOT retired AND trail"
    saved: dict[bytes, list[str]] = {}
    for trail, _, record in sorted(map(tuple, select_among(connection, sql, (job, node, handle), trails))):
        saved.setdefault(trail, []).append(unpack(record)["sha256"])
    return saved


def nodes(connection: Connection, job: int) -> list[Any]:
    return list(execute(connection, "SELECT node, run, status, next_index, proven FROM nodes WHERE job = ?", (job,)))
