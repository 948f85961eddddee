"""Which items flowq 0.1.0 drew or recorded wrongly. Its results for those must not be served from the cache.

An item was right if the graph that it sent then comes to the same as today's, and its record was true.
An item that it drew and that today's rules refuse is still drawn in its way, so that its unfinished jobs go on.
"""

import re
from typing import Any

from flowq.nodes.generation.comfyui.binding.records import output_of
from flowq.nodes.generation.comfyui.binding.refusals import settings_of
from flowq.nodes.generation.comfyui.binding.uploads import FOLDER, Upload, size_in
from flowq.nodes.generation.comfyui.binding.writing import Bound, as_sent, bind
from flowq.nodes.generation.comfyui.graph import (
    Graph,
    Place,
    as_link,
    changed,
    class_of,
    get,
    inputs_of,
    link_at,
    pruned,
    value_at,
)
from flowq.nodes.generation.comfyui.planning.outputs import SHOWN_ONLY
from flowq.nodes.generation.comfyui.planning.plan import SIDES
from flowq.nodes.generation.comfyui.planning.switches import without_switches
from flowq.nodes.generation.comfyui.stored import Model
from flowq.nodes.generation.comfyui.workflow import workflow_of
from flowq.nodes.generation.sizes import size_of
from flowq.protocol.errors import FlowqError
from flowq.protocol.models import COMFYUI
from flowq.protocol.values import Values, pack

_NEWER_INPUTS = ("engine_inputs", "mask", "control", "references")
_SEVERAL_FILES = re.compile(r"Batch|Animated|Video|List", re.I)
_STAND_INS = {"prompt": "\0prompt", "negative_prompt": "\0negative", "seed": 1_234_567}
_ASSUMED = {"steps": 30, "guidance": 7.5}
"""What it recorded where it had found no place."""
_MOST_KEPT = 1024


def cached_as(inputs: Values) -> Values:
    """The inputs under which this item is cached: its own, unless that release may have left a wrong result there."""
    model = inputs["model"]
    if _is_newer(inputs):
        return inputs
    settings = settings_of(inputs)
    alike = {name: value for name, value in _STAND_INS.items() if name in settings or name == "seed"}
    known = workflow_of(model).corrected
    try:
        sizes = {"image": size_in(settings["image"])} if "image" in settings else {}
        key = pack([settings | alike | sizes, inputs.get("aspect_ratio")])
        if key not in known:
            if len(known) >= _MOST_KEPT:
                known.clear()
            known[key] = not _was_right(model, inputs | alike)
        is_corrected = known[key]
    except (
        FlowqError,
        TypeError,
        ValueError,
        ArithmeticError,
        LookupError,
    ):  # The slot will say what is wrong with it.
        is_corrected = True
    return inputs | {"model": model | {"edition": 1}} if is_corrected else inputs


def bind_or_as_before(inputs: Values) -> Bound:
    """For a slot, which cannot tell which release began a job. A new one has mostly been refused by its review."""
    try:
        return bind(inputs)
    except FlowqError as error:
        if not was_accepted(inputs):
            raise
        return _as_before(inputs, f"Drawn as flowq 0.1.0 drew it, which may be wrong. {' '.join(error.problems)}")


def _is_newer(inputs: Values) -> bool:
    """Whether that release had no such item."""
    return "outputs" in inputs["model"] or "named" in inputs["model"] or any(inputs.get(name) for name in _NEWER_INPUTS)


def was_accepted(inputs: Values) -> bool:
    """Whether that release would have drawn this item."""
    settings, bindings = settings_of(inputs), inputs["model"]["bindings"]
    if _is_newer(inputs) or bindings.keys().isdisjoint(("prompt", "image")) or "references" in settings:
        return False
    if not re.fullmatch(r"[a-z0-9_]*", settings.get("scheduler", "")):  # It translated no name.
        return False
    usual = _ASSUMED | dict.fromkeys(SIDES, 512)
    free = ["seed", *(("shape", *SIDES) if "image" in settings or "width" in bindings else ())]
    return all(name in (*bindings, *free) or value == usual.get(name) for name, value in settings.items())


