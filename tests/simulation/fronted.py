"""The servers that slots front, an engine that uses them, and what a slot's monitor makes of one."""

from flowq.protocol.servers import Inventory, Need, ServerStatus, encode_inventory
from flowq.protocol.signals import FailureSignal, ServerSignal
from flowq.sdk.engines.plugin import EnginePlugin
from flowq.sdk.engines.servers import ServerNeeds

ENGINE = "served"
OUT_OF_MEMORY = "The server ran out of memory."
CHECKPOINTS = [Need("checkpoint", f"checkpoint-{number}") for number in range(3)]
LORAS = [Need("LoRA", f"lora-{number}") for number in range(2)]
STYLE = Need("style", "ink")
"""No inventory lists it, and no engine foresees that an item needs it."""
THINGS = [*CHECKPOINTS, *LORAS, STYLE]

_LARGE = 48
_READING_SECONDS, REFUSAL_SECONDS = 1.0, 5.0


def kills_servers(number):
    return number % 11 == 4


def is_large(number):
    return number % 5 == 2


def foreseen(number):
    return CHECKPOINTS[number % 3], LORAS[number % 2]


class Plugin(EnginePlugin):
    name = ENGINE

    def needs(self, inputs):
        checkpoint, lora = foreseen(inputs["number"])
        return ServerNeeds(frozenset({checkpoint, lora}), checkpoint.name, (lora.name,))


class Server:
    """It outlives its slot's restarts. Only the first has everything, and the largest card."""

    def __init__(self, world, number):
        self._world, self.name = world, f"server-{number}"
        self.vram_gb = 16 if number else _LARGE
        self.away_until = 0
        self.missing_until = dict.fromkeys([CHECKPOINTS[number % 3], *THINGS[number + 2 :: 3]] * bool(number), 1e9)

    @property
    def is_away(self):
        return self._world.now < self.away_until

    def lacks(self, need):
        return self._world.now < self.missing_until.get(need, 0)

    def inventory(self):
        has = {
            things[0].kind: [each.name for each in things if not self.lacks(each)] for things in (CHECKPOINTS, LORAS)
        }
        return Inventory(has, self.vram_gb, engine=ENGINE)


class Monitor:
    """One start of a slot's view of its server, which lags."""

    def __init__(self, world, server):
        self._world, self._server = world, server
        self.status, self.content = ServerStatus(ENGINE), b""
        self._inventory, self._refused = None, {}

    def look(self):
        world = self._world
        if self._server.is_away:
            self._set_away()
        elif self.status.away or world.wall > self.status.read_at + _READING_SECONDS:
            self._inventory = self._server.inventory()
            self._refused = {need: until for need, until in self._refused.items() if world.now < until}
            self._announce(away="", read_at=world.wall)

    def _set_away(self):
        if not self.status.away:
            self.status = self.status._replace(away="It does not answer.", incidents=self.status.incidents + 1)

    def _announce(self, **changes):
        name, self.content = encode_inventory(self._inventory._replace(refused=frozenset(self._refused)))
        self.status = self.status._replace(inventory=name, **changes)

    def obstacle(self, number, place):
        """The signal for an item that the server does not draw, if it does not."""
        world, server = self._world, self._server

        def signal(involvement="", lacks=()):
            return ServerSignal(*place, ENGINE, self.status.incidents, self.status.away, involvement, list(lacks))

        if self.status.away:
            return signal()
        if server.is_away:
            self._set_away()
            return signal("sent")
        if lacks := list(filter(server.lacks, [*foreseen(number), *[STYLE] * (number % 7 == 6)])):
            if self._inventory and set(lacks) - self._refused.keys():
                self._refused |= dict.fromkeys(lacks, world.now + REFUSAL_SECONDS)
                self._announce(incidents=self.status.incidents + 1)
            return signal(lacks=lacks)
        if kills_servers(number) or world.strikes("server dies under an item"):
            server.away_until = world.now + world.dice.uniform(0, 1)
            self._set_away()
            return signal("running")
        if is_large(number) and server.vram_gb < _LARGE:
            return FailureSignal(*place, "memory", False, OUT_OF_MEMORY, "")
        return None
