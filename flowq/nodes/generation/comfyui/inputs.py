"""Engine inputs: from `NODE.INPUT` to a place in the graph, and from what was typed to a value of that input's type."""

import json
import math
import re
import shlex
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from flowq.nodes.generation.comfyui.graph import (
    Graph,
    Place,
    as_link,
    class_of,
    get,
    inputs_of,
    label,
    title_of,
    value_at,
)
from flowq.nodes.generation.comfyui.planning.loaders import file_input
from flowq.protocol.errors import FlowqError, suggestion

TEXTS = ("prompt", "negative_prompt")
IMAGES = ("image", "mask", "control")
SETTINGS = (*TEXTS, "seed", "width", "height", "steps", "guidance", "scheduler", "strength", *IMAGES)
"""An engine input whose value is one of these in braces takes that setting."""
TEXT_FIELD = re.compile(r"\{(prompt|negative_prompt)\}")

_WHOLE = re.compile(r"(.*_)?(seed|steps?|width|height|batch_size|length|amount)|int")
_TEXT = re.compile(r".*(text|prompt|string|_name).*|clip_[gl]|t5xxl|scheduler")
_WIRES = re.compile(r"model|clip|vae|positive|negative|cond.*|latent.*|samples|pixels|images?\d?|mask|guider|sigmas")
_NUMBER = re.compile(r"[+-]?(\d+(?:\.\d*)?|\.\d+)(e[+-]?\d{1,3})?", re.A)
_TRUTHS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


def nodes_called(graph: Graph, name: str) -> list[str]:
    """By id, or else by title, or else by title in any case, or else by class."""
    if (name := name.strip()) in graph:
        return [name]
    return (
        [node for node in graph if title_of(graph, node) == name]
        or [node for node in graph if title_of(graph, node).strip().casefold() == name.casefold()]
        or [node for node in graph if class_of(graph, node) == name]
    )


def _readings(graph: Graph, name: str) -> Iterator[tuple[list[str], str]]:
    """A title and an input may both have points in them."""
    for point in re.finditer(r"\.", name):
        if nodes := nodes_called(graph, name[: point.start()]):
            yield nodes, name[point.end() :].strip()


def is_meant_for(graph: Graph, name: str) -> bool:
    """Whether a column of this name is an engine input, if perhaps a misspelt one, and not a field like `meta.seed`."""
    return any(_readings(graph, name)) or bool(re.fullmatch(r"\d+(:\d+)*\.[A-Za-z_]\w*", name.strip()))


def files_among(graph: Graph, names: Iterable[str]) -> list[str]:
    files = []
    for name in names:
        with suppress(FlowqError):  # The review says what is wrong with it.
            files += [name] if is_file(graph, place_of(graph, name)) else []
    return files


def place_of(graph: Graph, name: str) -> Place:
    readings = list(_readings(graph, name))
    found = [
        Place(node, rest) for nodes, rest in readings for node in nodes if get(graph, Place(node, rest)) is not None
    ]
    if len(found) == 1:
        return found[0]
    if found:
        raise FlowqError(f'"{name:.80}" could be {" or ".join(map(str, found))}. Name the node by its id.')
    if readings:
        (node, *_), rest = readings[0]
        known = [each for each, value in inputs_of(graph, node).items() if not as_link(value) or _is_value(each)]
        hint = suggestion(rest, known) or f" It has: {', '.join(known) or 'only wires'}."
        raise FlowqError(f'"{name:.80}": node {label(graph, node)} has no input "{rest:.60}".{hint}')
    head, _, rest = name.rpartition(".")
    having = [f"{node}.{rest} ({title_of(graph, node):.40})" for node in graph if rest in inputs_of(graph, node)]
    hint = f" It has {', '.join(having[:8])}." if having else " Write NODE.INPUT, with a node's id or title."
    raise FlowqError(f'"{name:.80}": it has no node "{head or name:.60}".{hint}')


def _is_value(name: str) -> bool:
    return not _WIRES.fullmatch(name)


def setting_in(value: object) -> str | None:
    """The setting that this value stands for, as `{seed}` does, or that it holds, as `{prompt}, in ink` does."""
    if not isinstance(value, str) or "{" not in value:
        return None
    if (word := value.strip())[1:-1] in SETTINGS and word[0] + word[-1] == "{}":
        return word[1:-1]
    return found[1] if (found := TEXT_FIELD.search(value)) else None


def is_file(graph: Graph, place: Place) -> bool:
    return file_input(graph, place.node) == place


def typed(graph: Graph, place: Place, value: Any) -> Any:
    """The value as the input takes it, by the type of the one in the file. ComfyUI itself would cut 2.5 down to 2."""
    saved = value_at(graph, place)
    if is_file(graph, place):
        return value
    if saved is None and not _is_value(place.input):
        raise FlowqError(f"{place} is a wire from node {get(graph, place)[0]}, not a value. Set an input of that node.")
    if setting_in(value):
        return value
    text = value if isinstance(value, str) else json.dumps(value, default=str)
    word = text.strip().lower()
    if isinstance(saved, str) or (saved is None and _TEXT.fullmatch(place.input)):
        if isinstance(value, str | int | float):
            return text
        expected = "text"
    elif isinstance(saved, bool):
        if word in _TRUTHS:
            return _TRUTHS[word]
        expected = "true or false"
    elif isinstance(saved, dict | list):
        if type(parsed := _json(text)) is type(saved) and not as_link(parsed):
            return parsed
        expected = f"JSON like {json.dumps(saved):.80}"
    elif _NUMBER.fullmatch(word) and len(word) < 100 and math.isfinite(float(word)):
        number = int(word) if word.lstrip("+-").isdecimal() else float(word)
        if not _is_whole(graph, place, saved):
            return number
        if number == int(number):
            return int(number)
        expected = "a whole number"
    elif saved is None and isinstance(value, str | bool):
        return _TRUTHS[word] if word in ("true", "false") else value
    else:
        expected = "a number"
    raise FlowqError(f"{place} takes {expected}, and is given {text!r:.60}. Correct the value.")


def _is_whole(graph: Graph, place: Place, saved: object) -> bool:
    """An export writes 8.0 as 8, so a whole number in the file does not tell."""
    is_named = _WHOLE.fullmatch(place.input) or re.search(r"Int(eger|Constant)?\b|\bINT", class_of(graph, place.node))
    return bool(is_named) and (not isinstance(saved, float) or saved.is_integer())


def is_fraction(graph: Graph, place: Place) -> bool:
    """Whether it takes any number."""
    return type(saved := value_at(graph, place)) in (int, float) and not _is_whole(graph, place, saved)


def _json(text: str) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def set_flag(place: Place, value: object) -> str:
    """As it would be typed in a shell."""
    return f"--set {shlex.quote(f'{place}={value}')}"


def shown(value: object) -> str:
    """On one short line."""
    if isinstance(value, str):
        return repr(" ".join(value.split())[:40])
    return f"{value:g}" if isinstance(value, float) else json.dumps(value, default=str)[:80]
