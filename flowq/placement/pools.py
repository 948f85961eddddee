"""The open slots, filed by the work that they can take and the models that they hold, so that none is searched for."""

from collections.abc import Collection, Iterable, Iterator
from itertools import chain

from flowq.placement.lanes import Need
from flowq.placement.seats import Free, Seat

_ANY = ""
"""Work without a model is warm on every slot, so every slot is filed under this name."""
_NONE = "\0"


class _Shelf(dict[str, dict[Seat, None]]):
    """Slots by model, in the order in which they were filed."""

    def file(self, seat: Seat) -> None:
        for model in (_ANY, *(seat.models or (_NONE,))):
            self.setdefault(model, {})[seat] = None

    def unfile(self, seat: Seat) -> None:
        for model in (_ANY, *(seat.models or (_NONE,))):
            del self[model][seat]
            if not self[model]:
                del self[model]


class Pool:
    """The slots that can take work of one need."""

    def __init__(self) -> None:
        self.size = 0
        self._all = _Shelf()
        self._free = (_Shelf(), _Shelf())

    def holders(self, model: str = _ANY) -> Collection[Seat]:
        return self._all.get(model, ())

    def free(self, how: Free, model: str = _ANY) -> Collection[Seat]:
        return self._free[how].get(model, ())

    def has_free(self, model: str = _ANY) -> bool:
        return model in self._free[0] or model in self._free[1]

    def all_free(self, model: str = _ANY) -> Iterator[Seat]:
        """The longest idle first."""
        return chain(self.free(Free.IDLE, model), self.free(Free.ENDING, model))

    def empty(self) -> Collection[Seat]:
        """The idle slots that hold no model."""
        return self.free(Free.IDLE, _NONE)

    def add(self, seat: Seat) -> None:
        self.size += 1
        self._all.file(seat)
        if seat.free is not None:
            self._free[seat.free].file(seat)

    def remove(self, seat: Seat) -> None:
        self.size -= 1
        self._all.unfile(seat)
        self.move(seat, None)

    def move(self, seat: Seat, free: Free | None) -> None:
        if seat.free is not None:
            self._free[seat.free].unfile(seat)
        if free is not None:
            self._free[free].file(seat)


class Pools(dict[Need, Pool]):
    """A need's pool is made when it is first asked for. While a slot is open, change it only through these methods."""

    def __init__(self) -> None:
        self._of: dict[Seat, list[Pool]] = {}
        self.free = 0
        """How many slots want a task."""

    def __missing__(self, need: Need) -> Pool:
        pool = self[need] = Pool()
        for seat, pools in self._of.items():
            if seat.can(need):
                pool.add(seat)
                pools.append(pool)
        return pool

    def add(self, seat: Seat) -> None:
        self._of[seat] = [pool for need, pool in self.items() if seat.can(need)]
        for pool in self._of[seat]:
            pool.add(seat)

    def remove(self, seat: Seat) -> None:
        self.set_free(seat, None)
        for pool in self._of.pop(seat):
            pool.remove(seat)

    def set_free(self, seat: Seat, free: Free | None) -> None:
        if seat in self._of and free is not seat.free:
            for pool in self._of[seat]:
                pool.move(seat, free)
            self.free += (free is not None) - (seat.free is not None)
            seat.free = free

    def set_models(self, seat: Seat, models: tuple[str, ...]) -> None:
        pools = self._of.get(seat, ())
        for pool in pools:
            pool.remove(seat)
        seat.models = models
        for pool in pools:
            pool.add(seat)

    def keep(self, needs: Iterable[Need]) -> None:
        """Forget the other pools, since each one makes every change of a slot cost more."""
        if dropped := {self.pop(need) for need in self.keys() - needs}:
            for pools in self._of.values():
                pools[:] = [pool for pool in pools if pool not in dropped]
