"""Among one job's lanes, the one that a slot should serve. A model is loaded only when that ends the work sooner."""

from collections import Counter

from flowq.placement.lanes import Lane, Pace
from flowq.placement.seats import Seat

_PATIENCE = 100
_URGENT_PATIENCE = 20
"""A slot leaves warm work for a model that no slot holds only after this many load times, which bounds the waste."""


class Models:
    """Who holds which model, and how long each takes to load."""

    def __init__(self) -> None:
        self.holders: Counter[str] = Counter()
        self._loads: dict[str, Pace] = {}
        self._any = Pace()

    def loaded(self, model: str, seconds: float) -> None:
        self._loads.setdefault(model, Pace()).add(seconds)
        self._any.add(seconds)

    def load_seconds(self, model: str) -> float:
        return self._loads.get(model, self._any).seconds


def is_warm(seat: Seat, lane: Lane) -> bool:
    return not lane.model or lane.model in seat.models


def has_earned_a_load(seat: Seat, lane: Lane, models: Models, now: float, urgent: bool) -> bool:
    patience = (_URGENT_PATIENCE if urgent else _PATIENCE) * models.load_seconds(lane.model)
    return now - max(lane.since, seat.loaded_at) > max(patience, 1.0)


def choose(seat: Seat, lanes: list[Lane], models: Models, seats: int, now: float) -> Lane | None:
    warm = max(
        (lane for lane in lanes if is_warm(seat, lane)), key=lambda lane: (lane.stage, -lane.since), default=None
    )
    cold = [lane for lane in lanes if not is_warm(seat, lane)]
    unheld = [lane for lane in cold if not models.holders[lane.model]]
    if warm is not None:
        starving = [lane for lane in unheld if has_earned_a_load(seat, lane, models, now, lane.stage > warm.stage)]
        return min(starving, key=lambda lane: (-lane.stage, lane.since), default=warm)

    measured = [lane.pace.seconds for lane in lanes if lane.pace.samples]
    usual = sum(measured) / len(measured) if measured else 1.0

    def finish(lane: Lane) -> float:
        """When its waiting work ends if nobody joins."""
        return lane.waiting * (lane.pace.seconds if lane.pace.samples else usual) / max(models.holders[lane.model], 1)

    def is_worth_it(lane: Lane) -> bool:
        load = models.load_seconds(lane.model)
        return lane in unheld or finish(lane) > load or now - lane.since > 2 * load

    average = sum(finish(lane) * max(models.holders[lane.model], 1) for lane in cold) / seats
    worthwhile = filter(is_worth_it, cold)
    return max(worthwhile, key=lambda lane: (finish(lane) > average or lane in unheld, finish(lane)), default=None)
