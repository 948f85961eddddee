"""The analysis of Loops: their back edges, and what may lie on the way to those.

A Loop has two places in the order of a plan. Its passes start before its body, and its `LoopEnd`, where the back edges
arrive and `done` leaves, comes after. So a sound workflow has no cycle left, and any other has one to name.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

from flowq.graph.model import LOOP_TYPE, Edge, Node
from flowq.graph.plan import PASS_OUTPUTS, Link, Root, Scope, Shape, Step
from flowq.graph.rewriting import GATE_TYPE
from flowq.graph.scopes import GATHER
from flowq.graph.wiring import wire

MOST_PASSES = 1000
_LIMIT = "max_iterations"
_FILTERS = ("Take", "Drop", "TakeWhile", "DropWhile", "FilterEqual", "FilterCode", "Distinct", "Tap")
_ITEM_BY_ITEM = {GATE_TYPE, *(f"nodetool.control.{name}" for name in _FILTERS)}
"""The stream nodes that settle each item before they ask for the next, and so may read a loop's passes in its body."""


class LoopEnd(NamedTuple):
    loop: str

    def __str__(self) -> str:
        return f'the end of the Loop "{self.loop}"'


Vertex: TypeAlias = str | LoopEnd
"""What has a place in the order: a node, by its id, or the end of a Loop."""


def limit_of(loop: Step) -> int:
    """The most passes of a Loop that the analysis has accepted."""
    return int(loop.settings.get(_LIMIT, loop.descriptor.inputs[_LIMIT].default))


class Loops:
    """A workflow's Loops while it is analysed. It takes their back edges out of `incoming`."""

    def __init__(self, nodes: Mapping[str, Node], incoming: dict[str, list[Edge]]) -> None:
        self._incoming = incoming
        self._back: dict[str, list[Edge]] = {}
        for node in nodes.values():
            if node.type == LOOP_TYPE:
                self._back[node.id] = [edge for edge in incoming[node.id] if edge.leads_back]
                incoming[node.id] = [edge for edge in incoming[node.id] if not edge.leads_back]

    def predecessors(self) -> dict[Vertex, list[Vertex]]:
        def source(edge: Edge) -> Vertex:
            is_end = edge.source in self._back and edge.source_handle not in PASS_OUTPUTS
            return LoopEnd(edge.source) if is_end else edge.source

        found: dict[Vertex, list[Vertex]] = {}
        for node, edges in self._incoming.items():
            found[node] = list(map(source, edges))
        for loop, edges in self._back.items():
            found[LoopEnd(loop)] = [loop, *(source(edge) for edge in edges if edge.source != loop)]
        return found

    def close(self, loop: Step, steps: dict[str, Step]) -> list[str]:
        """Attach the back edges, now that the body is known. Returns what is wrong with the Loop's own inputs."""
        edges, end = self._back[loop.id], Step(loop.node, loop.descriptor)
        problems, _ = wire(end, [edge for edge in edges if edge.source != loop.id], steps)
        loop.feedback = sorted(end.links, key=lambda link: link.handle != "next")
        loop.end_stage = max([loop.stage, *(steps[link.source.node].stage_of(link.source) for link in end.links)])
        problems += [
            f'its "{edge.source_handle}" is wired straight to its own "{edge.target_handle}". '
            'Lead "value" through the nodes that are to be repeated, and their result to "next".'
            for edge in edges
            if edge.source == loop.id
        ]
        if not any(edge.target_handle == "next" for edge in edges):
            problems.append('nothing is wired to "next". Connect the result of a pass to it.')
        return [*problems, *_entry_faults(loop)]

    def review(self, steps: dict[str, Step]) -> tuple[list[str], list[str]]:
        """Check each body, once every Loop is closed. Returns (problems, warnings)."""
        readers: dict[str, list[tuple[Link, Step]]] = defaultdict(list)
        for step in steps.values():
            for link in step.all_links:
                readers[link.source.node].append((link, step))
        places = {node: place for place, node in enumerate(steps)}
        problems: list[str] = []
        warnings: list[str] = []
        for loop in (steps[node] for node in self._back if node in steps):
            if (shape := loop.ports["value"].shape) is None:
                continue
            body = [steps[node] for node in sorted(_body(loop, steps, readers), key=places.__getitem__)]
            problems += _body_faults(loop, body, shape.scope) or _feedback_faults(loop, shape)
            warnings += _warnings(loop, body, shape.scope, steps)
        return problems, warnings


def _entry_faults(loop: Step) -> Iterator[str]:
    limit = loop.settings.get(_LIMIT, 1)
    if type(limit) not in (int, float) or not 1 <= limit <= MOST_PASSES or limit % 1:
        yield f'"{_LIMIT}" is {limit!r:.80}. Give a whole number from 1 to {MOST_PASSES:,}.'
    for link in loop.links:
        if link.role == "control":
            yield 'a control edge cannot fire a Loop. Wire the events to "initial", which starts a loop for each.'
        elif link.handle == _LIMIT and link.role != "order":
            yield f'"{_LIMIT}" cannot be wired. Save it in the node, and end a loop sooner with "condition".'
        elif link.shape.repeats_per_key:
            yield f'input "{link.handle}" carries chunks, and a loop starts from one value. {GATHER}'


