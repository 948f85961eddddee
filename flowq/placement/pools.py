"""The open slots, filed by the work that they can take and the models that they hold, so that none is searched for."""

from collections.abc import Collection, Iterable, Iterator
from itertools import chain

from flowq.placement.queues import ReadyQueue, Requirements
from flowq.placement.slots import Availability, SlotState

_ANY = ""
"""Work without a model is warm on every slot, so every slot is filed under this name."""
_NONE = "\0"


class _ModelIndex(dict[str, dict[SlotState, None]]):
    """Slots by model, in the order in which they were filed."""

    def file(self, slot: SlotState) -> None:
        for model in (_ANY, *(slot.models or (_NONE,))):
            self.setdefault(model, {})[slot] = None

    def unfile(self, slot: SlotState) -> None:
        for model in (_ANY, *(slot.models or (_NONE,))):
            del self[model][slot]
            if not self[model]:
                del self[model]


class Pool:
    """The slots that can take work with the same requirements."""

    def __init__(self) -> None:
        self.size = 0
        self.by_model = _ModelIndex()
        self.free_by_model = (_ModelIndex(), _ModelIndex())

    def holders(self, model: str = _ANY) -> Collection[SlotState]:
        return self.by_model.get(model, ())

    def free(self, how: Availability, model: str = _ANY) -> Collection[SlotState]:
        return self.free_by_model[how].get(model, ())

    def has_free(self, model: str = _ANY) -> bool:
        return model in self.free_by_model[0] or model in self.free_by_model[1]

    def all_free(self, model: str = _ANY) -> Iterator[SlotState]:
        """The longest idle first."""
        return chain(self.free(Availability.IDLE, model), self.free(Availability.ENDING, model))

    def empty(self) -> Collection[SlotState]:
        """The idle slots that hold no model."""
        return self.free(Availability.IDLE, _NONE)

    def add(self, slot: SlotState) -> None:
        self.size += 1
        self.by_model.file(slot)
        if slot.free is not None:
            self.free_by_model[slot.free].file(slot)

    def remove(self, slot: SlotState) -> None:
        self.size -= 1
        self.by_model.unfile(slot)
        self.move(slot, None)

    def move(self, slot: SlotState, free: Availability | None) -> None:
        if slot.free is not None:
            self.free_by_model[slot.free].unfile(slot)
        if free is not None:
            self.free_by_model[free].file(slot)


class Pools(dict[Requirements, Pool]):
    """A pool is made when it is first asked for. While a slot is open, change it only through these methods."""

    def __init__(self) -> None:
        self._of: dict[SlotState, list[Pool]] = {}
        self.free = 0
        """How many slots want a task."""

    def __missing__(self, requirements: Requirements) -> Pool:
        pool = self[requirements] = Pool()
        for slot, pools in self._of.items():
            if slot.can(requirements):
                pool.add(slot)
                pools.append(pool)
        return pool

    def with_free_holder(self, queues: Iterable[ReadyQueue]) -> list[ReadyQueue]:
        """The queues whose model a free slot holds. Most share one `Requirements`, which is slow to hash."""
        found, requirements = [], None
        for queue in queues:
            if queue.requirements is not requirements:
                idle, ending = self[requirements := queue.requirements].free_by_model
            if queue.model in idle or queue.model in ending:
                found.append(queue)
        return found

    def add(self, slot: SlotState) -> None:
        self._of[slot] = [pool for requirements, pool in self.items() if slot.can(requirements)]
        for pool in self._of[slot]:
            pool.add(slot)

    def remove(self, slot: SlotState) -> None:
        self.set_free(slot, None)
        for pool in self._of.pop(slot):
            pool.remove(slot)

    def set_free(self, slot: SlotState, free: Availability | None) -> None:
        if slot in self._of and free is not slot.free:
            for pool in self._of[slot]:
                pool.move(slot, free)
            self.free += (free is not None) - (slot.free is not None)
            slot.free = free

    def set_models(self, slot: SlotState, models: tuple[str, ...]) -> None:
        pools = self._of.get(slot, ())
        for pool in pools:
            pool.remove(slot)
        slot.models = models
        for pool in pools:
            pool.add(slot)

    def keep(self, wanted: Iterable[Requirements]) -> None:
        """Forget the other pools, since each one makes every change of a slot cost more."""
        if dropped := {self.pop(requirements) for requirements in self.keys() - wanted}:
            for pools in self._of.values():
                pools[:] = [pool for pool in pools if pool not in dropped]
