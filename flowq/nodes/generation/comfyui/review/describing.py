"""Says where each setting goes and which outputs are kept, so that a wrong place shows before the first image."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from flowq.nodes.generation.comfyui.binding.records import read
from flowq.nodes.generation.comfyui.binding.refusals import placeholders_in
from flowq.nodes.generation.comfyui.binding.uploads import is_picture
from flowq.nodes.generation.comfyui.graph import Place, get, label, number_at, value_at
from flowq.nodes.generation.comfyui.inputs import IMAGES, SETTINGS, set_flag, setting_in, shown
from flowq.nodes.generation.comfyui.planning.loaders import file_input, reads_alpha
from flowq.nodes.generation.comfyui.planning.outputs import ALL, savers
from flowq.nodes.generation.comfyui.planning.passes import STEP_RANGE, TO_THE_END
from flowq.nodes.generation.comfyui.planning.plan import SIDES, Plan
from flowq.nodes.generation.comfyui.stored import outputs_of
from flowq.nodes.generation.comfyui.workflow import Workflow
from flowq.protocol.values import Values


def describe(workflow: Workflow, plan: Plan, settings: Values, values: Mapping[Place, Any], varied: list[Place]) -> str:
    """`values` and `varied` are the engine inputs that are the same for all items, and the others."""
    given = {*values, *varied}
    lines = [f"{plan.name}:", *_settings(plan, settings, placeholders_in(values), given)]
    for place, value in values.items():
        if place not in varied and not setting_in(value):
            lines.append(f"{place} = {'a file' if is_picture(value) else shown(value)}")
    lines += [f"{place} varies" for place in sorted(varied)]
    return "\n  ".join([*lines, *_loaders_and_batches(plan, settings, given), *_outputs(workflow, plan)])


def _listed(places: Iterable[Place]) -> str:
    return ", ".join(map(str, dict.fromkeys(places)))


def _settings(plan: Plan, settings: Values, taken: dict[str, list[Place]], given: set[Place]) -> Iterator[str]:
    absent = []
    is_sized_by_image = all(canvas.loader and not (canvas.size or canvas.doubt) for canvas in plan.canvases)
    for setting in SETTINGS:
        writes = () if plan.targets[setting].doubt else plan.writes[setting]
        writes += plan.writes["schedule"] if setting == "scheduler" else ()
        places = [write.at for write in writes if given.isdisjoint(write.chain)] + taken.get(setting, [])
        if places and (setting in settings or setting == "seed"):
            yield f"{setting} -> {_listed(places)}{_followers(plan, setting)}"
        elif places and setting not in IMAGES:
            own = read(plan, plan.graph, plan.branches[0], setting)
            yield f"{setting} -> {_listed(places)} (left {'as it is' if own is None else f'at {shown(own)}'})"
        elif not (places or writes or setting in (*IMAGES, "strength") or (setting in SIDES and is_sized_by_image)):
            absent.append(setting)
    if "references" in settings and (further := plan.targets["references"].places):
        yield f"further images -> {_listed(further)}"
    if is_sized_by_image and not plan.writes["width"]:
        yield "It draws at the size of its image."
    if absent:
        yield f"It has no place for {', '.join(absent)}."


def _followers(plan: Plan, setting: str) -> str:
    places = [pair[SIDES.index(setting)] for pair in plan.later_sizes] if setting in SIDES else []
    for write in plan.step_ranges if setting == "steps" else ():
        places += [write.at] if 0 < (number_at(plan.graph, write.at, STEP_RANGE) or 0) < TO_THE_END else []
    return f", and in proportion {_listed(places)}" if places else ""


def _loaders_and_batches(plan: Plan, settings: Values, given: set[Place]) -> Iterator[str]:
    graph = plan.graph
    given = given.union(*(plan.targets[name].places for name in (*IMAGES, "references") if name in settings))
    for node in graph:
        if (place := file_input(graph, node)) and place not in given:
            name = shown(value_at(graph, place))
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
