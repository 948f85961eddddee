"""Removes old jobs, and the blobs that nothing refers to, safely beside running jobs.

A blob that a worker has written but the coordinator has not yet committed is referred to by nothing. So none is
removed that was written or reused since the oldest active job began, or in the last hour unless its jobs had ended.
"""

import time
from collections.abc import Sequence
from itertools import islice

from flowq.blobs import BlobStore
from flowq.protocol.errors import Conflict, FlowqError
from flowq.protocol.farm import Pruned
from flowq.protocol.jobs import ACTIVE
from flowq.store import jobs, pruning
from flowq.store.database import Database

_UNCLAIMED_SECONDS = 3600
_CLOCK_SKEW = 60
_MTIME_RESOLUTION = 2


def prune(
    database: Database, blobs: BlobStore, older_than: float | None, job_ids: Sequence[str], dry_run: bool
) -> Pruned:
    now = time.time()
    with database.read() as connection:
        rows = [jobs.find(connection, job_id) for job_id in job_ids]
        if running := [row.id for row in rows if row.status in ACTIVE]:
            raise Conflict(f'The job "{running[0]}" is still active. Cancel it first.')
        rows += pruning.ended_before(connection, 0 if older_than is None else now - older_than)
    removing = {row.serial: row for row in rows if dry_run or pruning.condemn(database, row.serial)}
    pruned = Pruned(jobs=[row.id for row in removing.values() if row.status != jobs.DELETING])
    try:
        entries = blobs.entries()
        while batch := list(islice(entries, 500)):
            with database.read() as connection:
                # As on a worker's host, which names the farm's store but not its database.
                if not pruning.was_ever_led(connection):
                    raise FlowqError(
                        f"No job has ever run from the database {database.name}, so it cannot tell which blobs are in "
                        "use. Nothing was removed. Set FLOWQ_DATABASE_URL, or FLOWQ_URL, to the farm's."
                    )
                # In this order: a job that ends between the two has committed its blobs.
                in_use_since = (pruning.earliest_active(connection) or float("inf")) - _CLOCK_SKEW
                holders = pruning.holders(connection, [entry.sha256 for entry in batch])
            for entry in batch:
                if (held_by := holders.get(entry.sha256, set())) <= removing.keys():
                    ends = [(removing[job].ended_at or now) + _MTIME_RESOLUTION for job in held_by]
                    cutoff = min(max([now - _UNCLAIMED_SECONDS, *ends]), in_use_since)
                    if entry.modified < cutoff and (dry_run or blobs.remove(entry.sha256, cutoff)):
                        pruned.blobs += 1
                        pruned.bytes += entry.size
        if not dry_run:
            blobs.sweep_partial(now - _UNCLAIMED_SECONDS)
    except OSError as error:
        raise FlowqError(f"The blob store failed: {error}. Prune again once it works.") from None
    for serial in () if dry_run else removing:
        pruning.remove(database, serial)
    return pruned
