"""The model that a job stores for a ComfyUI workflow. It is part of the workflow's id and of each cache key.

So it stays as flowq 0.1.0 wrote it, with the `id`, `output` and `bindings` that the simple rules of that release give.
Those rules are here, and must not change. They bind nothing: `planning` does that. But whatever in `bindings` differs
from them is what a wrapper named, and with them `first_release` knows what that release sent.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NotRequired, TypeAlias, TypedDict

from flowq.nodes.generation.comfyui.graph import (
    Graph,
    Place,
    as_link,
    class_of,
    get,
    inputs_of,
    link_at,
    upstream,
)
from flowq.protocol.models import COMFYUI

Named: TypeAlias = Mapping[str, Sequence[Place]]
"""By setting, the places that a wrapper's `bindings` give it."""

_TEXTS = ("text", "text_g", "text_l", "clip_l", "clip_g", "t5xxl", "prompt")
_PRIMITIVES = ("value", "string", "text", "seed", "int", "float")
_SIDES = ("positive", "negative")


class Model(TypedDict):
    """A generator's `model` input for a ComfyUI workflow, once its file has been read."""

    provider: str
    id: str
    name: str
    """Of the file."""
    graph: Graph
    bindings: dict[str, list[list[str]]]
    output: str
    outputs: NotRequired[list[str]]
    """The nodes whose files are kept, unless that is `output` alone."""
    named: NotRequired[dict[str, list[list[str]]]]
    """A wrapper's bindings, where `bindings` does not tell them."""


def as_model(name: str, graph: Graph, named: Named, outputs: list[str], is_chosen: bool) -> Model:
    """`is_chosen` says that the user chose the outputs."""
    output = outputs[0] if is_chosen else _last_saver(graph) or outputs[0]
    used = _used(graph, output)
    checkpoints = [get(graph, place) for place in _inputs(used, used, "ckpt_name", "unet_name")]
    bindings = _followed(used) | dict(named)
    model = Model(
        provider=COMFYUI,
        id=str(checkpoints[-1]) if checkpoints else name,
        name=name,
        graph=graph,
        bindings={setting: [list(place) for place in places] for setting, places in bindings.items() if places},
        output=output,
    )
    if outputs != [output]:
        model["outputs"] = outputs
    return model


def outputs_of(model: Model) -> tuple[str, ...]:
    return tuple(model.get("outputs") or [model["output"]])


def hash_of(model: Model) -> str:
    """The same for two files that draw the same, whatever they are called."""
    parts = model["graph"], model["bindings"], model.get("named"), outputs_of(model)
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def named_in(model: Model) -> Named:
    if "named" in model:
        return _places(model["named"])
    followed, stored = _followed(_used(model["graph"], model["output"])), _places(model["bindings"])
    return {name: stored.get(name, []) for name in followed | stored if stored.get(name, []) != followed.get(name)}


def _places(bindings: dict[str, list[list[str]]]) -> dict[str, list[Place]]:
    return {setting: [Place(*place) for place in places] for setting, places in bindings.items()}


def _used(graph: Graph, output: str) -> Graph:
    return {node: graph[node] for node in upstream(graph, output)}


def _last_saver(graph: Graph) -> str | None:
    savers = [node for node in graph if {"images", "filename_prefix"} <= inputs_of(graph, node).keys()]
    savers = savers or [node for node in graph if class_of(graph, node) == "PreviewImage"]
    return max(savers, key=lambda node: len(upstream(graph, node)), default=None)


def _place(graph: Graph, node: str, name: str) -> Place | None:
    if not (link := link_at(graph, Place(node, name))):
        return Place(node, name) if isinstance(inputs_of(graph, node).get(name), str | int | float) else None
    inputs = inputs_of(graph, link.node)
    only = next(iter(inputs)) if len(inputs) == 1 else ""
    return Place(link.node, only) if only in _PRIMITIVES and isinstance(inputs[only], str | int | float) else None


def _inputs(graph: Graph, nodes: Iterable[str], *names: str) -> list[Place]:
    return list(dict.fromkeys(place for node in nodes for name in names if (place := _place(graph, node, name))))


def _texts(graph: Graph, value: object, seen: set[tuple[str, int]]) -> Iterator[Place]:
    if not (link := as_link(value)) or link.node not in graph or link in seen:
        return
    seen.add(link)
    inputs = inputs_of(graph, link.node)
    if class_of(graph, link.node) == "ConditioningZeroOut":
        return
    if all(side in inputs for side in _SIDES):
        yield from _texts(graph, inputs[_SIDES[link.output == 1]], seen)
        return
    yield from (place for name in _TEXTS if (place := _place(graph, link.node, name)))
    for name, given in inputs.items():
        if name.startswith("conditioning"):
            yield from _texts(graph, given, seen)


def _followed(graph: Graph) -> dict[str, Sequence[Place]]:
    """`graph` is ordered from the output backwards."""

    def texts(*names: str) -> list[Place]:
        guided = [node["inputs"] for node in graph.values() if "model" in node["inputs"]]
        found = [place for inputs in guided for name in names for place in _texts(graph, inputs.get(name), set())]
        return list(dict.fromkeys(found))

    def like_first_pass(places: list[Place]) -> list[Place]:
        return [place for place in places if get(graph, place) == get(graph, places[-1])]

    prompts = texts("positive", "conditioning")
    latents = [node for node in graph if class_of(graph, node).startswith("Empty")]
    loaders = [node for node in graph if class_of(graph, node) == "LoadImage"]
    return {
        "prompt": _one_text(graph, prompts),
        "negative_prompt": _one_text(graph, [place for place in texts("negative") if place not in prompts]),
        "seed": _inputs(graph, graph, "seed", "noise_seed"),
        "width": _inputs(graph, latents, "width"),
        "height": _inputs(graph, latents, "height"),
        "steps": like_first_pass(_inputs(graph, graph, "steps")),
        "guidance": like_first_pass(_inputs(graph, graph, "guidance") or _inputs(graph, graph, "cfg")),
        "scheduler": like_first_pass(_inputs(graph, graph, "sampler_name")),
        "image": _inputs(graph, loaders, "image") if len(loaders) == 1 else [],
        "strength": [] if latents else _inputs(graph, graph, "denoise")[-1:],
    }


def _one_text(graph: Graph, places: list[Place]) -> list[Place]:
    by_node: dict[str, set[str]] = {}
    for place in places:
        by_node.setdefault(place.node, set()).add(str(get(graph, place)))
    return places if not by_node or set.intersection(*by_node.values()) else []
