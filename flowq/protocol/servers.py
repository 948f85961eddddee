"""What is known of a server that a slot uses, such as ComfyUI: whether it answers, and what it has."""

import hashlib
import zlib
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from flowq.protocol.values import pack, unpack

MOST_NAMED = 5


class Need(NamedTuple):
    """Something that a server must have for an item. Users read both fields."""

    kind: str
    """Such as "node", "checkpoint" or "LoRA"."""
    name: str


class Inventory(NamedTuple):
    """What a server has."""

    has: Mapping[str, Collection[str]]
    """The names, by kind. Of a kind that is left out, it is taken to have everything."""
    vram_gb: float = 0.0
    refused: frozenset[Need] = frozenset()
    """What it has lately said that it lacks, whatever `has` says. The slot fills in this and the next."""
    engine: str = ""

    def lacks(self, need: Need) -> bool:
        return need in self.refused or (need.kind in self.has and need.name not in self.has[need.kind])

    def lists(self, need: Need) -> bool:
        """It is known to be there, and not just taken to be."""
        return need.kind in self.has and not self.lacks(need)


class ServerStatus(NamedTuple):
    """What a heartbeat says about one server."""

    engine: str
    away: str = ""
    """Why it cannot be used, if it cannot."""
    inventory: str = ""
    """Names the last one that was read. The content travels apart, and only when it changes."""
    read_at: float = 0.0
    """When the reading of it began, in seconds since 1970 by the slot's clock."""
    incidents: int = 0
    """How often it has been found away or lacking. With this, a heartbeat can be told to be older than a signal."""


def encode_inventory(inventory: Inventory) -> tuple[str, bytes]:
    """Its name, which is the same for servers that have the same, and its content."""
    has = {kind: sorted(set(inventory.has[kind])) for kind in sorted(inventory.has)}
    packed = pack([has, float(inventory.vram_gb), sorted(inventory.refused), inventory.engine])
    return f"inventory-{hashlib.sha256(packed).hexdigest()[:16]}", zlib.compress(packed)


def decode_inventory(content: bytes) -> Inventory:
    """Raises ValueError or TypeError for what is not one."""
    try:
        has, vram_gb, refused, engine = unpack(zlib.decompress(content))
    except zlib.error as error:
        raise ValueError(str(error)) from None
    names = {kind: frozenset(listed) for kind, listed in dict(has).items()}
    return Inventory(names, float(vram_gb), frozenset(Need(*need) for need in refused), engine)


def in_words(needs: Iterable[Need]) -> str:
    """As in: the checkpoint "a" and the LoRA "b"."""
    named = [f'the {kind} "{name:.200}"' for kind, name in needs]
    if len(named) > MOST_NAMED:
        named[MOST_NAMED:] = ["others"]
    return " and ".join(filter(None, (", ".join(named[:-1]), *named[-1:])))
