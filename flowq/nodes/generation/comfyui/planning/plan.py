"""Where each setting belongs in one workflow, and how a value gets there."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from flowq.nodes.generation.comfyui.graph import (
    Graph,
    Place,
    Target,
    as_link,
    chain,
    class_of,
    inputs_of,
    link_at,
    links_of,
    number_at,
    places_named,
    pruned,
    upstream,
)
from flowq.nodes.generation.comfyui.planning.loaders import find_images, find_references
from flowq.nodes.generation.comfyui.planning.passes import (
    NAMES,
    STEP_RANGE,
    TO_THE_END,
    Pass,
    find_checkpoint,
    find_passes,
    find_seeds,
    find_setting,
    find_step_ranges,
)
from flowq.nodes.generation.comfyui.planning.sizes import Canvas, Pair, find_canvas, find_later_sizes, find_sides
from flowq.nodes.generation.comfyui.planning.switches import without_switches
from flowq.nodes.generation.comfyui.planning.texts import find_texts
from flowq.nodes.generation.comfyui.stored import Named
from flowq.protocol.errors import FlowqError
from flowq.sdk.engines.servers import ServerNeeds

SIDES = ("width", "height")

_NUMBERS = ("seed", *SIDES, "steps", "guidance", "scheduler", "schedule", "strength")
_USES_THE_BATCH = re.compile(
    r"FromBatch|BatchSelect|Select.*Batch|AnimateDiff|ADE_|Video|Animated|Grid|StyleAlign", re.I
)


class Write(NamedTuple):
    """How a value reaches one input that uses it."""

    at: Place
    """The primitive that feeds it, so that whatever else hangs on that follows, or else the input itself."""
    chain: tuple[Place, ...]
    """From the input back to where the file has its value. An engine input for any of these overrides it."""


class Branch(NamedTuple):
    """What lies behind one kept output."""

    output: str
    nodes: frozenset[str]
    checkpoint: Place | None


@dataclass(slots=True)
class Plan:
    """A workflow, reduced to what its kept outputs need, with the places of its settings.

    `targets` has the inputs that use each setting, which is where the record reads what ran, and `writes` says how
    to get a value there. Beside the generators' settings there is `schedule`, for what ComfyUI calls the scheduler.
    """

    name: str
    graph: Graph
    passes: list[Pass]
    canvases: list[Canvas]
    branches: list[Branch]
    targets: dict[str, Target]
    references: set[str]
    """The nodes whose picture only lends a style or a face."""
    writes: dict[str, tuple[Write, ...]] = field(default_factory=dict)
    step_ranges: tuple[Write, ...] = ()
    later_sizes: tuple[Pair, ...] = ()
    batches: tuple[Write, ...] = ()
    """The sizes of latent batches that become 1, since a batch's later images have no seed of their own."""
    needs: dict[str, ServerNeeds] = field(default_factory=dict)
    """`needs_of` keeps its answers here."""

    def saved_size(self) -> tuple[int, int] | None:
        width, height = (self.targets[side].places for side in SIDES)
        return Pair(width[0], height[0]).read(self.graph) if width and height else None


def make_plan(name: str, whole: Graph, outputs: tuple[str, ...], named: Named) -> Plan:
    """`named` has the places that the user gave in a wrapper, which replace those that would be found."""
    graph = pruned(without_switches(whole, {place.node for places in named.values() for place in places}), outputs)
    for node in graph:
        for input_name, value in inputs_of(graph, node).items():
            if (link := as_link(value)) and link.node not in graph:
                raise FlowqError(
                    f"{node}.{input_name} is wired to node {link.node:.40}, which it does not have. "
                    "Mend that in ComfyUI, and export it again."
                )
    passes = find_passes(graph, outputs)
    starts = [each.node for each in passes if each.is_first]
    canvases = [find_canvas(graph, node) for node in starts or outputs]
    targets = {setting: find_setting(graph, passes, setting) for setting in NAMES if setting != "seed"}
    # A pass that starts from an empty latent has nothing to keep.
    redrawn = {canvas.node for canvas in canvases if canvas.pictures}
    if not redrawn:
        targets["strength"] = Target(candidates=targets["strength"].places)
    else:
        targets["strength"] = find_setting(graph, [each for each in passes if each.node in redrawn], "strength")
    targets["seed"] = find_seeds(graph, passes)
    targets["width"], targets["height"] = find_sides(graph, canvases, outputs)
    targets["prompt"] = prompt = find_texts(graph, passes, "positive")
    targets["negative_prompt"] = find_texts(graph, passes, "negative", prompt.candidates)
    targets |= find_images(graph, outputs, {node for canvas in canvases for node in canvas.pictures})
    for setting, places in named.items():
        targets[setting] = Target(tuple(place for place in places if place.node in graph))
    branches = [_branch(graph, output, starts) for output in outputs]
    plan = Plan(name, graph, passes, canvases, branches, targets, find_references(graph, outputs))
    _route(plan, named)
    _follow_steps(plan)
    _follow_size(plan, is_named="width" in named)
    if not any(_USES_THE_BATCH.search(class_of(graph, node)) for node in graph):
        sized = {side.node for side in (*targets["width"].places, *(pair.width for pair in plan.later_sizes))}
        makers = [node for node in graph if node in sized or class_of(graph, node).startswith("Empty")]
        plan.batches = tuple(Write(at, tuple(chain(graph, at))) for at in places_named(graph, makers, ["batch_size"]))
    return plan


