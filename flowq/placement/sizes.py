"""How many invocations share a task: enough to fill a batch and to pay for Celery, but none that others could run."""

import math

from flowq.placement.pools import Pool
from flowq.placement.queues import TASK_BYTES, ReadyQueue
from flowq.placement.slots import Availability, SlotState
from flowq.placement.timings import Timings

TASK_SECONDS = 0.35
"""Short invocations share a task of up to this length, so that Celery's cost per task is paid once."""

_OWN_TASK_SECONDS = 0.05
"""An invocation this long hardly notices the cost of a task of its own."""

_LEADS = 2
"""A task lasts this many of its slot's leads: the end of the one before is heard of, and then the next travels."""

_MAX_TASK = 2048


def task_budget(slot: SlotState) -> float:
    """After this many seconds, the slot hands back the items of its task that it has not begun."""
    return 2 * max(TASK_SECONDS, _LEADS * slot.lead)


def task_size(slot: SlotState, queue: ReadyQueue, pool: Pool, timings: Timings, item: float) -> int:
    """`item` is the seconds that one is expected to take."""
    wanted = int(TASK_SECONDS / item)
    if slot.lead:
        wanted = max(wanted, math.ceil(min(_LEADS * slot.lead / item / queue.batch, _MAX_TASK)) * queue.batch)
    # Never much more than has been measured: a node's first items say little about the rest.
    by_time = min(wanted, 4 * queue.timing.samples, _MAX_TASK)
    by_bytes = TASK_BYTES // (queue.output_bytes or 1)
    size = max(min(by_time, by_bytes) // queue.batch, 1) * queue.batch
    if size == 1:
        return 1

    idle, warm = len(pool.free(Availability.IDLE)), len(pool.free(slot.free or Availability.IDLE, queue.model))
    parts = [size, queue.waiting / max(warm, 1)]
    if idle > warm:
        head_start = timings.load(queue.model) / item if slot.is_warm(queue) and queue.timing.samples else 0
        parts.append(queue.waiting / idle + head_start)
    is_worth_a_task = item >= _OWN_TASK_SECONDS and not slot.lead
    if (queue.batch > 1 or is_worth_a_task) and not any(
        other is not queue and slot.is_warm(other) for other in queue.share.queued
    ):
        # The busy holders will have nothing else to do either, so the last items are shared out among them. Splitting a
        # batch has a price, so there it counts that they are on average only half through what they have.
        holders = max(len(pool.holders(queue.model)), 1)
        if queue.batch > 1:
            parts.append((queue.waiting + queue.running / 2) / holders)
        else:
            parts.append(max(queue.waiting // holders, 1))
    return math.ceil(min(parts))
