"""Keeps work from the slots on which it went wrong, but never for so long that it hangs."""

from collections.abc import Callable

from flowq.placement.lanes import Lane, Ticket
from flowq.placement.pools import Pools
from flowq.placement.seats import Seat
from flowq.placement.timings import Timings

_BAR_SECONDS = 60
_AVOID_SECONDS = 60


class Misfits:
    def __init__(self, pools: Pools, timings: Timings) -> None:
        self._pools, self._timings = pools, timings
        self._bars: dict[tuple[str, str], dict[str, float]] = {}
        """By node type and model: until when each slot is not asked to load it."""

    def bar(self, seat: Seat, lane: Lane, now: float) -> None:
        self._bars.setdefault((lane.need.node_type, lane.model), {})[seat.name] = now + _BAR_SECONDS

    def pardon(self, seat: Seat, lane: Lane) -> None:
        if self._bars and (bars := self._bars.get(key := (lane.need.node_type, lane.model))):
            bars.pop(seat.name, None)
            if not bars:
                del self._bars[key]

    def is_barred(self, seat: Seat, lane: Lane, now: float) -> bool:
        """When every slot is barred, none is: the items must be able to fail."""
        bars = self._bars.get((lane.need.node_type, lane.model)) if self._bars else None
        if not bars or bars.get(seat.name, now) <= now:
            return False
        return any(bars.get(other.name, now) <= now for other in self._pools[lane.need].holders())

    def suits(self, seat: Seat, lane: Lane, now: float) -> Callable[[Ticket], bool]:
        """Says of each of the lane's retries whether it may run on this slot."""

        def suits(ticket: Ticket) -> bool:
            if seat.name not in ticket.avoid:
                return True
            # The other slots may be taken for hours. While they run this lane's first items, nobody knows how long.
            patience = _AVOID_SECONDS + 10 * (self._timings.item(lane) + self._timings.load(lane.model))
            if now - ticket.since > patience and (lane.pace.samples or not lane.running):
                return True
            others = self._pools[lane.need].holders()
            return all(other.name in ticket.avoid or self.is_barred(other, lane, now) for other in others)

        return suits

    def fits(self, seat: Seat, lane: Lane, now: float) -> bool:
        if self.is_barred(seat, lane, now):
            return False
        return not lane.retries or lane.offers(self.suits(seat, lane, now))