def _branch(graph: Graph, output: str, first_passes: list[str]) -> Branch:
    nodes = frozenset(upstream(graph, output))
    checkpoints = (find_checkpoint(graph, node) for node in first_passes if node in nodes)
    return Branch(output, nodes, next(filter(None, checkpoints), None))


def _route(plan: Plan, named: Named) -> None:
    """A primitive that feeds two settings is left alone, and each of their inputs gets its own value."""
    graph, targets = plan.graph, plan.targets
    wired = [Place(node, name) for node in graph for name, _ in links_of(graph, node)]

    def origin(place: Place, setting: str) -> object:
        source = chain(graph, place, NAMES.get(setting, ()))[-1]
        return link_at(graph, source) or source

    origins = {setting: {origin(place, setting) for place in targets[setting].places} for setting in _NUMBERS}
    for setting in _NUMBERS:
        if setting not in named:
            alike = (p for p in wired if p.input in NAMES.get(setting, ()) or setting in p.input.split("_"))
            more = [place for place in alike if origin(place, setting) in origins[setting]]
            places = tuple(dict.fromkeys([*targets[setting].places, *more]))
            targets[setting] = targets[setting]._replace(places=places)
    chains = {
        setting: [tuple(chain(graph, place, NAMES.get(setting, ()))) for place in target.places]
        for setting, target in targets.items()
    }
    claimed = {place for each in chains.values() for found in each for place in found}
    for setting, target in targets.items():
        shared = set().union(*(found for other, found in origins.items() if other != setting))
        writes = []
        for found in chains[setting]:
            source = origin(found[0], setting)
            is_own = isinstance(source, Place) and source not in shared and setting not in named
            writes.append(Write(found[-1] if is_own else found[0], found))
            stale = [place for place in wired if not is_own and place not in claimed and origin(place, "") == source]
            if stale and setting in (*SIDES, "steps") and setting not in named and not target.doubt:
                inner = (source,) if isinstance(source, Place) else ()
                doubt = f"{stale[0]} is fed by the same node as {found[0]}, and would not follow"
                targets[setting] = Target(target.places, doubt, inner or target.places)
        plan.writes[setting] = tuple(writes)


def _follow_steps(plan: Plan) -> None:
    graph, steps = plan.graph, plan.targets["steps"]
    sources = {write.at.node for write in plan.writes["steps"] if write.at != write.chain[0]}
    writes = []
    for place in find_step_ranges(graph, plan.passes, steps):
        found = tuple(chain(graph, place, STEP_RANGE))
        if number_at(graph, place, STEP_RANGE) is not None:
            writes.append(Write(place, found))
        elif (link := link_at(graph, found[-1])) and sources.isdisjoint(upstream(graph, link.node)):
            doubt = f"{place} is computed, and would not keep its share of them"
            plan.targets["steps"] = Target(steps.places, doubt, (*steps.places, place))
    saved = number_at(graph, steps.places[0], NAMES["steps"]) if steps.places else None
    if not saved and any(0 < (number_at(graph, write.at, STEP_RANGE) or 0) < TO_THE_END for write in writes):
        doubt = "their number is computed, so the share at which its passes change over is not known"
        plan.targets["steps"] = Target(steps.places, doubt, (*steps.places, *(write.at for write in writes)))
    plan.step_ranges = tuple(writes)


def _follow_size(plan: Plan, is_named: bool) -> None:
    graph, size = plan.graph, plan.saved_size()
    first = [place for side in SIDES for write in plan.writes[side] for place in write.chain]
    if not first:
        return
    plan.later_sizes, fixed = find_later_sizes(graph, plan.passes, first, size, plan.references)
    stuck = fixed if size and all(size) else (*fixed, *plan.later_sizes)
    for index, side in enumerate(SIDES):
        if stuck and not is_named and not (target := plan.targets[side]).doubt:
            node = stuck[0].width.node
            doubt = f"node {node} ({class_of(graph, node)}) has a size or a position that would not follow"
            plan.targets[side] = Target(target.places, doubt, (*target.places, stuck[0][index]))
