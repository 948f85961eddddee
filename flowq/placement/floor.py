"""Gives waiting work to slots: by priority, then in fair shares between jobs, then by warm models.

Only the lanes in which something waits and the slots that want a task are looked at, and only after a change.
"""

import heapq
import math
from collections.abc import Callable
from itertools import count, islice

from flowq.placement.choice import Choice, Match, turn_seconds
from flowq.placement.lanes import Demand, Lane, Need, Share
from flowq.placement.misfits import Misfits
from flowq.placement.pools import Pools
from flowq.placement.seats import Bundle, Free, Seat
from flowq.placement.sizes import bundle_size
from flowq.placement.timings import Timings

_FOLLOW_SECONDS = 0.3
"""A slot gets its next task this long before it is expected to need it, and no sooner, so that the choice is late."""

_LATE_SECONDS = 0.5
"""Nothing waits behind a task that has run this much longer than expected."""

_RECONSIDER_SECONDS = 0.1
"""Work that was not worth a load, or avoided a slot, becomes placeable by waiting."""

_POUR_SECONDS = 1.0


class Floor:
    def __init__(self) -> None:
        self.seats: dict[str, Seat] = {}
        """Those that may be given work."""
        self._demand, self._pools, self._timings = Demand(), Pools(), Timings()
        self._misfits = Misfits(self._pools, self._timings)
        self._alarms: list[tuple[float, int, Seat]] = []
        self._order = count()
        self._next_look = -math.inf
        self._followers: dict[Bundle, None] = {}
        self._stuck: dict[Bundle, None] = {}
        """The followers of late tasks."""
        self._newly_idle: list[Seat] = []

    def admit(self, share: Share) -> None:
        share.join(self._demand)

    def dismiss(self, share: Share) -> None:
        if share.demand is self._demand:
            share.join(Demand())
            self._pools.keep(lane.need for other in self._demand.shares for lane in other.queued)

    def open(self, seat: Seat) -> None:
        if seat.name not in self.seats:
            self.seats[seat.name] = seat
            self._pools.add(seat)
            self._review(seat, -math.inf)
            self._next_look = -math.inf

    def close(self, seat: Seat) -> None:
        """It gets no more work. What it has stays until `release`."""
        if self.seats.get(seat.name) is seat:
            del self.seats[seat.name]
            self._pools.remove(seat)
            self._next_look = -math.inf

    def set_models(self, seat: Seat, models: tuple[str, ...]) -> None:
        """The slot holds these now, the latest last. A task that must load is expected to push out the oldest."""
        for bundle in seat.bundles:
            if bundle.displaced is not None:
                bundle.displaced = tuple(model for model in models if model != bundle.lane.model)
                models = (*bundle.displaced[1:], bundle.lane.model)
        if (models := tuple(dict.fromkeys(filter(None, models)))) != seat.models:
            self._pools.set_models(seat, models)
            self._next_look = -math.inf

    def able(self, need: Need) -> list[Seat]:
        return list(self._pools[need].holders())

    def bar(self, seat: Seat, lane: Lane, now: float) -> bool:
        """The slot could not load the lane's model. Returns whether another may yet do so."""
        self._misfits.bar(seat, lane, now)
        return self._misfits.is_barred(seat, lane, now)

    def place(self, now: float) -> list[Bundle]:
        while self._alarms and self._alarms[0][0] <= now:
            alarm, _, seat = heapq.heappop(self._alarms)
            if seat.alarm == alarm:
                self._review(seat, now)
        demand, made = self._demand, []
        if demand.shares and self._pools.free and (demand.grown or now >= self._next_look):
            pouring = {share for share in demand.grown if self._is_pouring(share, now)}
            made = self._share_out(pouring, now)
            self._next_look = math.nextafter(now, math.inf) if pouring else now + _RECONSIDER_SECONDS
        demand.grown.clear()
        return made

    def _is_pouring(self, share: Share, now: float) -> bool:
        """A new job's keys come over several turns. Its idle slots are divided once all its models are in sight."""
        young = now - share.began < _POUR_SECONDS
        return young and any(lane.model and len(self._pools[lane.need].free(Free.IDLE)) > 1 for lane in share.queued)

    def _share_out(self, pouring: set[Share], now: float) -> list[Bundle]:
        """The job with the fewest slots goes first. Among equals, those that need no load go before the rest."""
        choice = Choice(self._pools, self._timings, self._misfits, self._demand, now)
        turn_began = now - turn_seconds(self._timings.usual_load)
        claims = [(-s.priority, s.seats, False, s.due, number, s) for number, s in enumerate(self._demand.shares)]
        heapq.heapify(claims)
        made = []
        while claims and self._pools.free:
            rank, _, must_load, _, number, share = heapq.heappop(claims)
            if must_load:
                match = choice.cold(share)
            else:
                match = choice.warm(share)
                has_turn = not share.seats and (not share.served or share.due < turn_began)
                if match is None and has_turn and share not in pouring:
                    match = choice.cold(share, _yields_to(share, turn_began))
            if match:
                made.append(self._give(match, now))
            if share.waiting and (match or not (must_load or share in pouring)):
                heapq.heappush(claims, (rank, share.seats, match is None, share.due, number, share))
        return made

    def _give(self, match: Match, now: float) -> Bundle:
        seat, lane = match
        size = bundle_size(seat, lane, self._pools[lane.need], self._timings)
        tickets = lane.take(size, self._misfits.suits(seat, lane, now))
        bundle = Bundle(seat, lane, tickets, len(tickets) * self._timings.item(lane), not lane.pace.samples, now)
        if not seat.is_warm(lane):
            bundle.expected += self._timings.load(lane.model)
            bundle.displaced = seat.models
            self._pools.set_models(seat, (*seat.models[1:], lane.model))
        if seat.bundles:
            self._followers[bundle] = None
        else:
            self._begin(bundle, now)
        seat.bundles.append(bundle)
        lane.running += len(tickets)
        self._review(seat, now)
        return bundle

    def _begin(self, bundle: Bundle, now: float) -> None:
        """Only now has its job had a turn, since a task that waits behind another may yet be taken back."""
        seat, lane, share = bundle.seat, bundle.lane, bundle.lane.share
        bundle.began = lane.since = now
        lane.served = share.served = True
        others = len(self._demand.shares) - (share in self._demand.shares)
        share.due = now + bundle.expected + len(bundle.tickets) * self._timings.item(lane) * others
        seat.last_share = share
        if bundle.displaced is not None:
            seat.loaded_at = math.inf

    def _review(self, seat: Seat, now: float) -> None:
        """Work out whether the slot wants a task, and when to ask again."""
        free, alarm = None, math.inf
        if not seat.bundles:
            free = Free.IDLE
        elif not (running := seat.bundles[0]).guessed or len(seat.bundles) > 1:
            end = running.began + running.expected
            if now >= end + _LATE_SECONDS:
                self._stuck |= dict.fromkeys(seat.bundles[1:])
            elif len(seat.bundles) > 1:
                alarm = end + _LATE_SECONDS
            elif now >= end - _FOLLOW_SECONDS:
                free, alarm = Free.ENDING, end + _LATE_SECONDS
            else:
                alarm = end - _FOLLOW_SECONDS
        if alarm != seat.alarm and alarm < math.inf:
            heapq.heappush(self._alarms, (alarm, next(self._order), seat))
        seat.alarm = alarm
        if free is not None and free is not seat.free:
            self._next_look = -math.inf
            if free is Free.IDLE and self._followers:
                self._newly_idle.append(seat)
        self._pools.set_free(seat, free)
        share = seat.bundles[-1].lane.share if free is None else None
        if seat.counted_for:
            seat.counted_for.seats -= 1
        if share:
            share.seats += 1
        seat.counted_for = share

    def measure(self, bundle: Bundle, seconds: float, succeeded: int, load_seconds: float) -> None:
        if succeeded:
            self._timings.measure(bundle.lane, seconds, succeeded, load_seconds, bundle.displaced is not None)
            self._misfits.pardon(bundle.seat, bundle.lane)

    def release(self, bundle: Bundle, now: float) -> None:
        """The task has ended, or has been taken back."""
        seat = bundle.seat
        for each in seat.bundles:
            self._followers.pop(each, None)
            self._stuck.pop(each, None)
        if bundle is seat.bundles[0]:
            seat.loaded_at = min(seat.loaded_at, now)
            share = bundle.lane.share
            share.due = now if bundle.guessed else max(share.due, now)
        if bundle is not seat.bundles[-1]:
            self._begin(seat.bundles[-1], now)
        elif bundle is not seat.bundles[0] and bundle.displaced is not None:
            self._pools.set_models(seat, bundle.displaced)
        seat.bundles.remove(bundle)
        bundle.lane.running -= len(bundle.tickets)
        self._review(seat, now)

    def recalls(self, now: float) -> list[Bundle]:
        """The tasks that wait behind another and should be placed anew. Ask after `place`."""
        if not (self._stuck or self._newly_idle or self._demand.woken):
            return []
        self._stuck = {bundle: None for bundle in self._stuck if not bundle.claimed}
        recalled = dict(self._stuck)
        for seat in self._newly_idle:
            if seat.free is Free.IDLE:
                found = (b for b in self._followers if b not in recalled and self._could_begin(seat, b, now))
                recalled |= dict.fromkeys(islice(found, 1))
        for share in self._demand.woken:
            if share in self._demand.shares:
                found = (b for b in self._followers if b not in recalled and _stands_in_way(b, share))
                recalled |= dict.fromkeys(islice(found, share.waiting))
        self._newly_idle.clear()
        self._demand.woken.clear()
        return list(recalled)

    def _could_begin(self, seat: Seat, follower: Bundle, now: float) -> bool:
        lane = follower.lane
        return (
            not follower.claimed
            and seat.is_warm(lane)
            and seat.can(lane.need)
            and not self._misfits.is_barred(seat, lane, now)
            and not any(seat.name in ticket.avoid for ticket in follower.tickets)
        )


def _yields_to(share: Share, long_ago: float) -> Callable[[Seat], bool]:
    """A slot changes jobs when its turn is over, or at once for a new job that is smaller than the one it serves."""

    def yields(seat: Seat) -> bool:
        incumbent = seat.last_share.waiting if seat.last_share else 0
        return seat.loaded_at < long_ago or (not share.served and share.waiting < incumbent)

    return yields


def _stands_in_way(follower: Bundle, share: Share) -> bool:
    other = follower.lane.share
    if other is share or follower.claimed:
        return False
    outranked = other.priority < share.priority or (other.priority == share.priority and not share.seats)
    return outranked and any(follower.seat.can(lane.need) for lane in share.queued)
