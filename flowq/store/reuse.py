"""Looks up committed outcomes and the cache, so that an invocation can be answered without running it."""

from collections.abc import Sequence

from sqlalchemy import Connection

from flowq.protocol.assets import AssetRecord
from flowq.protocol.values import Frame, unpack
from flowq.store.rows import DONE, Attempts, CacheEntry, ItemKey, NodeRow, Outcome, Redraws
from flowq.store.statements import event_of, execute, execute_among, select_among

_MOST_CACHED_FRAMES, _MOST_CACHED_BYTES = 100_000, 256 << 20
"""A hit is held whole, and recorded in one commit, which every job would wait for. A larger generator runs again."""

_OUTCOME = f"o.job, o.node, o.trail, o.input_hash, o.run, o.state, o.frames, o.digest, {event_of('o')}"


def outcomes(connection: Connection, job: int, node: str, trails: list[bytes]) -> dict[bytes, Outcome]:
    sql = f"SELECT {_OUTCOME} FROM outcomes o WHERE o.job = ? AND o.node = ? AND o.trail"
    return {row[2]: Outcome._make(row) for row in select_among(connection, sql, (job, node), trails)}


def cached(connection: Connection, keys: list[bytes]) -> dict[bytes, CacheEntry]:
    sql = (
        f"SELECT c.key, {_OUTCOME} FROM cache c JOIN outcomes o ON o.job = c.job AND o.node = c.node "
        f"AND o.trail = c.trail AND o.input_hash = c.input_hash "
        f"WHERE o.state = {DONE} AND (o.seq IS NULL OR {event_of('o')} IS NOT NULL) AND c.key"
    )
    entries = {}
    for key, *columns in select_among(connection, sql, (), keys):
        if _fits_in_a_commit(connection, outcome := Outcome(*columns)):
            packed = _packed_frames(connection, outcome[:3], range(outcome.frames)) if outcome.frames else []
            if len(packed) == outcome.frames:
                entries[key] = CacheEntry.of(outcome, packed)
    return entries


def _fits_in_a_commit(connection: Connection, outcome: Outcome) -> bool:
    if not 0 < outcome.frames <= _MOST_CACHED_FRAMES:
        return not outcome.frames
    sql = "SELECT sum(length(payload)) FROM frames WHERE job = ? AND node = ? AND trail = ?"
    return (execute(connection, sql, outcome[:3]).scalar() or 0) <= _MOST_CACHED_BYTES


def supersede(connection: Connection, items: Sequence[ItemKey]) -> None:
    """These outcomes answer nothing any longer. Their frames go with them, and their assets are retired."""
    for sql in (
        "DELETE FROM outcomes WHERE job = ? AND node = ? AND trail",
        "DELETE FROM frames WHERE job = ? AND node = ? AND trail",
        "UPDATE assets SET retired = true WHERE job = ? AND node = ? AND handle = '' AND trail",
    ):
        if items:
            execute_among(connection, sql, items)


def attempts(
    connection: Connection, job: int, run: int, node: str, trails: list[bytes]
) -> dict[tuple[bytes, str], Attempts]:
    """By trail and handle."""
    sql = "SELECT trail, handle, attempts, crashes, seq FROM failures WHERE job = ? AND run = ? AND node = ? AND trail"
    rows = select_among(connection, sql, (job, run, node), trails)
    return {(trail, handle): Attempts(count, crashes, seq is not None) for trail, handle, count, crashes, seq in rows}


def standing(connection: Connection, job: int, run: int, node: str, trails: list[bytes]) -> dict[bytes, bytes]:
    """By trail, the packed item_failed of each earlier failure that is to stand in that run."""
    sql = f"SELECT f.trail, {event_of('f')} FROM failures f WHERE f.job = ? AND f.run = ? AND f.node = ? AND f.trail"
    return dict(map(tuple, select_among(connection, sql, (job, -run, node), trails)))


def redraws(connection: Connection, job: int) -> Redraws:
    """Those that are in force."""
    seeds: dict[str, dict[bytes, int]] = {}
    for node, key, seed in execute(
        connection, "SELECT node, key, seed FROM redraws WHERE job = ? ORDER BY run", (job,)
    ):
        if seed is None:
            seeds[node].pop(key, None)
        else:
            seeds.setdefault(node, {})[key] = seed
    return seeds


def frames(connection: Connection, item: ItemKey, positions: range) -> list[Frame]:
    return list(map(unpack, _packed_frames(connection, item, positions)))


def _packed_frames(connection: Connection, item: ItemKey, positions: range) -> list[bytes]:
    sql = "SELECT payload FROM frames WHERE job = ? AND node = ? AND trail = ? AND position >= ? AND position < ?"
    return list(execute(connection, f"{sql} ORDER BY position", (*item, positions.start, positions.stop)).scalars())


def result_assets(
    connection: Connection, job: int, node: str, handle: str, trails: list[bytes]
) -> dict[bytes, list[AssetRecord]]:
    """By trail, the images that this result has saved, or with no handle the node itself."""
    sql = "SELECT trail, number, record FROM assets WHERE job = ? AND node = ? AND handle = ? AND NOT retired AND trail"
    saved: dict[bytes, list[AssetRecord]] = {}
    for trail, _, record in sorted(map(tuple, select_among(connection, sql, (job, node, handle), trails))):
        saved.setdefault(trail, []).append(unpack(record))
    return saved


def nodes(connection: Connection, job: int) -> list[NodeRow]:
    sql = "SELECT node, run, status, next_index, proven, started, seconds, cost FROM nodes WHERE job = ?"
    rows = execute(connection, sql, (job,))
    return [
        NodeRow(node, run, status, index, unpack(proven), *used) for node, run, status, index, proven, *used in rows
    ]