def _as_before(inputs: Values, warning: str) -> Bound:
    model, workflow = inputs["model"], workflow_of(inputs["model"])
    values, plan = _values(model, inputs), workflow.plan({})
    places, size = model["bindings"].get("image", ()) if "image" in values else (), (values["width"], values["height"])
    uploads = tuple(Upload(node, name, "opaque", values["image"], size=size) for node, name in places)
    graph = _sent(model, values | ({"image": f"{FOLDER}/{uploads[0].name}"} if uploads else {}))
    known = {name: values[name] for name in _STAND_INS if name in values and name in model["bindings"]}
    given = {name: values[name] for name in settings_of(inputs) if name not in ("image", "shape")}
    asked = {"model": f"{COMFYUI}:{model['name']}", "hash": workflow.hash} | given
    output = output_of(model, plan, graph, plan.branches[0], known, asked)
    return Bound(as_sent(graph, [output.node]), uploads, (output,), (warning,), warning)


def _was_right(model: Model, inputs: Values) -> bool:
    try:
        bound = bind(inputs)
    except FlowqError:
        return False
    output = bound.outputs[0]
    if any(each.form != "opaque" or not each.size for each in bound.uploads) or output.model != model["id"]:
        return False
    if any(_SEVERAL_FILES.search(class_of(bound.graph, node)) for node in bound.graph):
        return False  # It kept only the first file, or the first frame.
    values = _values(model, inputs) | ({"image": f"{FOLDER}/{bound.uploads[0].name}"} if bound.uploads else {})
    if any(values.get(name, assumed) != output.used[name] for name, assumed in _ASSUMED.items()):
        return False
    return _normalised(_sent(model, values), output.node) == _normalised(bound.graph, output.node)


def _saved(model: Model) -> Values:
    saved = {name: get(model["graph"], Place(*places[0])) for name, places in model["bindings"].items()}
    return {name: value for name, value in saved.items() if not as_link(value)}


def _values(model: Model, inputs: Values) -> Values:
    """What it wrote for each setting."""
    saved, settings = _saved(model), settings_of(inputs)
    usual = size_in(settings["image"]) if "image" in settings else (saved.get("width", 512), saved.get("height", 512))
    shape = inputs.get("aspect_ratio") or "", inputs.get("resolution") or ""
    size = size_of(settings.get("width"), settings.get("height"), *shape, usual, 8)
    kept = {name: saved[name] for name in ("negative_prompt", "steps", "guidance") if name in saved}
    return kept | {"prompt": ""} | settings | dict(zip(SIDES, size, strict=True))


def _sent(model: Model, values: Values) -> Graph:
    graph, bindings = model["graph"], model["bindings"]
    changes = {
        Place(*place): values[name]
        for name in (*_STAND_INS, *values)
        if name in values
        for place in bindings.get(name, ())
    }
    stepped = [node for node, _ in bindings.get("steps", ())]
    for node in graph:
        inputs, link = inputs_of(graph, node), link_at(graph, Place(node, "steps"))
        if class_of(graph, node).startswith("Empty") and "batch_size" in inputs:
            changes[Place(node, "batch_size")] = 1
        for name in ("start_at_step", "end_at_step"):
            if isinstance(step := inputs.get(name), int) and step < 10_000 and (link.node if link else node) in stepped:
                scale = values["steps"] / max(_saved(model).get("steps", _ASSUMED["steps"]), 1)
                changes[Place(node, name)] = min(round(step * scale), 10_000)
    return changed(graph, changes)


def _normalised(graph: Graph, output: str) -> dict[str, Any]:
    """Without switches, primitives and names of files: what decides the image."""
    graph = without_switches(graph)
    places = (Place(node, name) for node in graph for name in inputs_of(graph, node))
    graph = changed(graph, {place: value for place in places if (value := value_at(graph, place)) is not None})
    return {
        node: (
            "SaveImage" if class_of(graph, node) in SHOWN_ONLY else class_of(graph, node),
            {name: value for name, value in inputs_of(graph, node).items() if name != "filename_prefix"},
        )
        for node in pruned(graph, [output])
    }
