"""Keeps work from the slots on which it went wrong, but never for so long that it hangs."""

from collections.abc import Callable

from flowq.placement.pools import Pools
from flowq.placement.queues import QueuedInvocation, ReadyQueue
from flowq.placement.slots import SlotState
from flowq.placement.timings import Timings

_EXCLUDE_SECONDS = 60
_AVOID_SECONDS = 60


class Exclusions:
    """Which slots are not asked to load which model, and which retries avoid which slot."""

    def __init__(self, pools: Pools, timings: Timings) -> None:
        self._pools, self._timings = pools, timings
        self._excluded_until: dict[tuple[str, str], dict[str, float]] = {}
        """By node type and model: until when each slot is not asked to load it."""

    def exclude(self, slot: SlotState, queue: ReadyQueue, now: float) -> None:
        self._excluded_until.setdefault((queue.requirements.node_type, queue.model), {})[slot.name] = (
            now + _EXCLUDE_SECONDS
        )

    def readmit(self, slot: SlotState, queue: ReadyQueue) -> None:
        if self._excluded_until and (
            excluded_until := self._excluded_until.get(key := (queue.requirements.node_type, queue.model))
        ):
            excluded_until.pop(slot.name, None)
            if not excluded_until:
                del self._excluded_until[key]

    def is_excluded(self, slot: SlotState, queue: ReadyQueue, now: float) -> bool:
        """When every slot is excluded, none is: the items must be able to fail."""
        excluded_until = (
            self._excluded_until.get((queue.requirements.node_type, queue.model)) if self._excluded_until else None
        )
        if not excluded_until or excluded_until.get(slot.name, now) <= now:
            return False
        return any(excluded_until.get(other.name, now) <= now for other in self._pools[queue.requirements].holders())

    def suits(self, slot: SlotState, queue: ReadyQueue, now: float) -> Callable[[QueuedInvocation], bool]:
        """Says of each of the queue's retries whether it may run on this slot."""

        def suits(invocation: QueuedInvocation) -> bool:
            if slot.name not in invocation.avoid:
                return True
            # The other slots may be taken for hours. While they run this queue's first items, nobody knows how long.
            patience = _AVOID_SECONDS + 10 * (self._timings.item(queue) + self._timings.load(queue.model))
            if now - invocation.since > patience and (queue.timing.samples or not queue.running):
                return True
            others = self._pools[queue.requirements].holders()
            return all(other.name in invocation.avoid or self.is_excluded(other, queue, now) for other in others)

        return suits

    def fits(self, slot: SlotState, queue: ReadyQueue, now: float) -> bool:
        if self.is_excluded(slot, queue, now):
            return False
        return not queue.retries or queue.offers(self.suits(slot, queue, now))
