"""Removes old jobs, and the blobs that nothing refers to, safely beside running jobs.

A blob that a worker has written but the coordinator has not yet committed is referred to by nothing. So none is
removed that was written or reused since the oldest active job began, or in the last hour unless its jobs had ended.

Equal content is stored once, so any blob may be another database's too. None is removed from a store that has such
a user. Databases of an earlier flowq left no label, and can be known only by their blobs.
"""

import time
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, islice
from typing import Any

from flowq.blobs import BlobStore, WrongStore
from flowq.blobs.interface import Entry
from flowq.farm.storage.ownership import EARLIER, PROBE_NAME, Ownership
from flowq.protocol.errors import Conflict, FlowqError
from flowq.protocol.farm import Pruned
from flowq.protocol.jobs import ACTIVE
from flowq.store import binding, jobs, pruning
from flowq.store.database import Database

_UNCLAIMED_SECONDS = 3600
_CLOCK_SKEW = 60
_MTIME_RESOLUTION = 2
_IF_ALONE = "If no other database uses this store, run `flowq doctor --sole-database` and prune again."
_IF_REPLACED = "If the earlier file of that name is gone for good, run `flowq doctor --sole-database` and prune again."


def prune(
    database: Database,
    blobs: BlobStore,
    older_than: float | None,
    job_ids: Sequence[str],
    dry_run: bool,
    keep_blobs: bool = False,
) -> Pruned:
    now = time.time()
    with database.read() as connection:
        rows = [jobs.find(connection, job_id) for job_id in job_ids]
        if running := [row.id for row in rows if row.status in ACTIVE]:
            raise Conflict(f'The job "{running[0]}" is still active. Cancel it first.')
        rows += pruning.ended_before(connection, 0 if older_than is None else now - older_than)
    try:
        ownership = Ownership(database, blobs.backend)
        others = _other_users(database, blobs, ownership)
        kept = None if others is None or keep_blobs else ownership.why_not_alone()
        if others and not (kept or keep_blobs) and _has_foreign_blobs(database, blobs, now, dry_run):
            kept = f"No blob is removed, since the store has some that this database did not write. {_IF_ALONE}"
        removing = {row.serial: row for row in rows if dry_run or pruning.mark_for_removal(database, row.serial)}
        pruned = Pruned(jobs=[row.id for row in removing.values() if row.status != jobs.DELETING], kept=kept)
        if others is not None and not (kept or keep_blobs):
            _remove_blobs(database, blobs, removing, pruned, now, dry_run, only_own=EARLIER in others)
        if others is not None and not dry_run:
            ownership.remove_runs({binding.job_key(row.serial, row.created_at): row.run for row in removing.values()})
    except WrongStore as error:
        raise FlowqError(f"Nothing is pruned. {error}.") from None
    except OSError as error:
        raise FlowqError(f"The blob store failed: {error}. Prune again once it works.") from None
    for serial in () if dry_run else removing:
        pruning.remove(database, serial)
    return pruned


def _other_users(database: Database, blobs: BlobStore, ownership: Ownership) -> dict[str, str] | None:
    """None if the database has never had a blob, and the store is empty."""
    if not (ownership.recorded().identity or ownership.has_blobs()):
        # As on a worker's host, which names the farm's store but not its database.
        if next(blobs.backend.entries(), None):
            remedy = "Set FLOWQ_DATABASE_URL, or FLOWQ_URL, to the farm's."
            raise FlowqError(
                f"The database {database.name} has never used this blob store, so it cannot tell which blobs are in "
                f"use. Nothing was removed. {_IF_REPLACED if ownership.replaces_its_users() else remedy}"
            )
        return None
    blobs.check()
    return ownership.others()


def _with_holders(database: Database, blobs: BlobStore) -> Iterator[tuple[Entry, set[int], float]]:
    """Each blob, the jobs that refer to it, and the time since which a blob may be in use without that."""
    entries = blobs.entries()
    while batch := list(islice(entries, 500)):
        with database.read() as connection:
            # In this order: a job that ends between the two has committed its blobs.
            in_use_since = (pruning.earliest_active(connection) or float("inf")) - _CLOCK_SKEW
            holders = pruning.holders(connection, [entry.sha256 for entry in batch])
        for entry in batch:
            yield entry, holders.get(entry.sha256, set()), in_use_since


def _has_foreign_blobs(database: Database, blobs: BlobStore, now: float, dry_run: bool) -> bool:
    """Those that no job refers to, and that were written while none was under way. A cancel leaves only others."""
    with database.read() as connection:
        inspected, periods = binding.read(connection).inspected, pruning.periods(connection)
    starts = [start - _MTIME_RESOLUTION for start, _ in periods]
    ends = [0.0, *accumulate((end + _MTIME_RESOLUTION for _, end in periods), max)]
    for entry, held_by, _ in _with_holders(database, blobs):
        is_new = not held_by and entry.modified > inspected and entry.sha256 != PROBE_NAME
        if is_new and entry.modified > ends[bisect_right(starts, entry.modified)]:
            return True
    if not dry_run:
        binding.set_inspected(database, now)  # The jobs that explain some of them are about to go.
    return False


def _remove_blobs(
    database: Database,
    blobs: BlobStore,
    removing: Mapping[int, Any],
    pruned: Pruned,
    now: float,
    dry_run: bool,
    only_own: bool,
) -> None:
    """With `only_own`, just those that the jobs being removed were the last to write or reuse."""
    unclaimed, spared = now - _UNCLAIMED_SECONDS, 0
    for entry, held_by, in_use_since in _with_holders(database, blobs):
        if held_by <= removing.keys():
            last_use = max(((removing[job].ended_at or now) + _MTIME_RESOLUTION for job in held_by), default=0)
            cutoff = min(last_use if only_own else max(last_use, unclaimed), in_use_since)
            if entry.modified < cutoff and (dry_run or blobs.remove(entry.sha256, cutoff)):
                pruned.blobs += 1
                pruned.bytes += entry.size
            elif only_own and entry.modified < min(unclaimed, in_use_since):
                spared += 1
    if spared:
        pruned.kept = (
            f"{spared:,} of the blobs are kept, since a database of an earlier flowq may need them. {_IF_ALONE}"
        )
    if not dry_run:
        blobs.sweep_partial(unclaimed)
