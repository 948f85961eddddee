"""A graph in ComfyUI's API format, and the ways to walk it."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

Node: TypeAlias = dict[str, Any]
"""Its `class_type`, its `inputs` (each a value or a link), and perhaps `_meta` with its title."""
Graph: TypeAlias = dict[str, Node]

_PRIMITIVE_INPUTS = ("value", "string", "text", "prompt", "seed", "noise_seed", "int", "float", "number", "boolean")
_EDITORS_OWN = ("control_after_generate", "upload")


class Place(NamedTuple):
    """One input of one node."""

    node: str
    input: str

    def __str__(self) -> str:
        return f"{self.node}.{self.input}"


class Link(NamedTuple):
    """One output of one node."""

    node: str
    output: int


class Target(NamedTuple):
    """Where a setting belongs."""

    places: tuple[Place, ...] = ()
    """The inputs that use it, those of the first passes first."""
    doubt: str = ""
    """Why it cannot be written, as the end of a sentence. `places` can then still be read."""
    candidates: tuple[Place, ...] = ()
    """What the user might set instead."""


def as_link(value: object) -> Link | None:
    if type(value) is list and len(value) == 2 and type(value[0]) is str and type(value[1]) is int:
        return Link(*value)
    return None


def inputs_of(graph: Graph, node: str) -> dict[str, Any]:
    inputs: dict[str, Any] = graph[node]["inputs"]
    return inputs


def class_of(graph: Graph, node: str) -> str:
    return str(graph[node]["class_type"])


def title_of(graph: Graph, node: str) -> str:
    meta = graph[node].get("_meta")
    return str(meta["title"]) if isinstance(meta, dict) and "title" in meta else class_of(graph, node)


def label(graph: Graph, node: str) -> str:
    return f"{node} ({title_of(graph, node):.40})"


def get(graph: Graph, place: Place) -> Any:
    """An input that holds an object, as a row of rgthree's LoRA loader does, has its fields as `lora_1.strength`."""
    inputs = inputs_of(graph, place.node)
    if place.input in inputs:
        return inputs[place.input]
    outer, _, field = place.input.rpartition(".")
    return inputs[outer].get(field) if isinstance(inputs.get(outer), dict) else None


def changed(graph: Graph, values: Mapping[Place, Any]) -> Graph:
    """A graph with these values, which shares the other nodes with the given one."""
    result = dict(graph)
    for (node, name), value in values.items():
        inputs = inputs_of(result, node)
        outer, _, field = name.rpartition(".")
        if name not in inputs and isinstance(inputs.get(outer), dict):
            name, value = outer, inputs[outer] | {field: value}
        result[node] = result[node] | {"inputs": inputs | {name: value}}
    return result


def link_at(graph: Graph, place: Place) -> Link | None:
    link = as_link(get(graph, place))
    return link if link and link.node in graph else None


def links_of(graph: Graph, node: str) -> Iterator[tuple[str, Link]]:
    for name, value in inputs_of(graph, node).items():
        if (link := as_link(value)) and link.node in graph:
            yield name, link


def consumers(graph: Graph, node: str) -> Iterator[tuple[Place, int]]:
    """Each input that the node feeds, and the output that does it."""
    for other in graph:
        yield from ((Place(other, name), link.output) for name, link in links_of(graph, other) if link.node == node)


def upstream(graph: Graph, *starts: str, through: re.Pattern[str] | None = None) -> list[str]:
    """These nodes and all that feed them, nearest first. With `through`, only by way of inputs with such names."""
    found, seen = list(starts), set(starts)
    for node in found:
        for name, link in links_of(graph, node):
            if link.node not in seen and (through is None or through.fullmatch(name)):
                seen.add(link.node)
                found.append(link.node)
    return found


def pruned(graph: Graph, outputs: Iterable[str]) -> Graph:
    needed = set(upstream(graph, *outputs))
    return {node: content for node, content in graph.items() if node in needed}


def places_named(graph: Graph, nodes: Iterable[str], names: Collection[str]) -> list[Place]:
    return [Place(node, name) for node in nodes for name in inputs_of(graph, node) if name in names]


def values_of(graph: Graph, node: str) -> tuple[Place, ...]:
    """Its inputs that are not wired."""
    inputs = inputs_of(graph, node)
    return tuple(Place(node, name) for name in inputs if not as_link(inputs[name]) and name not in _EDITORS_OWN)


def chain(graph: Graph, place: Place, names: Collection[str] = ()) -> list[Place]:
    """The inputs through which a value comes unchanged, from this one back to where it is written or computed.

    It passes through primitives, and through a node that gathers settings, if that has one input of these `names`.
    """
    found = [place]
    while link := link_at(graph, found[-1]):
        inputs = [name for name in inputs_of(graph, link.node) if name not in _EDITORS_OWN]
        if not (len(inputs) == 1 and _is_primitive(graph, link.node, inputs[0])):
            inputs = [name for name in inputs if name in names]
        if len(inputs) != 1 or (source := Place(link.node, inputs[0])) in found:
            break
        found.append(source)
    return found


def _is_primitive(graph: Graph, node: str, name: str) -> bool:
    """A node whose one input is wired may well compute something from it."""
    passes_on = not as_link(get(graph, Place(node, name))) or class_of(graph, node).startswith("Primitive")
    return name.lower() in _PRIMITIVE_INPUTS and passes_on


def value_at(graph: Graph, place: Place, names: Collection[str] = ()) -> Any:
    """None if the graph computes it."""
    value = get(graph, chain(graph, place, names)[-1])
    return None if as_link(value) else value


def number_at(graph: Graph, place: Place, names: Collection[str] = ()) -> float | None:
    value = value_at(graph, place, names)
    if isinstance(value, str) and re.fullmatch(r"-?\d{1,20}(\.\d{1,20})?", value):  # ComfyUI takes "20" for 20.
        return float(value) if "." in value else int(value)
    return value if type(value) in (int, float) and abs(value) <= 2**64 else None
