"""Which of one job's queues is served next, and on which free slot.

A slot stays with a model that it holds while that has work. It loads another when it runs dry, if that ends the work
sooner, or for a queue that has waited for so long that the load is a small part of the wait.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

from flowq.placement.exclusions import Exclusions
from flowq.placement.loras import keeps_loras
from flowq.placement.pools import Pools
from flowq.placement.queues import Demand, JobShare, ReadyQueue
from flowq.placement.slots import Availability, SlotState
from flowq.placement.timings import Timings

TURN = 50
"""A slot keeps a model that has work for this many load times before it gives another a turn."""

_FIRST_TURN = 2
_TURN_GROWTH = 0.75
"""For a later stage, a turn is this part of the job's age: early images come soon, and later ones cost few loads."""

_MARGIN = 0.25
"""Loads vary, and one that barely pays is not worth the model that it pushes out."""

_SHORTEST_TURN_SECONDS = 1.0
_SAMPLE = 16
"""How many of the free slots are compared. The longest idle come first, and any of them will do."""


class Match(NamedTuple):
    slot: SlotState
    queue: ReadyQueue


def turn_seconds(load: float) -> float:
    return max(TURN * load, _SHORTEST_TURN_SECONDS)


@dataclass(slots=True)
class AffinityPolicy:
    """Weighs the time that a load costs against the time that it saves. One is made for each round of placing."""

    pools: Pools
    timings: Timings
    exclusions: Exclusions
    demand: Demand
    now: float

    def warm(self, share: JobShare) -> Match | None:
        """Work for a slot that holds one of the job's models. That is work on that model, unless another is overdue."""
        pools = self.pools
        queues = pools.with_free_holder(share.queued)
        if len(queues) > 1:
            narrowest = min(pools[queue.requirements].size for queue in queues)
            queues.sort(key=lambda queue: self._warm_rank(queue, narrowest))
        for queue in queues:
            if slot := self._best_fit(pools[queue.requirements].all_free(queue.model), queue):
                return self._overdue_instead(Match(slot, queue)) or Match(slot, queue)
        return None

    def _warm_rank(self, queue: ReadyQueue, narrowest: int) -> tuple[object, ...]:
        head, item = queue.head, self.timings.item(queue)
        neglected = self.now - queue.since > TURN * max(item, 0.2) * self._crowding(queue)
        filling = not queue.has_full_batch and queue.served and self.now - head.since < 10 * queue.batch * item + 1
        # Work that many slots can take is left to the others, as long as any of them is at it.
        breadth = self.pools[queue.requirements].size if queue.running else narrowest
        changes_loras = bool(queue.lora_sets) and not any(
            keeps_loras(slot, queue) for slot in islice(self.pools[queue.requirements].all_free(queue.model), _SAMPLE)
        )
        return (not neglected, filling, breadth, -queue.stage, changes_loras, head.trail, queue.since)

    def cold(self, share: JobShare, allowed: Callable[[SlotState], bool] | None = None) -> Match | None:
        """A model for a slot to load. The slots are divided so that all of the job's models end together."""
        pools = self.pools
        queues = [
            queue
            for queue in share.queued
            if pools[queue.requirements].has_free()
            and (allowed is None or any(map(allowed, islice(pools[queue.requirements].all_free(), _SAMPLE))))
            and self._is_worth_a_load(queue)
        ]
        if len(queues) > 1:
            work = sum(self._work(queue) + self.timings.load(queue.model) for queue in share.queued)
            queues.sort(key=lambda queue: self._cold_rank(queue, work))
        for queue in queues:
            if slot := self._cheapest(queue, allowed):
                return self._overdue_instead(Match(slot, queue)) or Match(slot, queue)
        return None

    def _cold_rank(self, queue: ReadyQueue, work: float) -> tuple[object, ...]:
        """First the models that would end after the job as a whole, then those that no slot holds, then the rest."""
        pool, load = self.pools[queue.requirements], self.timings.load(queue.model)
        finish = self._drain_seconds(queue) + load
        behind = finish > work / pool.size + load
        return (pool.size, not behind, bool(pool.holders(queue.model)), -finish, queue.head.trail)

    def _is_worth_a_load(self, queue: ReadyQueue) -> bool:
        """Whether some item would still be waiting when one more copy of its model is ready."""
        if not queue.model:
            return False
        holders = self.pools[queue.requirements].holders(queue.model)
        load, item = self.timings.load(queue.model), self.timings.item(queue)
        left = self.demand.items[queue.model]
        if left > len(holders) * ((1 + _MARGIN) * load / item + queue.batch) or self.now - queue.since > 2 * load:
            return True
        for slot in holders:
            # A holder that is free has been offered this work already, and does not fit it.
            if slot.free is None and (spare := load - slot.busy_seconds(self.now)) > 0:
                left -= math.ceil((spare + _MARGIN * load) / item)
                if left <= 0:
                    return False
        return True

    def _overdue_instead(self, usual: Match) -> Match | None:
        """A model that the slot should load instead."""
        slot, rival = usual
        requirements, held = rival.requirements, self.pools[rival.requirements].by_model
        overdue = [
            queue
            for queue in rival.share.queued
            # Most are just another model of the same node, which some slot holds. This spares asking about those.
            if not (queue.requirements is requirements and queue.stage <= rival.stage and queue.model in held)
            and queue.model
            and self._is_overdue(queue, slot, rival)
        ]
        for queue in sorted(overdue, key=lambda queue: (self._precedence(queue), queue.head.trail)):
            if (
                slot.can(queue.requirements)
                and self.exclusions.fits(slot, queue, self.now)
                and self._is_worth_a_load(queue)
            ):
                spare = self._cheapest(queue, lambda other: not self._is_wanted(other))
                return Match(spare or slot, queue)
        return None

    def _is_overdue(self, queue: ReadyQueue, slot: SlotState, rival: ReadyQueue) -> bool:
        pool, now = self.pools[queue.requirements], self.now
        held = bool(pool.holders(queue.model))
        level = queue.requirements is rival.requirements or pool.size == self.pools[rival.requirements].size
        urgent = queue.stage > rival.stage if level else pool.size < self.pools[rival.requirements].size
        if (held and not urgent) or queue.model == rival.model or pool.has_free(queue.model):
            return False
        load = max(self.timings.load(queue.model), self.timings.load(rival.model))
        stayed = now - slot.loaded_at if slot.models and slot.is_warm(rival) else math.inf
        turn = turn_seconds(load)
        if not held and stayed > turn and now - queue.since > turn * self._crowding(queue):
            return True
        if not urgent:
            return False
        if not slot.models:
            return True
        if rival.model and self._drain_seconds(rival) < _FIRST_TURN * load:
            return False
        if not (held or queue.served):
            others = len(self.pools[rival.requirements].holders(rival.model)) > 1
            return others or not rival.model or stayed > _FIRST_TURN * load
        turn = min(max(_FIRST_TURN * load, _TURN_GROWTH * (now - queue.share.began)), turn)
        return min(stayed, self._drain_seconds(queue) if held else now - queue.since) > turn

    def _precedence(self, queue: ReadyQueue) -> tuple[int, int]:
        return (self.pools[queue.requirements].size, -queue.stage)

    def _crowding(self, queue: ReadyQueue) -> float:
        """With more queues than slots each waits longer, so that all their turns together waste no more."""
        return (
            max(len(queue.share.queued) / self.pools[queue.requirements].size, 1)
            if self.pools[queue.requirements].size
            else 1
        )

    def _work(self, queue: ReadyQueue) -> float:
        return queue.waiting * self.timings.item(queue)

    def _drain_seconds(self, queue: ReadyQueue) -> float:
        return self._work(queue) / max(len(self.pools[queue.requirements].holders(queue.model)), 1)

    def _is_wanted(self, slot: SlotState) -> bool:
        return any(self.demand.items[model] for model in slot.models)

    def _sample(self, slots: Iterable[SlotState], queue: ReadyQueue) -> Iterable[SlotState]:
        return islice((slot for slot in slots if self.exclusions.fits(slot, queue, self.now)), _SAMPLE)

    def _best_fit(self, slots: Iterable[SlotState], queue: ReadyQueue) -> SlotState | None:
        """The one that can begin soonest, and that other work is least likely to need."""
        sample = self._sample(slots, queue)
        if queue.lora_sets:
            sample = sorted(sample, key=lambda slot: not keeps_loras(slot, queue))
        if (requirements := queue.requirements).server:
            return min(sample, key=lambda slot: (slot.free, slot.vram_for(requirements)), default=None)
        return min(sample, key=lambda slot: (slot.free, slot.vram_gb, len(slot.tags)), default=None)

    def _cheapest(self, queue: ReadyQueue, allowed: Callable[[SlotState], bool] | None) -> SlotState | None:
        """The slot that loses least by loading the queue's model."""
        pool = self.pools[queue.requirements]
        slots = chain(*(self._sample(filter(allowed, some), queue) for some in (pool.empty(), pool.all_free())))

        def loss(slot: SlotState) -> tuple[object, ...]:
            last_copy = any(len(pool.holders(model)) == 1 for model in slot.models)
            busy = slot.free is Availability.ENDING
            vram_gb = slot.vram_for(queue.requirements)
            return (self._is_wanted(slot), busy, bool(slot.models), last_copy, vram_gb, len(slot.tags))

        return min(slots, key=loss, default=None)
