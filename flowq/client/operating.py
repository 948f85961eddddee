"""The methods of both clients that steer the farm's slots, and read their history and cost."""

import asyncio
from typing import TYPE_CHECKING

from flowq.farm.remote import RemoteFarm
from flowq.protocol.errors import FarmUnavailable
from flowq.protocol.farm import SlotView

if TYPE_CHECKING:
    from flowq.protocol.operating import Costs, Timeline, Unloaded


class Operating:
    _farm: RemoteFarm

    def slots(self) -> list[SlotView]:
        """As `flowq workers` lists them. One whose `state` is "drained" is safe to switch off."""
        if (view := self._farm.view()) is None:
            raise FarmUnavailable("No coordinator is leading, so nobody knows the slots. `flowq doctor` says why.")
        return view.slots

    def drain(self, name: str, *, undo: bool = False) -> list[SlotView]:
        """Give a slot or a host no new work. It returns those slots at once, while they may still be "draining"."""
        return self._farm.operator.drain(name, undo)

    def unload(self, name: str | None = None) -> "list[Unloaded]":
        """Have the idle slots, or those of that name, free their models."""
        return self._farm.operator.unload(name)

    def timeline(self, hours: float = 24) -> "Timeline":
        """What each slot has been doing, and for which job."""
        return self._farm.operator.timeline(hours)

    def costs(self, limit: int = 50) -> "Costs":
        """Of the newest jobs: by job, by model and for 1,000 images."""
        from flowq.protocol.operating import Costs

        return Costs.of(self._farm.jobs(limit))


class AsyncOperating:
    """As Operating."""

    _client: Operating

    async def slots(self) -> list[SlotView]:
        return await asyncio.to_thread(self._client.slots)

    async def drain(self, name: str, *, undo: bool = False) -> list[SlotView]:
        return await asyncio.to_thread(self._client.drain, name, undo=undo)

    async def unload(self, name: str | None = None) -> "list[Unloaded]":
        return await asyncio.to_thread(self._client.unload, name)

    async def timeline(self, hours: float = 24) -> "Timeline":
        return await asyncio.to_thread(self._client.timeline, hours)

    async def costs(self, limit: int = 50) -> "Costs":
        return await asyncio.to_thread(self._client.costs, limit)
