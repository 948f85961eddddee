"""How many invocations share a task: enough to fill a batch and to pay for Celery, but none that others could run."""

import math

from flowq.placement.lanes import Lane
from flowq.placement.pools import Pool
from flowq.placement.seats import Free, Seat
from flowq.placement.timings import Timings

BUNDLE_SECONDS = 0.25
"""Short invocations share a task of about this length, so that Celery's cost per task is paid once."""

LATE_SECONDS = 2 * BUNDLE_SECONDS
"""After this, a slot hands back the items of its task that it has not begun."""

_MAX_BUNDLE = 512


def bundle_size(seat: Seat, lane: Lane, pool: Pool, timings: Timings) -> int:
    item = timings.item(lane)
    # Never much more than has been measured: a node's first items say little about the rest.
    by_time = min(int(BUNDLE_SECONDS / item), 4 * lane.pace.samples, _MAX_BUNDLE)
    size = max(by_time // lane.batch, 1) * lane.batch
    if size == 1:
        return 1

    idle, warm = len(pool.free(Free.IDLE)), len(pool.free(seat.free or Free.IDLE, lane.model))
    parts = [size, lane.waiting / max(warm, 1)]
    if idle > warm:
        head_start = timings.load(lane.model) / item if seat.is_warm(lane) and lane.pace.samples else 0
        parts.append(lane.waiting / idle + head_start)
    if lane.batch > 1 and not any(other is not lane and seat.is_warm(other) for other in lane.share.queued):
        # The busy holders will have nothing else to do either, and are on average half through what they have.
        parts.append((lane.waiting + lane.running / 2) / max(len(pool.holders(lane.model)), 1))
    return math.ceil(min(parts))
