"""Which of one job's lanes is served next, and on which free slot.

A slot stays with a model that it holds while that has work. It loads another when it runs dry, if that ends the work
sooner, or for a lane that has waited for so long that the load is a small part of the wait.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

from flowq.placement.lanes import Demand, Lane, Share
from flowq.placement.misfits import Misfits
from flowq.placement.pools import Pools
from flowq.placement.seats import Free, Seat
from flowq.placement.timings import Timings

TURN = 50
"""A slot keeps a model that has work for this many load times before it gives another a turn."""

_FIRST_TURN = 2
_TURN_GROWTH = 0.75
"""For a later stage, a turn is this part of the job's age: early images come soon, and later ones cost few loads."""

_MARGIN = 0.25
"""Loads vary, and one that barely pays is not worth the model that it pushes out."""

_SHORTEST_TURN_SECONDS = 1.0
_GLANCE = 16
"""How many of the free slots are compared. The longest idle come first, and any of them will do."""


class Match(NamedTuple):
    seat: Seat
    lane: Lane


def turn_seconds(load: float) -> float:
    return max(TURN * load, _SHORTEST_TURN_SECONDS)


@dataclass(slots=True)
class Choice:
    """The rules, at one moment."""

    pools: Pools
    timings: Timings
    misfits: Misfits
    demand: Demand
    now: float

    def warm(self, share: Share) -> Match | None:
        """Work for a slot that holds one of the job's models. That is work on that model, unless another is overdue."""
        pools = self.pools
        lanes = [lane for lane in share.queued if pools[lane.need].has_free(lane.model)]
        if len(lanes) > 1:
            narrowest = min(pools[lane.need].size for lane in lanes)
            lanes.sort(key=lambda lane: self._warm_rank(lane, narrowest))
        for lane in lanes:
            if seat := self._humblest(pools[lane.need].all_free(lane.model), lane):
                return self._detour(Match(seat, lane)) or Match(seat, lane)
        return None

    def _warm_rank(self, lane: Lane, narrowest: int) -> tuple[object, ...]:
        head, item = lane.head, self.timings.item(lane)
        neglected = self.now - lane.since > TURN * max(item, 0.2) * self._crowding(lane)
        filling = not lane.has_full_batch and lane.served and self.now - head.since < 10 * lane.batch * item + 1
        # Work that many slots can take is left to the others, as long as any of them is at it.
        breadth = self.pools[lane.need].size if lane.running else narrowest
        return (not neglected, filling, breadth, -lane.stage, head.trail, lane.since)

    def cold(self, share: Share, allowed: Callable[[Seat], bool] | None = None) -> Match | None:
        """A model for a slot to load. The slots are divided so that all of the job's models end together."""
        pools = self.pools
        lanes = [
            lane
            for lane in share.queued
            if pools[lane.need].has_free()
            and (allowed is None or any(map(allowed, islice(pools[lane.need].all_free(), _GLANCE))))
            and self._is_worth_a_load(lane)
        ]
        if len(lanes) > 1:
            work = sum(self._work(lane) + self.timings.load(lane.model) for lane in share.queued)
            lanes.sort(key=lambda lane: self._cold_rank(lane, work))
        for lane in lanes:
            if seat := self._cheapest(lane, allowed):
                return self._detour(Match(seat, lane)) or Match(seat, lane)
        return None

    def _cold_rank(self, lane: Lane, work: float) -> tuple[object, ...]:
        """First the models that would end after the job as a whole, then those that no slot holds, then the rest."""
        pool, load = self.pools[lane.need], self.timings.load(lane.model)
        finish = self._drain_seconds(lane) + load
        behind = finish > work / pool.size + load
        return (pool.size, not behind, bool(pool.holders(lane.model)), -finish, lane.head.trail)

    def _is_worth_a_load(self, lane: Lane) -> bool:
        """Whether some item would still be waiting when one more copy of its model is ready."""
        if not lane.model:
            return False
        holders = self.pools[lane.need].holders(lane.model)
        load, item = self.timings.load(lane.model), self.timings.item(lane)
        left = self.demand.items[lane.model]
        if left > len(holders) * ((1 + _MARGIN) * load / item + lane.batch) or self.now - lane.since > 2 * load:
            return True
        for seat in holders:
            # A holder that is free has been offered this work already, and does not fit it.
            if seat.free is None and (spare := load - seat.busy_seconds(self.now)) > 0:
                left -= math.ceil((spare + _MARGIN * load) / item)
                if left <= 0:
                    return False
        return True

    def _detour(self, usual: Match) -> Match | None:
        """A model that the slot should load instead."""
        seat, rival = usual
        overdue = [lane for lane in rival.share.queued if lane.model and self._is_overdue(lane, seat, rival)]
        for lane in sorted(overdue, key=lambda lane: (self._precedence(lane), lane.head.trail)):
            if seat.can(lane.need) and self.misfits.fits(seat, lane, self.now) and self._is_worth_a_load(lane):
                spare = self._cheapest(lane, lambda other: not self._is_wanted(other))
                return Match(spare or seat, lane)
        return None

    def _is_overdue(self, lane: Lane, seat: Seat, rival: Lane) -> bool:
        pool, now = self.pools[lane.need], self.now
        held = bool(pool.holders(lane.model))
        level = lane.need is rival.need or pool.size == self.pools[rival.need].size
        urgent = lane.stage > rival.stage if level else pool.size < self.pools[rival.need].size
        if (held and not urgent) or lane.model == rival.model or pool.has_free(lane.model):
            return False
        load = max(self.timings.load(lane.model), self.timings.load(rival.model))
        stayed = now - seat.loaded_at if seat.models and seat.is_warm(rival) else math.inf
        turn = turn_seconds(load)
        if not held and stayed > turn and now - lane.since > turn * self._crowding(lane):
            return True
        if not urgent:
            return False
        if not seat.models:
            return True
        if rival.model and self._drain_seconds(rival) < _FIRST_TURN * load:
            return False
        if not (held or lane.served):
            others = len(self.pools[rival.need].holders(rival.model)) > 1
            return others or not rival.model or stayed > _FIRST_TURN * load
        turn = min(max(_FIRST_TURN * load, _TURN_GROWTH * (now - lane.share.began)), turn)
        return min(stayed, self._drain_seconds(lane) if held else now - lane.since) > turn

    def _precedence(self, lane: Lane) -> tuple[int, int]:
        return (self.pools[lane.need].size, -lane.stage)

    def _crowding(self, lane: Lane) -> float:
        """With more lanes than slots each waits longer, so that all their turns together waste no more."""
        return max(len(lane.share.queued) / self.pools[lane.need].size, 1) if self.pools[lane.need].size else 1

    def _work(self, lane: Lane) -> float:
        return lane.waiting * self.timings.item(lane)

    def _drain_seconds(self, lane: Lane) -> float:
        return self._work(lane) / max(len(self.pools[lane.need].holders(lane.model)), 1)

    def _is_wanted(self, seat: Seat) -> bool:
        return any(self.demand.items[model] for model in seat.models)

    def _glance(self, seats: Iterable[Seat], lane: Lane) -> Iterable[Seat]:
        return islice((seat for seat in seats if self.misfits.fits(seat, lane, self.now)), _GLANCE)

    def _humblest(self, seats: Iterable[Seat], lane: Lane) -> Seat | None:
        """The one that can begin soonest, and that other work is least likely to need."""
        return min(self._glance(seats, lane), key=lambda seat: (seat.free, seat.vram_gb, len(seat.tags)), default=None)

    def _cheapest(self, lane: Lane, allowed: Callable[[Seat], bool] | None) -> Seat | None:
        """The slot that loses least by loading the lane's model."""
        pool = self.pools[lane.need]
        seats = chain(*(self._glance(filter(allowed, some), lane) for some in (pool.empty(), pool.all_free())))

        def loss(seat: Seat) -> tuple[object, ...]:
            last_copy = any(len(pool.holders(model)) == 1 for model in seat.models)
            busy = seat.free is Free.ENDING
            return (self._is_wanted(seat), busy, bool(seat.models), last_copy, seat.vram_gb, len(seat.tags))

        return min(seats, key=loss, default=None)
