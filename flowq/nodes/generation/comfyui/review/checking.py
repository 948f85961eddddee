"""Before a job starts: refuses what has no place, and warns of what has no effect."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import Any

from flowq.nodes.generation.comfyui.binding.doubts import doubts
from flowq.nodes.generation.comfyui.binding.refusals import (
    VARIES,
    has_no_use,
    is_overridden,
    placeholders_in,
    refusals,
    settings_of,
)
from flowq.nodes.generation.comfyui.binding.uploads import is_picture
from flowq.nodes.generation.comfyui.first_release import was_accepted
from flowq.nodes.generation.comfyui.graph import (
    Graph,
    Place,
    changed,
    label,
    number_at,
    places_named,
    upstream,
    value_at,
    values_of,
)
from flowq.nodes.generation.comfyui.inputs import SETTINGS, is_file, is_fraction, set_flag, setting_in
from flowq.nodes.generation.comfyui.planning.plan import Plan
from flowq.nodes.generation.comfyui.review.describing import describe
from flowq.nodes.generation.comfyui.stored import Model, outputs_of
from flowq.nodes.generation.comfyui.workflow import Workflow, in_workflow, workflow_of
from flowq.protocol.errors import FlowqError, suggestion
from flowq.protocol.schedulers import COMFYUI_SAMPLERS, comfyui_sampler
from flowq.protocol.values import Values
from flowq.sdk.engines.plugin import Review

_MOST_KEPT = 1024


def review(inputs: Values, varying: Collection[str], wired: Collection[str] = ()) -> Review:
    """`varying` may also name engine inputs. `wired` are those of it that are there to bring a value."""
    try:
        return _review(inputs, varying, wired)
    except FlowqError as error:
        raise in_workflow(inputs["model"]["name"], error) from None


def _review(inputs: Values, varying: Collection[str], wired: Collection[str]) -> Review:
    workflow = workflow_of(inputs["model"])
    values = workflow.values(inputs.get("engine_inputs"))
    plan = workflow.plan(values)
    varied = [workflow.place_of(name) for name in varying if "." in name]
    possible = settings_of(inputs | {name: VARIES for name in varying if "." not in name})
    possible |= {"height": VARIES} if "width" in varying else {}
    # The others may yet be left out, as a Request's settings mostly are.
    settings = settings_of(inputs | {name: VARIES for name in ("prompt", "image", *wired) if name in varying})
    problems = list(_unusable(workflow, values, varied))
    if not (varied or "engine_inputs" in varying):  # Otherwise they may yet say where a setting goes.
        problems += refusals(plan, settings, values, possible)
        if problems and was_accepted(inputs | {name: VARIES for name in ("prompt", "image") if name in varying}):
            problems[-1] += " A job that flowq 0.1.0 began with this goes on with `flowq resume`."
    if problems:
        raise FlowqError(*problems)
    graph = changed(plan.graph, {place: value for place, value in values.items() if place.node in plan.graph})
    warnings = [f"{plan.name}: {each}" for each in _warnings(workflow, plan, graph, settings, values)]
    return Review(describe(workflow, plan, possible, values, varied), warnings)


class Reducer:
    """Gives a row's settings with one value for all that a text or a number of an engine input may be.

    A value that is wrong, sets a switch or takes a setting stays as it is, for the review to see.
    """

    def __init__(self, model: Model) -> None:
        self._workflow = workflow_of(model)
        self._inputs: dict[tuple[str, ...], list[tuple[str, Place, type | None]]] = {}

    def __call__(self, settings: Values) -> Values:
        if (names := tuple(settings)) not in self._inputs:
            if len(self._inputs) >= _MOST_KEPT:
                self._inputs.clear()
            self._inputs[names] = self._reducible(names)
        alike = dict(settings)
        for name, place, kind in self._inputs[names]:
            value: Any = settings[name]
            if not (type(value) is kind and (not isinstance(value, float) or math.isfinite(value))):
                try:
                    value = self._workflow.values({name: value}).get(place)
                except FlowqError:
                    continue
            if value is not None and value != 1 and not setting_in(value):
                alike[name] = "given" if isinstance(value, str) else 2 if type(value) in (int, float) else value
        return alike

    def _reducible(self, names: tuple[str, ...]) -> list[tuple[str, Place, type | None]]:
        """Each with the type of which it takes every value as it is, if it has one."""
        workflow, places = self._workflow, {}
        for name in [name for name in names if "." in name]:
            with suppress(FlowqError):
                places[name] = workflow.place_of(name)
        if len(set(places.values())) < len(places):
            return []
        graph = workflow.graph
        return [
            (name, at, str if isinstance(value_at(graph, at), str) else float if is_fraction(graph, at) else None)
            for name, at in places.items()
            if at not in workflow.switch_inputs
        ]


def _unusable(workflow: Workflow, values: Mapping[Place, Any], varied: list[Place]) -> Iterator[str]:
    graph, outputs = workflow.graph, outputs_of(workflow.model)
    needed = upstream(graph, *outputs) if values or varied else []
    for place in dict.fromkeys([*values, *varied]):
        if place.node not in needed:
            kept = ", ".join(label(graph, node) for node in outputs)
            yield f"{place} would have no effect, since nothing that is kept ({kept}) needs its node. Leave it out."
        elif is_picture(values.get(place)) and not is_file(graph, place):
            yield f"{place} is given an image, but its node loads none. Give it to a Load Image node."


def _other_seeds(plan: Plan, values: Mapping[Place, Any]) -> list[Place]:
    places = (place for node in plan.graph for place in values_of(plan.graph, node) if place not in values)
    return [place for place in places if "seed" in place.input.lower() and number_at(plan.graph, place) is not None]


def _warnings(
    workflow: Workflow, plan: Plan, graph: Graph, settings: Values, values: Mapping[Place, Any]
) -> Iterator[str]:
    taken = placeholders_in(values)
    for place in values:
        if place.node not in graph and place not in workflow.switch_inputs:
            yield f"{place} has no effect where a switch leaves its node out."
    for setting in SETTINGS:
        if setting not in taken and (setting in settings or setting == "seed"):
            if has_no_use(plan, setting):
                same = ", so every seed gives the same image" if setting == "seed" and plan.passes else ""
                if setting == "seed" and (unknown := _other_seeds(plan, values)):
                    yield f"No input is known to take the seed. If this does, give {set_flag(unknown[0], '{seed}')}."
                elif same or setting == "prompt":
                    yield f'"{setting}" has no effect, since no node takes one{same}.'
            elif is_overridden(plan, setting, values):
                yield f'"{setting}" has no effect, since --set or a column gives its inputs their values.'
    yield from doubts(plan, graph, settings, values)
    scales = places_named(graph, (node for each in plan.passes for node in each.parts), ["cfg"])
    given = settings.get("guidance")
    used = {
        given if given is not None and at in plan.targets["guidance"].places else number_at(graph, at) for at in scales
    }
    if "negative_prompt" in settings and used == {1}:
        yield '"negative_prompt" has no effect, since the sampler\'s cfg is 1.'
    if settings.get("scheduler", VARIES) != VARIES:
        sampler = comfyui_sampler(settings["scheduler"])[0]
        if sampler and sampler not in COMFYUI_SAMPLERS:
            yield f'"{sampler}" is not one of ComfyUI\'s own samplers.{suggestion(sampler, COMFYUI_SAMPLERS)}'
