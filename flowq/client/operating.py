"""The methods of a client that steer the farm's slots, and read their history and cost."""

from typing import TYPE_CHECKING

from flowq.farm.remote import RemoteFarm
from flowq.protocol.errors import FarmUnavailable
from flowq.protocol.farm import SlotView

if TYPE_CHECKING:
    from flowq.protocol.operating import Costs, Timeline, Unloaded


class Operating:
    """The part of `Client` that is about the farm's slots."""

    _farm: RemoteFarm

    def slots(self) -> list[SlotView]:
        """Return the farm's slots, as `flowq workers` lists them. One whose `state` is "drained" can be turned off."""
        if (view := self._farm.view()) is None:
            raise FarmUnavailable("No coordinator is leading, so nobody knows the slots. `flowq doctor` says why.")
        return view.slots

    def drain(self, name: str, *, undo: bool = False) -> list[SlotView]:
        """Give the slot, worker or host of that name no new work, or with `undo` let it take work again.

        It returns those slots at once. Each is "draining" until its running work has finished, and then "drained".
        """
        return self._farm.operator.drain(name, undo)

    def unload(self, name: str | None = None) -> "list[Unloaded]":
        """Have idle slots free their models: all of them, or those of one slot, worker or host."""
        return self._farm.operator.unload(name)

    def timeline(self, hours: float = 24) -> "Timeline":
        """Return what each slot has been doing in the last `hours`, and for which job."""
        return self._farm.operator.timeline(hours)

    def costs(self, limit: int = 50) -> "Costs":
        """Return the slot time and cost of the newest `limit` jobs: by job, by model and for 1,000 images."""
        from flowq.protocol.operating import Costs

        return Costs.of(self._farm.jobs(limit))
