"""Gives waiting work to slots: by priority, then in fair shares between jobs, then by warm models."""

import math

from flowq.placement.choice import Models, choose, has_earned_a_load, is_warm
from flowq.placement.lanes import Lane, Need, Share, Ticket
from flowq.placement.seats import Bundle, Seat

BUNDLE_SECONDS = 0.1
"""Short invocations share a task of about this length, so that Celery's cost per task is paid once."""

_MAX_BUNDLE = 512
_FOLLOW_SECONDS = 0.3
"""A slot gets its next task this long before it is expected to need it, and no sooner, so that the choice is late."""

_BAR_SECONDS = 60


class Floor:
    def __init__(self) -> None:
        self.shares: list[Share] = []
        self.seats: dict[str, Seat] = {}
        """Those that may be given work."""
        self.models = Models()
        self._barred: dict[tuple[str, str], dict[str, float]] = {}
        self._newcomer = False

    def admit(self, share: Share) -> None:
        self.shares.append(share)
        self._newcomer = True

    def dismiss(self, share: Share) -> None:
        if share in self.shares:
            self.shares.remove(share)

    def open(self, seat: Seat) -> None:
        if seat.name not in self.seats:
            self.seats[seat.name] = seat
            self.models.holders.update(seat.models)

    def close(self, seat: Seat) -> None:
        """It gets no more work. What it has stays until `release`."""
        if self.seats.get(seat.name) is seat:
            del self.seats[seat.name]
            self.models.holders.subtract(seat.models)

    def set_models(self, seat: Seat, models: tuple[str, ...]) -> None:
        if models != seat.models and self.seats.get(seat.name) is seat:
            self.models.holders.subtract(seat.models)
            self.models.holders.update(models)
        seat.models = models

    def able(self, need: Need) -> list[Seat]:
        return [seat for seat in self.seats.values() if seat.can(need)]

    def bar(self, seat: Seat, lane: Lane, now: float) -> bool:
        """The slot could not load the lane's model. Returns whether another may yet do so."""
        self._barred.setdefault((lane.need.node_type, lane.model), {})[seat.name] = now + _BAR_SECONDS
        return self._is_barred(seat, lane, now)

    def _is_barred(self, seat: Seat, lane: Lane, now: float) -> bool:
        """When every slot is barred, none is: the items must be able to fail."""
        barred = self._barred.get((lane.need.node_type, lane.model))
        if not barred or barred.get(seat.name, now) <= now:
            return False
        return any(barred.get(other.name, now) <= now for other in self.able(lane.need))

    def place(self, now: float) -> list[Bundle]:
        if not any(lane.waiting for share in self.shares for lane in share.lanes.values()):
            return []
        made = []
        # Warm slots have the first pick, and idle ones come before those that only need a task to follow.
        for given, loading in ((0, False), (0, True), (1, False)):
            for seat in self.seats.values():
                wants = len(seat.bundles) == given and (not given or _is_ending(seat.bundles[0], now))
                if wants and (bundle := self._fill(seat, now, loading)):
                    made.append(bundle)
        return made

    def _fill(self, seat: Seat, now: float, loading: bool) -> Bundle | None:
        unsuitable: set[Lane] = set()
        while (lane := self._choose(seat, now, unsuitable)) and (loading or is_warm(seat, lane)):
            able = self.able(lane.need)

            def suits(ticket: Ticket, able: list[Seat] = able) -> bool:
                return seat.name not in ticket.avoid or all(other.name in ticket.avoid for other in able)

            if tickets := lane.take(_size(lane, len(able)), suits):
                return self._give(seat, lane, tickets, now)
            unsuitable.add(lane)
        return None

    def _choose(self, seat: Seat, now: float, unsuitable: set[Lane]) -> Lane | None:
        own = seat.bundles[-1].lane.share if seat.bundles else None
        options = []
        for share in self.shares:
            lanes = [
                lane
                for lane in share.lanes.values()
                if lane.waiting
                and lane not in unsuitable
                and seat.can(lane.need)
                and not self._is_barred(seat, lane, now)
            ]
            if lanes and (lane := choose(seat, lanes, self.models, len(self.seats), now)):
                at_hand = (
                    is_warm(seat, lane) or share.served_at < 0 or has_earned_a_load(seat, lane, self.models, now, True)
                )
                options.append(((-share.priority, share.seats - (share is own), not at_hand, share.served_at), lane))
        return min(options, key=lambda option: option[0])[1] if options else None

    def _give(self, seat: Seat, lane: Lane, tickets: list[Ticket], now: float) -> Bundle:
        expected = len(tickets) * lane.pace.seconds if lane.pace.samples else math.inf
        if not is_warm(seat, lane):
            expected += self.models.load_seconds(lane.model)
            seat.loaded_at = now
            self.set_models(seat, (lane.model,))
        if seat.bundles:
            seat.bundles[-1].lane.share.seats -= 1
        seat.bundles.append(bundle := Bundle(seat, lane, tickets, expected, now))
        lane.running += len(tickets)
        lane.share.seats += 1
        lane.since = lane.share.served_at = now
        return bundle

    def measure(self, bundle: Bundle, seconds: float, succeeded: int, load_seconds: float) -> None:
        lane = bundle.lane
        if succeeded:
            lane.pace.add(seconds, succeeded)
            self._barred.get((lane.need.node_type, lane.model), {}).pop(bundle.seat.name, None)
            if load_seconds:
                self.models.loaded(lane.model, load_seconds)

    def release(self, bundle: Bundle, now: float) -> None:
        """The task has ended, or has been taken back."""
        bundles = bundle.seat.bundles
        bundles[-1].lane.share.seats -= 1
        bundles.remove(bundle)
        bundle.lane.running -= len(bundle.tickets)
        if bundles:
            bundles[-1].lane.share.seats += 1
            if bundles[0].began >= bundle.began:
                bundles[0].began = now

    def recalls(self, now: float) -> list[Bundle]:
        """The tasks that wait behind another and should be placed anew."""
        newcomer, self._newcomer = self._newcomer, False
        idle = [seat for seat in self.seats.values() if not seat.bundles]
        recalled = []
        for seat in self.seats.values():
            if len(seat.bundles) > 1 and not (follower := seat.bundles[1]).claimed:
                taker = next((s for s in idle if s.can(follower.lane.need) and is_warm(s, follower.lane)), None)
                if taker and not any(taker.name in ticket.avoid for ticket in follower.tickets):
                    idle.remove(taker)
                    recalled.append(follower)
                elif newcomer or _is_overdue(seat.bundles[0], now):
                    recalled.append(follower)
        return recalled


def _size(lane: Lane, seats: int) -> int:
    """Never more than a fair part of what waits, nor much more than has been measured."""
    pace = lane.pace
    by_time = min(int(BUNDLE_SECONDS / max(pace.seconds, 1e-6)), 4 * pace.samples, _MAX_BUNDLE)
    return min(max(by_time // lane.batch, 1) * lane.batch, math.ceil(lane.waiting / seats))


def _is_overdue(bundle: Bundle, now: float) -> bool:
    return now - bundle.began > 2 * bundle.expected + 1


def _is_ending(bundle: Bundle, now: float) -> bool:
    return bundle.began + bundle.expected - now < _FOLLOW_SECONDS and not _is_overdue(bundle, now)
