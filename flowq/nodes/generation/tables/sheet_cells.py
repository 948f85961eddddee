"""An image's place on a contact sheet, and its labels there."""

import functools
import math
from typing import TypeAlias

from flowq.nodes.generation.metadata import short_name
from flowq.nodes.generation.tables.files import as_written
from flowq.protocol.values import Values, is_reference

Tick: TypeAlias = tuple[int, int, str]
"""Where an image is along one axis of a sheet: its index, the axis's length, and its label."""


def tick_of(axis: Values, index: int) -> Tick:
    name = axis["name"]
    text = "x".join(map(_shown, axis["values"][index].values()))
    text = short_name(text) if name == "lora" else text
    return index, len(axis["values"]), f"{name.removeprefix('pipeline.').replace('_', ' ')} {text or 'none'}"


def _shown(value: object) -> str:
    if is_reference(value, "image"):
        return short_name(as_written(value))
    return f"{value:g}" if isinstance(value, float) else str(value)


def cell_of(position: int, subject: str, ticks: list[Tick], down: int) -> Values:
    """The first `down` axes run down the page, within each prompt, and the others across."""
    side, top = ticks[:down], ticks[down:]
    return {
        "row": position * math.prod(length for _, length, _ in side) + _place(side),
        "column": _place(top),
        "row_label": "\n".join([*(label for *_, label in side), subject]),
        "column_label": ", ".join(label for *_, label in top),
    }


def _place(ticks: list[Tick]) -> int:
    return functools.reduce(lambda place, tick: place * tick[1] + tick[0], ticks, 0)
