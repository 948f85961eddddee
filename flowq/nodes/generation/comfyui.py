"""Reads a ComfyUI workflow file, and finds the inputs of its graph that a generator's settings belong in."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

from flowq.protocol.errors import FlowqError, suggestion

Graph: TypeAlias = dict[str, dict[str, Any]]
Place: TypeAlias = tuple[str, str]
"""A node's id and the name of one of its inputs."""

SETTINGS = (
    "prompt", "negative_prompt", "seed", "width", "height", "steps", "guidance", "scheduler", "image", "strength",
)  # fmt: skip

_TEXTS = ("text", "text_g", "text_l", "clip_l", "clip_g", "t5xxl", "prompt")
_PRIMITIVES = ("value", "string", "text", "seed", "int", "float")
_CHECKPOINTS = ("ckpt_name", "unet_name")
_SIDES = ("positive", "negative")
_EXPLICIT = 'Name it in the file: {"graph": {...}, "bindings": {"prompt": "6.text"}}.'


def read_workflow(path: Path) -> dict[str, Any]:
    """`id` (its checkpoint), `name`, `graph`, `bindings` (places by setting) and `output` (the node with the image)."""
    try:
        document = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise FlowqError(f"{path} cannot be read as a ComfyUI workflow: {error}. Give a JSON file.") from None
    try:
        graph, explicit = _unwrapped(document)
        output = _output(graph, explicit.pop("output", None))
        used = {node_id: graph[node_id] for node_id in _upstream(graph, output)}
        bindings = _followed(used) | {name: _places(graph, name, given) for name, given in explicit.items()}
        if not bindings["prompt"] and not bindings["image"]:
            raise FlowqError(f"its samplers lead back to no prompt, or to several different ones. {_EXPLICIT}")
    except FlowqError as error:
        raise FlowqError(f"The ComfyUI workflow {path}: {error}") from None
    # The farthest from the output, which is the base model where there is a refiner too.
    checkpoints = [graph[node]["inputs"][name] for node, name in _inputs(used, used, *_CHECKPOINTS)]
    return {
        "id": str(checkpoints[-1]) if checkpoints else path.name,
        "name": path.name,
        "graph": graph,
        "bindings": {name: [list(place) for place in places] for name, places in bindings.items() if places},
        "output": output,
    }


def _unwrapped(document: Any) -> tuple[Graph, dict[str, Any]]:
    outer = document if isinstance(document, dict) else {}
    wrapper = next((name for name in ("graph", "prompt") if isinstance(outer.get(name), dict)), None)
    graph = outer[wrapper] if wrapper and "class_type" not in outer[wrapper] else outer
    if isinstance(graph.get("nodes"), list):
        raise FlowqError(
            "it is in the editor's format, which ComfyUI's API does not run. "
            "Open it in ComfyUI, choose Export (API) in the Workflow or File menu, and give that file."
        )
    for node_id, node in graph.items():
        if not (isinstance(node, dict) and "class_type" in node and isinstance(node.get("inputs"), dict)):
            raise FlowqError(
                f'"{node_id}" is not a node with a class_type and inputs. '
                "Export it again with Export (API), from a ComfyUI that has all of its custom nodes."
            )
    explicit = outer.get("bindings", {}) if graph is not outer else {}
    if not graph or not isinstance(explicit, dict):
        raise FlowqError("it is not a graph of nodes. Save one from ComfyUI with Export (API).")
    return graph, dict(explicit)


def _source(graph: Graph, value: object) -> str | None:
    match value:
        case [str(node_id), int()] if node_id in graph:
            return node_id
    return None


def _upstream(graph: Graph, start: str) -> list[str]:
    """The node and all that feed it, nearest first."""
    found = [start]
    for node_id in found:
        for value in graph[node_id]["inputs"].values():
            if (source := _source(graph, value)) and source not in found:
                found.append(source)
    return found


def _output(graph: Graph, chosen: object) -> str:
    if chosen is not None:
        if str(chosen) not in graph:
            raise FlowqError(f'the binding "output" names the node "{chosen}", which it does not have.')
        return str(chosen)
    savers = [node_id for node_id, node in graph.items() if {"images", "filename_prefix"} <= node["inputs"].keys()]
    savers = savers or [node_id for node_id, node in graph.items() if node["class_type"] == "PreviewImage"]
    if not savers:
        raise FlowqError("it saves no image. Add a Save Image node.")
    # Where drafts are saved too, the finished image has the most work behind it.
    return max(savers, key=lambda node_id: len(_upstream(graph, node_id)))


