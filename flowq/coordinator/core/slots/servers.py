"""The ComfyUI and language-model servers that slots use: whether each can be used, and what it has."""

from collections.abc import Iterable, Mapping

from flowq.coordinator.core.context import LeaderContext
from flowq.coordinator.core.instructions import Survey
from flowq.placement.slots import ServerState, SlotState
from flowq.protocol.servers import Inventory, ServerStatus

_DOUBTED_BEATS = 5
"""Heartbeats that lag a signal for longer are believed: it was from an earlier start of the slot."""

_UNKNOWN = ServerState(is_usable=False, inventory="", vram_gb=0)


class SlotServers:
    """What one slot has said of its servers, in heartbeats and in signals. It keeps placement's view up to date."""

    def __init__(self, context: LeaderContext, placement: SlotState) -> None:
        self._context, self.placement = context, placement
        self.statuses: dict[str, ServerStatus] = {}
        """By engine, from its latest heartbeat."""
        self._incidents: dict[str, int] = {}
        """By engine, from its latest signal."""
        self._beats_to_doubt = 0

    @property
    def troubles(self) -> dict[str, str]:
        """By engine, why each server that is away cannot be used."""
        return {engine: status.away for engine, status in self.statuses.items() if status.away}

    @property
    def is_known(self) -> bool:
        """Each has told what it has."""
        return all(state.inventory for state in self.placement.servers.values())

    def on_heartbeat(self, statuses: Iterable[ServerStatus]) -> None:
        earlier, self.statuses = self.troubles, {status.engine: status for status in statuses}
        self._beats_to_doubt -= 1
        for engine, status in self.statuses.items():
            if status.away and engine not in earlier:
                self._context.warn(f"Paused until its server is back. {status.away}", slot=self.placement.name)
            elif engine in earlier and not status.away:
                self._context.log("Its server is back.", slot=self.placement.name)
            if self._beats_to_doubt == 0 and self._is_outdated(status):
                self._incidents[engine] = status.incidents

    def on_incident(self, engine: str, number: int) -> bool:
        """A call has found its server away or lacking. Returns whether that is news."""
        if is_new := number > self._incidents.get(engine, 0):
            self._incidents[engine], self._beats_to_doubt = number, _DOUBTED_BEATS
            if self._is_outdated(self.statuses[engine]):
                paused = self.placement.servers[engine]._replace(is_usable=False)
                self._context.scheduler.set_servers(self.placement, {**self.placement.servers, engine: paused})
        return is_new

    def _is_outdated(self, status: ServerStatus) -> bool:
        """A heartbeat from before an incident would bring the same work straight back to the slot."""
        return status.incidents < self._incidents.get(status.engine, 0)

    def tell_placement(self, inventories: Mapping[str, Inventory]) -> None:
        """While a server's new inventory is being fetched, its last one stands."""
        states = {}
        for engine, status in self.statuses.items():
            state, is_usable = (
                self.placement.servers.get(engine, _UNKNOWN),
                not (status.away or self._is_outdated(status)),
            )
            if inventory := inventories.get(status.inventory):
                states[engine] = ServerState(is_usable, status.inventory, inventory.vram_gb)
            else:
                states[engine] = state._replace(is_usable=is_usable and state.is_usable)
        self._context.scheduler.set_servers(self.placement, states)


class ServerRegistry:
    """The slots that use a server, and the inventories that they name."""

    def __init__(self, context: LeaderContext) -> None:
        self._context = context
        self.slots: dict[str, SlotServers] = {}
        self.inventories: Mapping[str, Inventory] = {}
        """By name. It is replaced when it changes."""
        self.unknown: tuple[str, ...] = ()
        """The names of those that have yet to be fetched."""

    def on_heartbeat(self, placement: SlotState, statuses: Iterable[ServerStatus]) -> SlotServers:
        if (servers := self.slots.get(placement.name)) is None:
            servers = self.slots[placement.name] = SlotServers(self._context, placement)
        servers.on_heartbeat(statuses)
        return servers

    def on_survey(self, fetched: Mapping[str, Inventory]) -> None:
        """After its heartbeats."""
        known, slots = {**self.inventories, **fetched}, self.slots.values()
        for slot in slots:
            slot.tell_placement(known)
        used = {state.inventory for slot in slots for state in slot.placement.servers.values()} - {""}
        if used != self.inventories.keys():
            self.inventories = {name: known[name] for name in sorted(used)}
        unknown = {status.inventory for slot in slots for status in slot.statuses.values()} - used - {""}
        if unknown.difference(self.unknown):
            self._context.hasten(Survey)
        self.unknown = tuple(sorted(unknown))
