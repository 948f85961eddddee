"""Before a job starts: refuses what has no place, warns of what has no effect, and says where each setting goes."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from flowq.nodes.generation.comfyui.asked import VARIES, has_no_use, is_overridden, refusals, settings_of, taken_by
from flowq.nodes.generation.comfyui.binding import named_after
from flowq.nodes.generation.comfyui.graph import Graph, Place, changed, get, label, number_at, upstream, value_at
from flowq.nodes.generation.comfyui.inputs import IMAGES, is_file, set_flag
from flowq.nodes.generation.comfyui.loaders import file_input, reads_alpha
from flowq.nodes.generation.comfyui.outputs import ALL, savers
from flowq.nodes.generation.comfyui.plan import SIDES, Plan, Workflow, workflow_of
from flowq.nodes.generation.comfyui.records import read
from flowq.nodes.generation.comfyui.stored import outputs_of
from flowq.nodes.generation.comfyui.uploads import is_picture
from flowq.protocol.errors import FlowqError, suggestion
from flowq.protocol.schedulers import COMFYUI_SAMPLERS, comfyui_sampler
from flowq.protocol.values import Values
from flowq.sdk.engines import Review

_SHOWN = ("prompt", "negative_prompt", "seed", *SIDES, "steps", "guidance", "scheduler", "strength", *IMAGES)


def review(inputs: Values, varying: Collection[str]) -> Review:
    """`varying` may also name engine inputs."""
    try:
        return _review(inputs, varying)
    except FlowqError as error:
        raise named_after(inputs["model"]["name"], error) from None


def _review(inputs: Values, varying: Collection[str]) -> Review:
    workflow = workflow_of(inputs["model"])
    values = workflow.values(inputs.get("engine_inputs"))
    plan = workflow.plan(values)
    varied = [workflow.place_of(name) for name in varying if "." in name]
    settings = settings_of(inputs | {name: VARIES for name in varying if "." not in name})
    problems = list(_unusable(workflow, values, varied))
    if "engine_inputs" not in varying:  # Otherwise they may yet say where a setting goes.
        problems += refusals(plan, settings, values)
    if problems:
        raise FlowqError(*problems)
    graph = changed(plan.graph, {place: value for place, value in values.items() if place.node in plan.graph})
    warnings = [f"{plan.name}: {each}" for each in _warnings(workflow, plan, graph, settings, values)]
    lines = [f"{plan.name}:", *_places(plan, graph, settings, values, varied), *_outputs(workflow, plan)]
    return Review("\n  ".join(lines), warnings)


def _unusable(workflow: Workflow, values: Mapping[Place, Any], varied: list[Place]) -> Iterator[str]:
    graph, outputs = workflow.graph, outputs_of(workflow.model)
    needed = upstream(graph, *outputs) if values or varied else []
    for place in dict.fromkeys([*values, *varied]):
        if place.node not in needed:
            kept = ", ".join(label(graph, node) for node in outputs)
            yield f"{place} would have no effect, since nothing that is kept ({kept}) needs its node. Leave it out."
        elif is_picture(values.get(place)) and not is_file(graph, place):
            yield f"{place} is given an image, but its node loads none. Give it to a Load Image node."


def _warnings(
    workflow: Workflow, plan: Plan, graph: Graph, settings: Values, values: Mapping[Place, Any]
) -> Iterator[str]:
    taken = taken_by(values)
    for place in values:
        if place.node not in graph and place not in workflow.steering:
            yield f"{place} has no effect where a switch leaves its node out."
    for setting in _SHOWN:
        if setting not in taken and (setting in settings or setting == "seed"):
            if has_no_use(plan, setting):
                same = ", so every seed gives the same image" if setting == "seed" and plan.passes else ""
                if same or setting == "prompt":
                    yield f'"{setting}" has no effect, since no node takes one{same}.'
            elif is_overridden(plan, setting, values):
                yield f'"{setting}" has no effect, since --set or a column gives its inputs their values.'
    scales = {settings.get("guidance", number_at(graph, place)) for place in plan.targets["guidance"].places}
    if "negative_prompt" in settings and scales == {1} and plan.targets["guidance"].places[0].input == "cfg":
        yield '"negative_prompt" has no effect at a guidance of 1.'
    if settings.get("scheduler", VARIES) != VARIES:
        sampler = comfyui_sampler(settings["scheduler"])[0]
        if sampler and sampler not in COMFYUI_SAMPLERS:
            yield f'"{sampler}" is not one of ComfyUI\'s own samplers.{suggestion(sampler, COMFYUI_SAMPLERS)}'


def _listed(places: Iterable[Place]) -> str:
    return ", ".join(map(str, dict.fromkeys(places)))


def _places(
    plan: Plan, graph: Graph, settings: Values, values: Mapping[Place, Any], varied: list[Place]
) -> Iterator[str]:
    taken, absent = taken_by(values), []
    for setting in _SHOWN:
        writes = [write for write in plan.writes[setting] if not any(place in values for place in write.chain)]
        places = [] if plan.targets[setting].doubt else [write.at for write in writes]
        places += taken.get(setting, [])
        if setting == "scheduler":
            places += [write.at for write in plan.writes["schedule"] if places]
        is_given = setting in settings or setting == "seed" or (setting in SIDES and "image" in settings)
        if not places:
            absent += (
                [setting] if setting not in (*IMAGES, "strength") and not plan.writes[setting][len(writes) :] else []
            )
        elif is_given or setting not in IMAGES:
            own = None if is_given else read(plan, graph, plan.branches[0], setting)
            kept = "" if is_given else " (left as it is)" if own is None else f" (left at {_shown(own)})"
            yield f"{setting} -> {_listed(places)}{kept}{_followers(plan, setting) if is_given else ''}"
    if "references" in settings:
        yield f"further images -> {_listed(plan.targets['references'].places)}"
    for place in dict.fromkeys([*values, *varied]):
        if not any(place in places for places in taken.values()):
            value = (
                "varies"
                if place in varied
                else "is a file"
                if is_picture(values[place])
                else f"= {_shown(values[place])}"
            )
            yield f"{place} {value}"
    if absent:
        yield f"It has no place for {', '.join(absent)}."
    yield from _left_to_the_server(plan, settings, {*values, *varied})


def _shown(value: object) -> str:
    return (
        repr(" ".join(value.split())[:40])
        if isinstance(value, str)
        else f"{value:g}"
        if isinstance(value, float)
        else str(value)
    )


def _followers(plan: Plan, setting: str) -> str:
    if setting in SIDES and plan.later_sizes:
        return f", and in proportion {_listed(pair[SIDES.index(setting)] for pair in plan.later_sizes)}"
    ranges = [write.at for write in plan.step_ranges if 0 < (number_at(plan.graph, write.at) or 0) < 10_000]
    return f", and in proportion {_listed(ranges)}" if setting == "steps" and ranges else ""


def _left_to_the_server(plan: Plan, settings: Values, given: set[Place]) -> Iterator[str]:
    graph = plan.graph
    given = given.union(*(plan.targets[name].places for name in (*IMAGES, "references") if name in settings))
    for node in graph:
        if (place := file_input(graph, node)) and place not in given:
            name = _shown(value_at(graph, place))
            yield f"{place} loads {name} from the server's input folder. To send a file: {set_flag(place, 'FILE')}"
        elif place and reads_alpha(graph, node) and "mask" not in settings:
            yield f"The mask of {place} is what is transparent in its file."
    for write in plan.batches:
        if given.isdisjoint(write.chain) and (count := number_at(graph, write.at) or 1) > 1:
            flag = set_flag(write.at, get(graph, write.chain[-1]))
            yield f"{write.at} becomes 1, so that each image has its own seed. Give --seeds {count}, or {flag}."


def _outputs(workflow: Workflow, plan: Plan) -> Iterator[str]:
    kept = outputs_of(workflow.model)
    yield f"It keeps what {' and '.join(label(workflow.graph, node) for node in kept)} save{'s' * (len(kept) == 1)}."
    if others := [label(workflow.graph, node) for node in savers(workflow.graph) if node not in kept]:
        yield f"It leaves out {' and '.join(others)}. To keep every one, end the model's name with #{ALL}."
    elif kept[1:]:
        yield f"To keep only some, end the model's name with their ids, as in {plan.name}#{kept[0]}."
