"""What ran, read back from the graph that is sent. What the graph has no input for, or computes, is None."""

from typing import Any, NamedTuple

from flowq.nodes.generation.comfyui.graph import Graph, Place, number_at, value_at
from flowq.nodes.generation.comfyui.planning.passes import NAMES
from flowq.nodes.generation.comfyui.planning.plan import Branch, Plan
from flowq.nodes.generation.comfyui.stored import Model
from flowq.nodes.generation.comfyui.workflow import workflow_of
from flowq.protocol.values import Values
from flowq.sdk.engines.interface import ModelDefaults

_KINDS = {
    "prompt": str, "negative_prompt": str, "seed": int, "width": int, "height": int, "steps": int, "guidance": float,
    "strength": float,
}  # fmt: skip


class Output(NamedTuple):
    """A node whose files are kept, and what their record may say."""

    node: str
    used: Values
    """By the fields of ImageRequest."""
    model: str
    sampler: str
    asked: Values
    """What makes it again: the settings as they were given. One that was left out may differ from node to node."""


def _place(plan: Plan, branch: Branch, setting: str) -> Place | None:
    return next((place for place in plan.targets[setting].places if place.node in branch.nodes), None)


def read(plan: Plan, graph: Graph, branch: Branch, setting: str) -> Any:
    if not (place := _place(plan, branch, setting)):
        return None
    kind, names = _KINDS.get(setting, str), NAMES.get(setting, ())
    if kind is str:
        return value if isinstance(value := value_at(graph, place, names), str) else None
    return None if (number := number_at(graph, place, names)) is None else kind(number)


def checkpoint_of(model: Model, graph: Graph, branch: Branch) -> str:
    name = branch.checkpoint and value_at(graph, branch.checkpoint, [branch.checkpoint.input])
    return name if isinstance(name, str) else model["id"]


def output_of(model: Model, plan: Plan, graph: Graph, branch: Branch, known: Values, asked: Values) -> Output:
    """`known` has what was used in some way that cannot be read back, such as the size of an uploaded image."""
    used = {setting: read(plan, graph, branch, setting) for setting in _KINDS} | known
    sampler, schedule = (read(plan, graph, branch, setting) for setting in ("scheduler", "schedule"))
    words = " ".join(filter(None, (sampler, None if schedule == "normal" else schedule)))
    # An item always has these two, so they are worth noting only where something else ran.
    asked = {name: value for name, value in asked.items() if name not in ("prompt", "seed") or value != used[name]}
    return Output(branch.output, used, checkpoint_of(model, graph, branch), words or "ComfyUI", asked)


def defaults_of(model: Model) -> ModelDefaults:
    """The values that the workflow was saved with."""
    plan = workflow_of(model).plan({})
    output = output_of(model, plan, plan.graph, plan.branches[0], {}, {})
    own = {name: value for name, value in output.used.items() if value is not None and name not in ("prompt", "seed")}
    if min(own.get("width", 0), own.get("height", 0)) <= 0:
        own = {name: value for name, value in own.items() if name not in ("width", "height")}
    return ModelDefaults(output.sampler, edits=bool(plan.targets["references"].places), **own)
