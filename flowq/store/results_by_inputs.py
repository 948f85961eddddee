"""The results that an update has filed under their inputs, so that its run finds them wherever their rows have moved.

They are rows of `outcomes` under the empty node id, which no node can have, with a key of their inputs for a trail. So
they are never current, no run replaces them, and they go when their job is pruned.
"""

from collections.abc import Sequence
from typing import Final, NamedTuple

from sqlalchemy import Connection

from flowq.protocol.errors import NotFound
from flowq.protocol.jobs import Job
from flowq.store import jobs, reuse, tables
from flowq.store.database import Database
from flowq.store.rows import DONE, RETIRED, CacheEntry, Outcome
from flowq.store.statements import execute, insert, select_among

NODE: Final = ""


class KeptResult(NamedTuple):
    key: bytes
    """As a cache key, but with the stamps of the submitter's weights: no slot is asked about a job's own images."""
    seq: int
    """The generation_complete in which the job first had it."""
    digest: bytes
    cached_as: Sequence[bytes]
    """The keys under which the cache may have it."""


def add(database: Database, job: Job, results: Sequence[KeptResult]) -> None:
    """The cache is led to these rows too, since the update will replace the outcomes that it names now."""
    trails = {key: each.key for each in results for key in each.cached_as}
    with database.write() as connection:
        row = jobs.find(connection, job.id, lock=True)
        if jobs.as_job(row).created_at != job.created_at:
            raise NotFound(f'The job "{job.id}" was pruned while it was being updated. Submit it anew.')
        serial = row.serial
        rows = [(serial, NODE, each.key, b"", RETIRED, DONE, each.seq, 0, each.digest) for each in results]
        insert(connection, tables.outcomes, rows, replace=True)
        # Given the job too, PostgreSQL reads all of its entries for each key whenever its statistics are older than it.
        cached = select_among(connection, "SELECT key, job FROM cache WHERE key", (), list(trails))
        own = [(key, serial, NODE, trails[key], b"") for key, owner in cached if owner == serial]
        insert(connection, tables.cache, own, replace=True)


class LeftForRun(NamedTuple):
    """What a run has to look up beside the outcomes at its keys. Most have none of it."""

    results: bool = False
    failures: bool = False
    redraws: bool = False


def left_for(connection: Connection, job: int, run: int) -> LeftForRun:
    sql = (
        "SELECT EXISTS (SELECT 1 FROM outcomes WHERE job = ? AND node = ?), "
        "EXISTS (SELECT 1 FROM failures WHERE job = ? AND run = ?), EXISTS (SELECT 1 FROM redraws WHERE job = ?)"
    )
    return LeftForRun(*map(bool, execute(connection, sql, (job, NODE, job, -run, job)).one()))


def outcomes(connection: Connection, job: int, keys: list[bytes]) -> dict[bytes, Outcome]:
    return reuse.outcomes(connection, job, NODE, keys)


def entries(connection: Connection, job: int, keys: list[bytes]) -> dict[bytes, CacheEntry]:
    return {key: CacheEntry.of(outcome, []) for key, outcome in outcomes(connection, job, keys).items()}


def count_done(connection: Connection, job: int, node: str, run: int) -> int:
    """The node's successes that this run has made or reached."""
    sql = f"SELECT count(*) FROM outcomes WHERE job = ? AND node = ? AND run = ? AND state = {DONE}"
    return int(execute(connection, sql, (job, node, run)).scalar_one())
