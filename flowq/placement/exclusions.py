"""Keeps work from the slots on which it went wrong, but never for so long that it hangs."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeAlias

from flowq.placement.pools import Pools
from flowq.placement.queues import Loras, QueuedInvocation, ReadyQueue
from flowq.placement.slots import PlacedTask, SlotState
from flowq.placement.timings import Timings

_EXCLUDE_SECONDS = 60
_LONGEST_EXCLUSION = 960
_AVOID_SECONDS = 60
_TRIALS = 2
"""A server that went away during work gets untried items first, which shows whose fault it was. At most this often."""


class _Exclusion(NamedTuple):
    until: float
    seconds: float


_NONE = _Exclusion(-math.inf, _EXCLUDE_SECONDS / 2)

_Failed: TypeAlias = dict[str, _Exclusion]
"""The slots whose last load failed, by name. Each failure excludes one for longer."""


def loras_of(invocation: QueuedInvocation) -> Loras | None:
    return invocation.kind.loras if invocation.kind else None


def _key(queue: ReadyQueue) -> tuple[str, str]:
    return queue.requirements.node_type, queue.model


class Exclusions:
    """Which slots are not asked to load which model or LoRAs, and which retries avoid which slot."""

    def __init__(self, pools: Pools, timings: Timings) -> None:
        self._pools, self._timings = pools, timings
        self._failed: dict[tuple[str, str], _Failed] = {}
        """By node type and model."""
        self._failed_loras: dict[tuple[str, str], dict[Loras, _Failed]] = {}

    def exclude(self, slot: SlotState, queue: ReadyQueue, now: float, loras: Loras | None = None) -> bool:
        """Returns whether any slot is left whose last load of the model, and of these LoRAs, has not failed.

        That an exclusion has run out is no reason for hope: slots that take turns to fail would do so for ever.
        """
        if loras:
            failed = self._failed_loras.setdefault(_key(queue), {}).setdefault(loras, {})
        else:
            failed = self._failed.setdefault(_key(queue), {})
        earlier = failed.get(slot.name, _NONE)
        seconds = earlier.seconds if now < earlier.until else min(2 * earlier.seconds, _LONGEST_EXCLUSION)
        failed[slot.name] = _Exclusion(now + seconds, seconds)
        return self._has_hope(queue, failed)

    def _has_hope(self, queue: ReadyQueue, failed: _Failed) -> bool:
        others = self._pools[queue.requirements].holders()
        return any(other.name not in failed and not self.has_failed(other, queue) for other in others)

    def readmit(self, task: PlacedTask) -> None:
        """Its slot has succeeded with its model and its LoRAs."""
        if self._failed and (failed := self._failed.get(key := _key(task.queue))):
            failed.pop(task.slot.name, None)
            if not failed:
                del self._failed[key]
        if self._failed_loras and (by_loras := self._failed_loras.get(key := _key(task.queue))):
            if (loras := loras_of(task.invocations[0])) and (failed := by_loras.get(loras)):
                failed.pop(task.slot.name, None)
                if not failed:
                    del by_loras[loras]
            if not by_loras:
                del self._failed_loras[key]

    def has_failed(self, slot: SlotState, queue: ReadyQueue) -> bool:
        return slot.name in self._failed.get((queue.requirements.node_type, queue.model), ())

    def _holds(self, failed: _Failed, slot: SlotState, queue: ReadyQueue, now: float) -> bool:
        """When every slot has failed, none is excluded: the items must be able to fail."""
        return now < failed.get(slot.name, _NONE).until and self._has_hope(queue, failed)

    def is_excluded(self, slot: SlotState, queue: ReadyQueue, now: float) -> bool:
        failed = self._failed.get(_key(queue)) if self._failed else None
        return failed is not None and self._holds(failed, slot, queue, now)

    def barred_loras(self, slot: SlotState, queue: ReadyQueue, now: float) -> Collection[Loras]:
        if not (self._failed_loras and (by_loras := self._failed_loras.get(_key(queue)))):
            return ()
        return {loras for loras, failed in by_loras.items() if self._holds(failed, slot, queue, now)}

    def _is_shut_out(self, slot: SlotState, queue: ReadyQueue, invocation: QueuedInvocation, now: float) -> bool:
        return self.is_excluded(slot, queue, now) or loras_of(invocation) in self.barred_loras(slot, queue, now)

    def suits(self, slot: SlotState, queue: ReadyQueue, now: float) -> Callable[[QueuedInvocation], bool]:
        """Says of each of the queue's retries whether it may run on this slot."""

        def suits(invocation: QueuedInvocation) -> bool:
            barred = self.barred_loras(slot, queue, now)
            if loras_of(invocation) in barred:
                return False
            if invocation.outages and 0 < slot.outages <= _TRIALS and queue.offers_untried(barred):
                return False
            if slot.name not in invocation.avoid:
                return True
            # The other slots may be taken for hours. While they run this queue's first items, nobody knows how long.
            patience = _AVOID_SECONDS + 10 * (self._timings.item(queue) + self._timings.load(queue.model))
            if now - invocation.since > patience and (queue.timing.samples or not queue.running):
                return True
            others = self._pools[queue.requirements].holders()
            return all(
                other.name in invocation.avoid or self._is_shut_out(other, queue, invocation, now) for other in others
            )

        return suits

    def fits(self, slot: SlotState, queue: ReadyQueue, now: float) -> bool:
        if self._failed and self.is_excluded(slot, queue, now):
            return False
        if (reserved := slot.reserved_for) and reserved is not queue and reserved.share is queue.share:
            if reserved.waiting and slot.can(reserved.requirements) and not self.is_excluded(slot, reserved, now):
                return False
            slot.reserved_for = None
        if not (queue.retries or self._failed_loras):
            return True
        return queue.offers(self.suits(slot, queue, now), self.barred_loras(slot, queue, now))
