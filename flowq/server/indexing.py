"""Indexes large jobs as they grow, and keeps the newest one's prompts in memory, so that a first search is quick."""

import logging
import time

from flowq.farm.direct import DirectFarm
from flowq.protocol.errors import FlowqError

log = logging.getLogger("flowq.server")

_SECONDS = 60
LEAST_ASSETS = 10_000
"""A smaller job is indexed in a fraction of a second, when it is first searched."""
_NEWEST_JOBS = 10


def index_large_jobs(farm: DirectFarm, indexed: dict[int, int]) -> None:
    """`indexed` has, by serial, the `last_seq` that each job had when it was last indexed."""
    from flowq.store import image_index

    for place, (serial, job_id, last_seq) in enumerate(farm.ask(image_index.large_jobs, LEAST_ASSETS, _NEWEST_JOBS)):
        if indexed.get(serial) != last_seq:
            indexed[serial] = last_seq  # One that cannot be indexed must not hold up the others for ever.
            if not place:
                farm.review.preload(job_id)
            farm.review.prepare(job_id)


def keep_indexed(farm: DirectFarm) -> None:
    """It never returns. Whatever it leaves undone, a search does."""
    indexed: dict[int, int] = {}
    while True:
        try:
            index_large_jobs(farm, indexed)
        except FlowqError as error:
            log.debug("Indexing waits: %s", error)
        except Exception:
            log.exception("A job could not be indexed.")
        time.sleep(_SECONDS)
