"""The servers that slots front: which of them can be used, and which have what an item needs.

Servers that have the same share one inventory, named by its content. An item waits in the queue for the set of
inventories that meet its needs, so ten thousand LoRAs that every server has make one queue, and not ten thousand.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from flowq.placement.queues import ServerRequirement
from flowq.protocol.servers import MOST_NAMED, Inventory, Need, ServerStatus

_REMEMBERED = 50_000
_DOUBTED_BEATS = 5
"""Heartbeats that lag a signal for longer are believed: it was from an earlier start of the slot."""


class Wants(NamedTuple):
    """What an invocation needs of a server."""

    engine: str
    things: frozenset[Need]


class SlotServers:
    """What one slot has said of its servers, in heartbeats and in signals."""

    def __init__(self) -> None:
        self.statuses: dict[str, ServerStatus] = {}
        """By engine, from its latest heartbeat."""
        self._setbacks: dict[str, int] = {}
        self._beats_to_doubt = 0

    def on_heartbeat(self, statuses: Iterable[ServerStatus]) -> None:
        self.statuses = {status.engine: status for status in statuses}
        self._beats_to_doubt -= 1
        if self._beats_to_doubt == 0:
            self._setbacks = {engine: min(number, self._told(engine)) for engine, number in self._setbacks.items()}

    def _told(self, engine: str) -> int:
        return self.statuses[engine].setbacks if engine in self.statuses else 0

    def on_setback(self, engine: str, number: int) -> bool:
        """Returns whether it is news."""
        if is_new := number > self._setbacks.get(engine, 0):
            self._setbacks[engine], self._beats_to_doubt = number, _DOUBTED_BEATS
        return is_new

    def is_usable(self, status: ServerStatus) -> bool:
        """A heartbeat from before a setback would bring the same work straight back to the slot."""
        return not status.away and status.setbacks >= self._setbacks.get(status.engine, 0)

    @property
    def troubles(self) -> dict[str, str]:
        """By engine, why each server that is away cannot be used."""
        return {engine: status.away for engine, status in self.statuses.items() if status.away}


class ServerMatch(NamedTuple):
    requirement: ServerRequirement
    missing: tuple[Need, ...]
    """If no server has it all: what none has, or else what any lacks."""
    scattered: bool
    """Each of those is on some server."""


class ServerMatches:
    """For one run, the inventories that meet each set of needs."""

    def __init__(self) -> None:
        self.inventories: Mapping[str, Inventory] = {}
        self.lacked: dict[str, dict[Need, None]] = {}
        """By inventory, the first few things that this run wants and it lacks."""
        self._matches: dict[Wants, ServerMatch] = {}
        self._shared: dict[Wants, Wants] = {}
        self._met: set[Wants] = set()

    @property
    def is_used(self) -> bool:
        return bool(self._shared)

    def update(self, inventories: Mapping[str, Inventory]) -> None:
        self.inventories, self.lacked, self._matches = inventories, {}, {}

    def shared(self, engine: str, things: Iterable[Need]) -> Wants:
        """One object for all the invocations that need the same."""
        if len(self._shared) > _REMEMBERED:
            self._shared, self._matches = {}, {}
            self._met.clear()
        wants = Wants(engine, frozenset(things))
        return self._shared.setdefault(wants, wants)

    def __getitem__(self, wants: Wants) -> ServerMatch:
        if (match := self._matches.get(wants)) is None:
            match = self._matches[wants] = self._match(wants)
        return match

    def _match(self, wants: Wants) -> ServerMatch:
        lacks: dict[str, set[Need]] = {}
        for name, inventory in self.inventories.items():
            if inventory.engine == wants.engine:
                lacks[name] = set(filter(inventory.lacks, wants.things))
                if lacks[name] and len(noted := self.lacked.setdefault(name, {})) <= MOST_NAMED:
                    noted |= dict.fromkeys(sorted(lacks[name]))
                elif all(map(inventory.lists, wants.things)):
                    self._met.add(wants)
        able = frozenset(name for name, lacked in lacks.items() if not lacked)
        if able or not lacks:
            return ServerMatch(ServerRequirement(wants.engine, able), (), False)
        nowhere = set.intersection(*lacks.values())
        missing = tuple(sorted(nowhere or set.union(*lacks.values())))
        return ServerMatch(ServerRequirement(wants.engine, able, wants in self._met), missing, not nowhere)
