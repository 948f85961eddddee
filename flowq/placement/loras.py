"""Which set of LoRAs a slot works on next.

All the sets of a model wait in that model's queue, so the rules for loading models never see them. They only decide
which of the queue's items a slot gets, and break ties between slots, queues and jobs.
"""

from collections import Counter
from collections.abc import Collection

from flowq.placement.pools import Pool
from flowq.placement.queues import Loras, ReadyQueue
from flowq.placement.slots import SlotState


def keeps_loras(slot: SlotState, queue: ReadyQueue) -> bool:
    """Whether the queue has work for the set that the slot has applied."""
    applied = slot.applied(queue.model)
    return applied is not None and queue.waiting_with(applied.loras) > 0


def next_loras(
    slot: SlotState, queue: ReadyQueue, pool: Pool, turn_began: float, barred: Collection[Loras]
) -> Loras | None:
    """The slot's own set while that has work, until its turn is over and another set has no slot. None of `barred`."""
    applied = slot.applied(queue.model)
    own = applied.loras if applied and queue.waiting_with(applied.loras) and applied.loras not in barred else None
    if applied and own is not None and (applied.since > turn_began or len(queue.lora_sets) == 1):
        return own
    holders = Counter(each.loras for other in pool.holders(queue.model) if (each := other.applied(queue.model)))
    # The sets are in the order in which they were last served.
    allowed = [loras for loras in queue.lora_sets if loras not in barred] if barred else queue.lora_sets
    if (unserved := next((loras for loras in allowed if loras not in holders), None)) is not None:
        return unserved
    if own is not None:
        return own
    return max(allowed, key=lambda loras: queue.waiting_with(loras) / holders[loras], default=None)
