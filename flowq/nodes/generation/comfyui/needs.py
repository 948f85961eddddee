"""What a server must have for an item, and what a server's /object_info says that it has, in the same words."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from flowq.nodes.generation.comfyui.binding.records import checkpoint_of, read
from flowq.nodes.generation.comfyui.graph import Graph, Place, changed, class_of, inputs_of
from flowq.nodes.generation.comfyui.inputs import setting_in
from flowq.nodes.generation.comfyui.planning.outputs import SHOWN_ONLY
from flowq.nodes.generation.comfyui.planning.plan import Plan
from flowq.nodes.generation.comfyui.stored import Model
from flowq.nodes.generation.comfyui.workflow import workflow_of
from flowq.protocol.errors import FlowqError
from flowq.protocol.schedulers import comfyui_sampler
from flowq.protocol.servers import Need
from flowq.protocol.values import Values
from flowq.sdk.engines.servers import ServerNeeds

NODE, LORA = "node", "LoRA"

_FILES = {
    "checkpoint": r"(base_|refiner_)?ckpt_name",
    "diffusion model": r"unet_name|gguf_name",
    LORA: r"lora_?\d*_name(_?\d+)?|lora_\d+(\.lora)?",
    "VAE": r"vae_name",
    "CLIP model": r"clip_name\d?",
    "ControlNet": r"control_net_name",
    "model": r"model_name|style_model_name|ipadapter_file",
}
"""By kind, the names of the inputs that choose one."""
_SETTINGS = {"sampler": "scheduler", "scheduler": "schedule"}
_KINDS = {
    kind: re.compile(names) for kind, names in (_FILES | {"sampler": "sampler_name", "scheduler": "scheduler"}).items()
}
_WEIGHTS = (".safetensors", ".sft", ".gguf", ".ckpt", ".pt", ".pt2", ".pth", ".bin", ".pkl", ".onnx")
_MOST_KEPT = 1024


def _kind_of(input_name: str) -> str | None:
    return next((kind for kind, names in _KINDS.items() if names.fullmatch(input_name)), None)


def need_of(input_name: str, value: object) -> Need | None:
    """What a server lacks that does not have this value in its list for that input."""
    return Need(kind, value) if isinstance(value, str) and (kind := _kind_of(input_name)) else None


def offered(object_info: Mapping[str, Any]) -> dict[str, list[str]]:
    """By kind, all that any node of a server lists."""
    has: dict[str, dict[str, None]] = {NODE: dict.fromkeys(object_info)}
    for description in object_info.values():
        groups = description.get("input") if isinstance(description, dict) else None
        for group in ("required", "optional"):
            for name, spec in ((groups or {}).get(group) or {}).items():
                if (kind := _kind_of(name)) and (options := options_of(spec)) is not None:
                    has.setdefault(kind, {}).update(dict.fromkeys(each for each in options if isinstance(each, str)))
    return {kind: list(names) for kind, names in has.items()}


def options_of(spec: object) -> list[Any] | None:
    """The choices of an input that is a menu, in either of the forms in which /object_info gives them."""
    match spec:
        case [list(options), *_] | ["COMBO", {"options": list(options)}, *_]:
            return options
    return None


def needs_of(inputs: Values) -> ServerNeeds:
    """The coordinator asks for each item. What is wrong with one is left for the slot to say."""
    model = inputs["model"]
    workflow = workflow_of(model)
    values: dict[Place, Any] = {}
    with suppress(FlowqError):
        values = workflow.values(inputs.get("engine_inputs"))
    try:
        plan = workflow.plan(values)
    except FlowqError:
        return ServerNeeds()
    # Most engine inputs choose nothing, and so most items have the same needs.
    choices = {place: value for place, value in values.items() if place.node in plan.graph and _chooses(place, value)}
    scheduler = str(inputs.get("scheduler") or "")
    if (key := repr((choices, scheduler))) not in plan.needs:
        if len(plan.needs) >= _MOST_KEPT:
            plan.needs.clear()
        plan.needs[key] = _needs(model, plan, choices, scheduler)
    return plan.needs[key]


def _chooses(place: Place, value: object) -> bool:
    is_named = _kind_of(place.input) or place.input.endswith(".on") or place.input == "model"
    return bool(is_named or _is_weights(value)) and not setting_in(value)


def _is_weights(value: object) -> bool:
    return isinstance(value, str) and value.lower().endswith(_WEIGHTS)


def _needs(model: Model, plan: Plan, choices: dict[Place, Any], scheduler: str) -> ServerNeeds:
    named: dict[Place, Any] = {}
    with suppress(FlowqError):
        for setting, value in zip(_SETTINGS.values(), comfyui_sampler(scheduler) if scheduler else (), strict=False):
            named |= {write.at: value for write in plan.writes[setting] if value}
    graph = changed(plan.graph, named | choices)
    files = list(dict.fromkeys(_model_files(graph)))
    things = {Need(NODE, "SaveImage" if (kind := class_of(graph, node)) in SHOWN_ONLY else kind) for node in graph}
    for kind, setting in _SETTINGS.items():
        # Other nodes may take any text under such a name.
        if any(_kind_of(place.input) == kind for place in plan.targets[setting].places[:1]):
            things |= {Need(kind, name) for branch in plan.branches if (name := read(plan, graph, branch, setting))}
    loras = tuple(need.name for need in files if need.kind == LORA)
    return ServerNeeds(frozenset([*things, *files]), checkpoint_of(model, graph, plan.branches[0]), loras)


def _model_files(graph: Graph) -> Iterator[Need]:
    for node in graph:
        for name, value in inputs_of(graph, node).items():
            if isinstance(value, dict):  # A row of rgthree's LoRA loader.
                value = value.get("lora") if value.get("on") else None
            kind = _kind_of(name)
            # A custom node with a model_name may fetch that model by itself.
            is_listed = kind != "model" or name != "model_name" or class_of(graph, node).endswith("UpscaleModelLoader")
            if kind in _FILES and is_listed and _is_weights(value):
                yield Need(kind, value)