def _reachable(start: Iterable[str], neighbours: Callable[[str], Iterable[str]]) -> set[str]:
    pending = list(found := set(start))
    while pending:
        pending += (new := set(neighbours(pending.pop())) - found)
        found |= new
    return found


def _body(loop: Step, steps: Mapping[str, Step], readers: Mapping[str, list[tuple[Link, Step]]]) -> set[str]:
    """The nodes that follow from a pass and lead to a back edge, without going round this loop or one around it."""
    stops = {loop.id, *(root.node for root in loop.shape.scope)}
    first = {step.id for link, step in readers[loop.id] if link.source.handle in PASS_OUTPUTS}
    after = _reachable(first - stops, lambda node: (step.id for _, step in readers[node] if step.id not in stops))

    def sources(links: Iterable[Link]) -> set[str]:
        return after.intersection(link.source.node for link in links)

    return _reachable(sources(loop.feedback), lambda node: sources(steps[node].all_links))


def _within(scope: Scope, outer: Scope) -> bool:
    return scope[: len(outer)] == outer


def _body_faults(loop: Step, body: list[Step], passes: Scope) -> list[str]:
    """Whatever waits for the end of the passes would wait for ever if the next pass waited for it."""
    problems = []
    for step in body:
        where = f'Node "{step.id}": it is in the body of the Loop "{loop.id}"'
        if step.descriptor.input_mode != "stream" or any(port.shape is None for port in step.ports.values()):
            continue
        if step.descriptor.singles:
            problems.append(
                f"{where}, where an aggregate such as Collect, Count or Last is not allowed. "
                'Move it off the way to "next" and "condition", or carry a list from pass to pass in "next".'
            )
        elif not _within(step.shape.scope, passes) and step.node.type not in _ITEM_BY_ITEM:
            problems.append(
                f"{where} and reads its passes as a stream, so it could wait for a pass that waits for it. "
                'Decide each pass with If or a built-in filter, or move it off the way to "next" and "condition".'
            )
    inside = {step.id for step in body}
    return problems or [
        f'Node "{step.id}": it is in the body of the Loop "{loop.id}", but waits for "{link.source.node}" to have '
        "read every pass. Start that edge at one of its outputs, or remove it."
        for step in body
        for link in step.links
        if link.source.node in inside and link.source.shape and not _within(link.shape.scope, passes)
    ]


def _feedback_faults(loop: Step, wanted: Shape) -> list[str]:
    problems = []
    for link in loop.feedback:
        if (shape := link.source.shape) is None or shape == wanted:
            continue
        edge = f'Node "{loop.id}": "{link.handle}" takes one value for each pass ({wanted}), but "{link.source.node}"'
        if shape.scope == wanted.scope:
            problems.append(f"{edge} gives chunks. Connect an output that holds the whole value.")
        elif _within(shape.scope, wanted.scope):
            problems.append(
                f"{edge} gives one for each item of {shape.scope[-1]}. Work on the whole list in one node, "
                'or, for an inner Loop, connect its "done".'
            )
        else:
            problems.append(
                f"{edge} is outside the loop ({shape}). To run it in each pass, wire the Loop's "
                '"value" or "index" to it, or draw an order edge from one of those.'
            )
    return problems


def _origin(link: Link, steps: Mapping[str, Step]) -> Link:
    """The edge that first brings its value, since an Input node with an edge, as in a subgraph, only passes that on."""
    while (source := steps[link.source.node]).node.is_input:
        if len(feeds := [each for each in source.links if each.role != "order"]) != 1:
            break
        [link] = feeds
    return link


def _is_saved(step: Step) -> bool:
    return (step.node.is_input or step.node.is_constant) and all(link.role == "order" for link in step.links)


def _draws_one_image(step: Step, passes: Root, steps: Mapping[str, Step]) -> bool:
    seed = step.settings.get("seed", -1)
    for link in (link for link in step.links if link.role != "order"):
        origin = _origin(link, steps)
        is_saved = _is_saved(source := steps[origin.source.node])
        if passes in origin.shape.scope and not is_saved:
            return False
        if link.handle == "seed":
            seed = source.settings.get("value") if is_saved else None
    return bool(seed != -1)


def _warnings(loop: Step, body: list[Step], passes: Scope, steps: Mapping[str, Step]) -> Iterator[str]:
    if not loop.settings.get("condition", True) and all(link.handle != "condition" for link in loop.feedback):
        yield f'Node "{loop.id}": its saved "condition" has no effect. Without an edge to it, every pass is run.'
    for step in body:
        if step.descriptor.engine and step.shape.scope == passes and _draws_one_image(step, passes[-1], steps):
            yield (
                f'Node "{step.id}": its seed and all its other inputs are the same in each pass of "{loop.id}", '
                "and so is its image. Leave the seed at -1, which gives each pass its own."
            )
