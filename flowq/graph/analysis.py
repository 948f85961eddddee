"""Turns a workflow into a plan in time linear in its size, or refuses it with every problem at once."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from difflib import SequenceMatcher
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING

from flowq.graph.ignored import ignored_settings
from flowq.graph.model import ENTRY_TYPE, LOOP_TYPE, OUTPUT_TYPE, Edge, Graph
from flowq.graph.nodetool.dialect import differences, out_of_range, with_derived_outputs
from flowq.graph.plan import DONE, Plan, Scope, Step
from flowq.graph.rewriting import with_gates, without_editor_nodes
from flowq.graph.scopes import resolve
from flowq.graph.wiring import wire
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.errors import FlowqError, suggestion

if TYPE_CHECKING:
    from flowq.graph.loops import Vertex


def analyze(graph: Graph, descriptors: Mapping[str, Descriptor]) -> Plan:
    plan, problems = try_analyze(graph, descriptors)
    if problems:
        raise FlowqError(*problems)
    return plan


def try_analyze(graph: Graph, descriptors: Mapping[str, Descriptor]) -> tuple[Plan, list[str]]:
    """The plan and the problems. With problems it cannot run: it holds only the nodes that are sound so far."""
    graph = with_gates(with_derived_outputs(without_editor_nodes(graph, descriptors)), descriptors)
    nodes = {node.id: node for node in graph.nodes}
    problems = [] if nodes else ["The workflow has no nodes. Add at least one."]
    problems += [
        f'{count} nodes have the id "{node_id}". Give each its own.'
        for node_id, count in Counter(node.id for node in graph.nodes).items()
        if count > 1
    ]
    usable = _usable_types(graph, descriptors, problems)
    incoming: dict[str, list[Edge]] = {node_id: [] for node_id in nodes}
    for edge in graph.edges:
        if missing := [end for end in (edge.source, edge.target) if end not in nodes]:
            problems.append(f'Edge "{edge.name}": there is no node "{missing[0]}". Remove the edge or add the node.')
        else:
            incoming[edge.target].append(edge)

    loops = None
    if _is_built_in(usable.get(LOOP_TYPE)):
        from flowq.graph.loops import Loops

        loops = Loops(nodes, incoming)
    sources: dict[Vertex, list[Vertex]] = (
        loops.predecessors() if loops else {node: [edge.source for edge in edges] for node, edges in incoming.items()}
    )

    steps: dict[str, Step] = {}
    sound: dict[str, Step] = {}
    warnings: list[str] = []
    for node_id in _in_order(sources, problems):
        if not isinstance(node_id, str):
            assert loops
            if faults := loops.close(steps[node_id.loop], steps):
                problems += [f'Node "{node_id.loop}": {fault}' for fault in faults]
                sound.pop(node_id.loop, None)
            continue
        if (node := nodes[node_id]).type not in usable:
            continue
        step = Step(node, usable[node.type])
        if ENTRY_TYPE in usable and step.descriptor.input_mode == "stream":
            step.top = _subgraph_scope(node_id, steps)
        faults, notes = wire(step, incoming[node_id], steps)
        # A node below a broken one is still checked for what it shows by itself.
        linked = len(step.links) == len(incoming[node_id])
        if linked and all(link.source.shape is not None for link in step.links):
            unwired = step.descriptor.input_mode == "stream" and faults
            faults += [] if unwired else resolve(step)
        step.stage = 1 + max((steps[link.source.node].stage_of(link.source) for link in step.links), default=-1)
        steps[node_id] = step
        if linked and not faults and all(link.source.node in sound for link in step.links):
            sound[node_id] = step
        problems += [f'Node "{node_id}": {fault}' for fault in faults]
        notes += differences(step) + out_of_range(step) + ignored_settings(step)
        warnings += [f'Node "{node_id}": {note}' for note in notes]
    _name_results(sound)
    plan = Plan(sound, warnings)
    if loops:
        faults, notes = loops.review(steps)
        problems += faults
        warnings += notes if plan.results else [*notes, 'The workflow has no result. Wire "done" to an Output.']
    return plan, list(dict.fromkeys(problems))


def _subgraph_scope(path: str, steps: dict[str, Step]) -> Scope:
    """That of the nearest entry node around a node, whose id is its path."""
    while path := path.rpartition("/")[0]:
        if path in steps and steps[path].node.type == ENTRY_TYPE:
            return steps[path].shape.scope
    return ()


def _is_built_in(loop: Descriptor | None) -> bool:
    """A pack may have a node of its own under that name, and none of those is buffered in the coordinator."""
    return loop is not None and (loop.runs_on, loop.input_mode) == ("coordinator", "buffered")


def _usable_types(graph: Graph, descriptors: Mapping[str, Descriptor], problems: list[str]) -> dict[str, Descriptor]:
    users: dict[str, list[str]] = defaultdict(list)
    for node in graph.nodes:
        users[node.type].append(node.id)
    usable, unknown = {}, []
    for node_type, ids in users.items():
        try:
            descriptor = descriptors[node_type]
        except FlowqError as error:
            problems += error.problems
        except KeyError:
            others = f" and {len(ids) - 1} more" if len(ids) > 1 else ""
            unknown.append(f'\n  "{node_type}" (node "{ids[0]}"{others}).{_likely_type(node_type, descriptors)}')
        else:
            faults = descriptor.faults()
            problems += [f'Node type "{node_type}": {fault}' for fault in faults]
            if not faults:
                usable[node_type] = descriptor
    if unknown:
        problems.append(
            f"The workflow has {len(unknown)} unknown node type{'s' * (len(unknown) > 1)}:{''.join(unknown)}\n"
            "Replace those nodes with types that `flowq nodes` lists, or load their pack with --nodes."
        )
    return usable


def _likely_type(node_type: str, known: Iterable[str]) -> str:
    """Only types with a like last name count: a long prefix in common makes any two look near."""
    last = node_type.rpartition(".")[2].lower()
    alike = [name for name in known if SequenceMatcher(None, last, name.rpartition(".")[2].lower()).ratio() > 0.7]
    return suggestion(node_type, alike)


def _in_order(sources: "Mapping[Vertex, list[Vertex]]", problems: list[str]) -> "list[Vertex]":
    """Sources first. Nodes in or below a cycle come last, in the order in which they were saved."""
    sorter = TopologicalSorter(sources)
    try:
        sorter.prepare()
    except CycleError as error:
        problems.append(
            f"The workflow has a cycle: {' -> '.join(map(str, error.args[1]))}. Remove one of these edges. "
            f'Only an edge from a pass of a {LOOP_TYPE} to its "next" or "condition" may lead back.'
        )
    order: list[Vertex] = []
    while ready := sorter.get_ready():
        order += ready
        sorter.done(*ready)
    return list(dict.fromkeys([*order, *sources]))


def _name_results(steps: dict[str, Step]) -> None:
    links = [link for step in steps.values() for link in step.all_links]
    feeding = {link.source.node for link in links}
    read = {link.source for link in links if link.role != "order"}
    for step in steps.values():
        node = step.node
        ports = [port for port in step.ports.values() if port.handle != DONE]
        for port in ports:
            if node.type == OUTPUT_TYPE or node.id not in feeding:
                port.result = node.label if len(ports) == 1 else f"{node.label}.{port.handle}"
            worth_showing = port.result is not None or (step.descriptor.runs_on == "worker" and port not in read)
            port.displayed = worth_showing and not (node.is_input or node.is_constant)
