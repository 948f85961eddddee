"""Where a pipeline's weights go, and whether it decodes in tiles. This is arithmetic alone, and needs no torch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from flowq_worker.models.faults import DoesNotFit

GB = 2**30
TILE = 512
"""The longest side of a tile, in pixels."""

LEVELS = {
    "none": "on the card",
    "spread": "spread over the cards",
    "model": "model offload",
    "group": "group offload",
}
"""From the quickest to the one that needs least of a card."""

_BASE_WORK = GB // 2
_DENOISING_VALUES, _DECODING_VALUES = 512, 1024
"""For each pixel. At 1024x1024 in half precision they give 1 GB and 2 GB.

They are guesses, and err on the low side: an OOM corrects one that is too low, and nothing one that is too high.
"""
_GROUP = GB // 2
"""What group offload has of the weights on the card at a time."""
_HOST_SHARE = 0.95


class Plan(NamedTuple):
    """One of `LEVELS`, and whether the VAE works in tiles."""

    offload: str = "none"
    tiled: bool = False

    def __str__(self) -> str:
        return LEVELS[self.offload] + ", decoding in tiles" * self.tiled


@dataclass(frozen=True)
class MemoryNeeds:
    """The memory that one loaded pipeline needs, in bytes."""

    name: str
    moving: Mapping[str, int]
    """The components that can be offloaded."""
    staying: int = 0
    """The VAE and any ControlNet, which are counted as being on the card in every plan."""
    value_bytes: int = 2
    decoder_value_bytes: int = 2
    can_tile: bool = True

    @property
    def total(self) -> int:
        return sum(self.moving.values()) + self.staying

    def weights(self, offload: str) -> int:
        """The most that is on the card at once."""
        largest = max(self.moving.values(), default=0)
        return {"model": largest + self.staying, "group": min(largest, _GROUP) + self.staying}.get(offload, self.total)

    def denoising(self, pixels: int) -> int:
        return _BASE_WORK + _DENOISING_VALUES * self.value_bytes * pixels

    def decoding(self, pixels: int, tiled: bool) -> int:
        return _BASE_WORK + _DECODING_VALUES * self.decoder_value_bytes * (min(pixels, TILE**2) if tiled else pixels)


@dataclass(frozen=True)
class FreeMemory:
    """The memory that a pipeline may use, in bytes."""

    cards: Sequence[float]
    """What is free on each of the slot's cards, counting as free what the pipeline itself has there."""
    host: float
    """All of the host's memory, which must hold whatever is offloaded."""

    def free(self, offload: str) -> float:
        return sum(self.cards) if offload == "spread" else self.cards[0]


def possible_levels(needs: MemoryNeeds, room: FreeMemory, offload: str) -> list[str]:
    """Those that the `offload` setting allows, and at which the weights alone fit."""
    wanted = {"auto": list(LEVELS), "none": ["none", "spread"]}.get(offload, [offload])
    return [
        level
        for level in wanted
        if needs.weights(level) < room.free(level)
        and (level != "spread" or len(room.cards) > 1)
        and (level in ("none", "spread") or needs.total <= _HOST_SHARE * room.host)
    ]


def choose_plan(
    needs: MemoryNeeds, room: FreeMemory, pixels: int, offload: str = "auto", least: Plan | None = None
) -> Plan:
    """The quickest plan for one image that should fit, or else the last that might. None is quicker than `least`."""
    least, order = least or Plan(), list(LEVELS)
    levels = [each for each in possible_levels(needs, room, offload) if order.index(each) >= order.index(least.offload)]
    if not levels:
        raise DoesNotFit(f'The model "{needs.name}" does not fit: {shortage(needs, room, offload)}')

    def spare(level: str, weights: int) -> float:
        return (room.free(level) - weights) / (len(room.cards) if level == "spread" else 1)

    level = next((each for each in levels if needs.denoising(pixels) <= spare(each, needs.weights(each))), levels[-1])
    beside_decoder = needs.total if level in ("none", "spread") else needs.staying
    lacks_room = pixels > TILE**2 and needs.decoding(pixels, False) > spare(level, beside_decoder)
    return Plan(level, needs.can_tile and (least.tiled or lacks_room))


def next_plan(failed: Plan, needs: MemoryNeeds, room: FreeMemory, offload: str, in_vae: bool) -> Plan | None:
    """What to try after running out of memory. Tiles change pixels, so they are only for the VAE's own lack."""
    if in_vae and needs.can_tile and not failed.tiled:
        return failed._replace(tiled=True)
    order = list(LEVELS)
    later = [each for each in possible_levels(needs, room, offload) if order.index(each) > order.index(failed.offload)]
    return failed._replace(offload=later[0]) if later else None


def shortage(needs: MemoryNeeds, room: FreeMemory, offload: str) -> str:
    """The end of an error message: the size of the weights, the free memory, and what the user can do."""
    sizes = f"its weights take {gb(needs.total)}"
    if (free := sum(room.cards)) < float("inf"):
        sizes += f", and the card has {gb(free)} free"
    options = ["--quantize", "a GGUF --component", "--gpus-per-slot", "a larger card"]
    if needs.total > _HOST_SHARE * room.host:
        sizes += f". The host's {gb(room.host)} are too few to offload them"
    elif offload not in ("auto", "group"):
        options.insert(0, f"--offload auto in place of {offload}")
    return f"{sizes}. Use {', '.join(options[:-1])} or {options[-1]}."


def gb(size: float) -> str:
    return f"{size / GB:.1f} GB" if size >= GB / 10 else f"{size / 2**20:.1f} MB"