def _place(graph: Graph, node_id: str, name: str) -> Place | None:
    """Where an input's value is written: in the input itself, or in the primitive node that it is linked to."""
    value = graph[node_id]["inputs"].get(name)
    if not (source := _source(graph, value)):
        return (node_id, name) if isinstance(value, str | int | float) else None
    inputs = graph[source]["inputs"]
    only = next(iter(inputs)) if len(inputs) == 1 else None
    return (source, only) if only in _PRIMITIVES and isinstance(inputs[only], str | int | float) else None


def _inputs(graph: Graph, nodes: Iterable[str], *names: str) -> list[Place]:
    return list(dict.fromkeys(place for node in nodes for name in names if (place := _place(graph, node, name))))


def _texts(graph: Graph, link: object, seen: set[tuple[str, int]]) -> Iterator[Place]:
    """The texts that a conditioning is made from."""
    if not (node_id := _source(graph, link)) or not isinstance(link, list) or (node_id, link[1]) in seen:
        return
    seen.add((node_id, link[1]))
    inputs = graph[node_id]["inputs"]
    if graph[node_id]["class_type"] == "ConditioningZeroOut":
        return
    if all(side in inputs for side in _SIDES):  # ControlNet and its like pass both sides through, in this order.
        yield from _texts(graph, inputs[_SIDES[link[1] == 1]], seen)
        return
    yield from (place for name in _TEXTS if (place := _place(graph, node_id, name)))
    for name, value in inputs.items():
        if name.startswith("conditioning"):
            yield from _texts(graph, value, seen)


def _followed(graph: Graph) -> dict[str, list[Place]]:
    """`graph` is ordered from the output backwards."""

    def texts(*names: str) -> list[Place]:
        guided = [node["inputs"] for node in graph.values() if "model" in node["inputs"]]
        found = [place for inputs in guided for name in names for place in _texts(graph, inputs.get(name), set())]
        return list(dict.fromkeys(found))

    def like_first_pass(places: list[Place]) -> list[Place]:
        """A later pass with a value of its own, as in a high-resolution fix, keeps it."""
        values = [graph[node]["inputs"][name] for node, name in places]
        return [place for place, value in zip(places, values, strict=True) if value == values[-1]]

    prompts = texts("positive", "conditioning")
    latents = [node_id for node_id, node in graph.items() if str(node["class_type"]).startswith("Empty")]
    loaders = [node_id for node_id, node in graph.items() if node["class_type"] == "LoadImage"]
    distilled = _inputs(graph, graph, "guidance")
    return {
        # Different texts on one side, as in regional prompting, leave no way to tell which one is meant.
        "prompt": _one_text(graph, prompts),
        "negative_prompt": _one_text(graph, [p for p in texts("negative") if p not in prompts]),
        "seed": _inputs(graph, graph, "seed", "noise_seed"),
        "width": _inputs(graph, latents, "width"),
        "height": _inputs(graph, latents, "height"),
        "steps": like_first_pass(_inputs(graph, graph, "steps")),
        "guidance": like_first_pass(distilled or _inputs(graph, graph, "cfg")),
        "scheduler": like_first_pass(_inputs(graph, graph, "sampler_name")),
        "image": _inputs(graph, loaders, "image") if len(loaders) == 1 else [],
        "strength": [] if latents else _inputs(graph, graph, "denoise")[-1:],
    }


def _one_text(graph: Graph, places: list[Place]) -> list[Place]:
    by_node: dict[str, set[str]] = {}
    for node, name in places:
        by_node.setdefault(node, set()).add(str(graph[node]["inputs"][name]))
    return places if not by_node or set.intersection(*by_node.values()) else []


def _places(graph: Graph, setting: str, given: object) -> list[Place]:
    if setting not in SETTINGS:
        known = (*SETTINGS, "output")
        raise FlowqError(f'"{setting}" cannot be bound (these can: {", ".join(known)}).{suggestion(setting, known)}')
    places = []
    for entry in given if isinstance(given, list) else [given]:
        node_id, _, name = str(entry).partition(".")
        if name not in graph.get(node_id, {}).get("inputs", {}):
            raise FlowqError(
                f'the binding "{setting}" names "{entry}", but no node has that input. Write NODE_ID.INPUT.'
            )
        places.append((node_id, name))
    return places
