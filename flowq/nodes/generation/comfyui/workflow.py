"""A stored workflow, with the plans that each process works out once and keeps for all of its items."""

from collections.abc import Mapping
from typing import Any

from flowq.nodes.generation.comfyui import inputs as engine_inputs
from flowq.nodes.generation.comfyui.graph import (
    Place,
    as_link,
    changed,
    get,
)
from flowq.nodes.generation.comfyui.planning.plan import Plan, make_plan
from flowq.nodes.generation.comfyui.planning.switches import switch_inputs
from flowq.nodes.generation.comfyui.stored import Model, hash_of, named_in, outputs_of
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import pack

_MOST_KEPT = 256


class Workflow:
    """A stored model, with what has been worked out about it. `workflow_of` keeps one for each."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.graph = model["graph"]
        self.hash = hash_of(model)
        self.switch_inputs = switch_inputs(self.graph)
        self._named = named_in(model)
        self._places: dict[str, Place] = {}
        self._plans: dict[bytes, Plan] = {}
        self.corrected: dict[bytes, bool] = {}
        """`first_release` keeps its answers here."""

    def place_of(self, name: str) -> Place:
        if name not in self._places:
            self._places[name] = engine_inputs.place_of(self.graph, name)
        return self._places[name]

    def values(self, given: Mapping[str, Any] | None) -> dict[Place, Any]:
        """An item's engine inputs, by place and with their types. Raises FlowqError for each that is wrong."""
        values: dict[Place, Any] = {}
        problems = []
        for name, value in (given or {}).items():
            try:
                place = self.place_of(name)
                if value is not None:
                    value = engine_inputs.typed(self.graph, place, value)
                    if values.setdefault(place, value) != value:
                        raise FlowqError(f'{place} is given two values, one of them as "{name:.80}". Use one name.')
            except FlowqError as error:
                problems += error.problems
        if problems:
            raise FlowqError(*problems)
        return values

    def plan(self, values: Mapping[Place, Any]) -> Plan:
        """An engine input that throws a switch, or that takes the place of a wire, makes it another graph."""
        shaping = {
            place: value
            for place, value in values.items()
            if place in self.switch_inputs or (as_link(get(self.graph, place)) and isinstance(value, str | int | float))
        }
        key = pack([(place, value if place in self.switch_inputs else None) for place, value in shaping.items()])
        if key not in self._plans:
            if len(self._plans) >= _MOST_KEPT:
                self._plans.clear()
            # A plan serves all values of such an input, so it must depend on none.
            neutral = {
                place: value if place in self.switch_inputs else type(value)() for place, value in shaping.items()
            }
            graph = changed(self.graph, neutral)
            self._plans[key] = make_plan(self.model["name"], graph, outputs_of(self.model), self._named)
        return self._plans[key]


_workflows: dict[bytes, Workflow] = {}


def workflow_of(model: Model) -> Workflow:
    if (found := _workflows.get(key := pack(model))) is None:
        if len(_workflows) >= _MOST_KEPT:
            _workflows.clear()
        found = _workflows[key] = Workflow(model)
    return found


def in_workflow(name: object, error: FlowqError) -> FlowqError:
    """The same error, with the workflow's name before each problem."""
    return FlowqError(*(f"The ComfyUI workflow {name}: {problem}" for problem in dict.fromkeys(error.problems)))
