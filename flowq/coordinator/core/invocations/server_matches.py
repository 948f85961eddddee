"""Which servers have what an item needs.

Servers that have the same share one inventory, named by its content. An item waits in the queue for the set of
inventories that meet its needs, so ten thousand LoRAs that every server has make one queue, and not ten thousand.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from flowq.placement.queues import ServerRequirement
from flowq.protocol.servers import MOST_NAMED, Inventory, Need

_REMEMBERED = 50_000


class Wants(NamedTuple):
    """What an invocation needs of a server."""

    engine: str
    things: frozenset[Need]


class ServerMatch(NamedTuple):
    requirement: ServerRequirement
    missing: tuple[Need, ...]
    """If no server has it all: what none has, or else what any lacks."""
    scattered: bool
    """Each of those is on some server."""


class ServerMatches:
    """For one run, the inventories that meet each set of needs."""

    def __init__(self) -> None:
        self.is_used = False
        """Some invocation of the run has needed a server."""
        self.inventories: Mapping[str, Inventory] = {}
        self.lacked: dict[str, dict[Need, None]] = {}
        """By inventory, the first few things that this run wants and it lacks."""
        self._matches: dict[Wants, ServerMatch] = {}
        self._shared: dict[Wants, Wants] = {}
        self._met: set[Wants] = set()

    def update(self, inventories: Mapping[str, Inventory]) -> None:
        self.inventories, self.lacked, self._matches = inventories, {}, {}

    def shared(self, engine: str, things: Iterable[Need]) -> Wants:
        """One object for all the invocations that need the same."""
        if len(self._shared) > _REMEMBERED:
            self._shared, self._matches = {}, {}
            self._met.clear()
        self.is_used, wants = True, Wants(engine, frozenset(things))
        return self._shared.setdefault(wants, wants)

    def __getitem__(self, wants: Wants) -> ServerMatch:
        if (match := self._matches.get(wants)) is None:
            match = self._matches[wants] = self._match(wants)
        return match

    def rules_out(self, server: ServerRequirement, vram_gb: float) -> bool:
        """There are servers with that much, and each lacks something. Waiting for them would be waiting for ever."""
        large = {name for name, inventory in self.inventories.items() if inventory.vram_gb >= vram_gb}
        return bool(large) and large.isdisjoint(server.inventories)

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
