"""Keeps work from the slots on which it went wrong, but never for so long that it hangs."""

import math
from collections.abc import Callable
from typing import NamedTuple

from flowq.placement.pools import Pools
from flowq.placement.queues import QueuedInvocation, ReadyQueue
from flowq.placement.slots import SlotState
from flowq.placement.timings import Timings

_EXCLUDE_SECONDS = 60
_LONGEST_EXCLUSION = 960
_AVOID_SECONDS = 60


class _Exclusion(NamedTuple):
    until: float
    seconds: float


_NONE = _Exclusion(-math.inf, _EXCLUDE_SECONDS / 2)


class Exclusions:
    """Which slots are not asked to load which model, and which retries avoid which slot."""

    def __init__(self, pools: Pools, timings: Timings) -> None:
        self._pools, self._timings = pools, timings
        self._failed: dict[tuple[str, str], dict[str, _Exclusion]] = {}
        """By node type and model, the slots whose last load of it failed. Each failure excludes one for longer."""

    def exclude(self, slot: SlotState, queue: ReadyQueue, now: float) -> bool:
        """Returns whether any slot is left whose last load of the model has not failed.

        That an exclusion has run out is no reason for hope: slots that take turns to fail would do so for ever.
        """
        failed = self._failed.setdefault((queue.requirements.node_type, queue.model), {})
        earlier = failed.get(slot.name, _NONE)
        seconds = earlier.seconds if now < earlier.until else min(2 * earlier.seconds, _LONGEST_EXCLUSION)
        failed[slot.name] = _Exclusion(now + seconds, seconds)
        return self._has_hope(queue, failed)

    def _has_hope(self, queue: ReadyQueue, failed: dict[str, _Exclusion]) -> bool:
        return any(other.name not in failed for other in self._pools[queue.requirements].holders())

    def readmit(self, slot: SlotState, queue: ReadyQueue) -> None:
        if self._failed and (failed := self._failed.get(key := (queue.requirements.node_type, queue.model))):
            failed.pop(slot.name, None)
            if not failed:
                del self._failed[key]

    def has_failed(self, slot: SlotState, queue: ReadyQueue) -> bool:
        return slot.name in self._failed.get((queue.requirements.node_type, queue.model), ())

    def is_excluded(self, slot: SlotState, queue: ReadyQueue, now: float) -> bool:
        """When every slot has failed, none is excluded: the items must be able to fail."""
        failed = self._failed.get((queue.requirements.node_type, queue.model)) if self._failed else None
        return failed is not None and now < failed.get(slot.name, _NONE).until and self._has_hope(queue, failed)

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
        if (reserved := slot.reserved_for) and reserved is not queue and reserved.share is queue.share:
            if reserved.waiting and slot.can(reserved.requirements) and not self.is_excluded(slot, reserved, now):
                return False
            slot.reserved_for = None
        return not queue.retries or queue.offers(self.suits(slot, queue, now))
