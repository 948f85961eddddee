"""What a saved workflow means: without its subgraphs and editor-only nodes, and with a gate on each control edge."""

from collections import defaultdict
from collections.abc import Container, Mapping
from graphlib import CycleError, TopologicalSorter

from flowq.graph.compatibility import list_items, mismatches
from flowq.graph.model import CONTROL, DECLARING_TYPES, LOOP_TYPE, Edge, Graph, Node
from flowq.protocol.descriptors import DYNAMIC_OUTPUTS, Descriptor, Schema

GATE_TYPE = "flowq.control.Gate"
_EDITOR_TYPES = {"nodetool.workflows.base_node.Comment", "nodetool.workflows.base_node.Group"}
_THROUGH_A_LOOP = {"value": "initial", "done": "next"}
"""The body of a Loop that is bypassed runs once."""


def without_subgraphs(graph: Graph, defined: Container[str]) -> Graph:
    """The graph with each subgraph's nodes in its place. A job stores this form, so it is the first rewrite.

    `defined` are the known node types. A pack that has a subgraph's type among those runs such a node itself.
    """
    if not any(node.holds_workflow for node in graph.nodes):
        return graph
    from flowq.graph.subgraphs import flattened

    return flattened(graph, defined)


def without_unread_declarations(graph: Graph, descriptors: Mapping[str, Descriptor]) -> Graph:
    """A pack's own Agent takes no declared outputs, and its jobs keep the ids that they had."""

    def is_unread(node: Node) -> bool:
        if node.type not in DECLARING_TYPES or DYNAMIC_OUTPUTS not in node.data:
            return False
        return node.type in descriptors and DYNAMIC_OUTPUTS not in descriptors[node.type].inputs

    if any(map(is_unread, graph.nodes)):
        graph = graph.model_copy(deep=True)
        for node in filter(is_unread, graph.nodes):
            del node.data[DYNAMIC_OUTPUTS]
    return graph


def without_editor_nodes(graph: Graph, descriptors: Mapping[str, Descriptor]) -> Graph:
    """Drops comments and groups, and leads edges around bypassed nodes."""
    nodes = {node.id: node for node in graph.nodes}
    bypassed = {node.id for node in graph.nodes if node.ui_properties.get("bypassed")}
    gone = bypassed | {node.id for node in graph.nodes if node.type in _EDITOR_TYPES}
    edges = _around(bypassed, nodes, graph.edges, descriptors) if bypassed else graph.edges
    kept = {
        "nodes": [node for node in graph.nodes if node.id not in gone],
        "edges": [edge for edge in edges if edge.source not in gone and edge.target not in gone],
    }
    return graph.model_copy(update=kept)


def _around(
    bypassed: set[str], nodes: dict[str, Node], edges: list[Edge], descriptors: Mapping[str, Descriptor]
) -> list[Edge]:
    def descriptor(node: str) -> Descriptor | None:
        return descriptors.get(nodes[node].type) if node in nodes else None

    def gives(edge: Edge) -> Schema:
        known = descriptor(edge.source)
        return known.outputs[edge.source_handle].type if known and edge.source_handle in known.outputs else {}

    def fits(given: Schema, edge: Edge) -> bool:
        known = descriptor(edge.target)
        wanted = known.inputs[edge.target_handle].type if known and edge.target_handle in known.inputs else {}
        element = list_items(wanted)
        return not mismatches(given, wanted) or (element is not None and not mismatches(given, element))

    def is_loop(node: str) -> bool:
        return node in nodes and nodes[node].type == LOOP_TYPE

    edges = [edge.model_copy() for edge in edges]
    incoming, outgoing = defaultdict(list), defaultdict(list)
    for edge in edges:
        if edge.edge_type == "data":
            incoming[edge.target].append(edge)
            outgoing[edge.source].append(edge)
    try:
        order = list(TopologicalSorter({node: [e.source for e in incoming[node]] for node in bypassed}).static_order())
    except CycleError:
        return edges
    for node in filter(bypassed.__contains__, order):
        for edge in outgoing[node]:
            candidates = [feed for feed in incoming[node] if feed.source not in bypassed and fits(gives(feed), edge)]
            if is_loop(node):
                candidates = [c for c in candidates if c.target_handle == _THROUGH_A_LOOP.get(edge.source_handle)]
            if candidates:
                ranks = [
                    (bool(mismatches(gives(c), gives(edge))), c.target_handle != edge.source_handle) for c in candidates
                ]
                best = candidates[ranks.index(min(ranks))]
                edge.source, edge.source_handle = best.source, best.source_handle
    return edges


def with_gates(graph: Graph, descriptors: Mapping[str, Descriptor]) -> Graph:
    """A gate reads control events in order, so that what a `stop` cuts off does not depend on timing."""
    types = {node.id: node.type for node in graph.nodes}
    nodes, edges = list(graph.nodes), []
    for number, edge in enumerate(graph.edges):
        if edge.edge_type != "control" or edge.source not in types or edge.target not in types:
            edges.append(edge)
            continue
        gate = f"{edge.target}:control"
        gate += f":{number}" if gate in types else ""
        types[gate] = GATE_TYPE
        nodes.append(Node(id=gate, type=GATE_TYPE))
        handle = _control_output(edge.source_handle or CONTROL, descriptors.get(types[edge.source]))
        edges += [
            edge.model_copy(
                update={"source_handle": handle, "target": gate, "target_handle": "event", "edge_type": "data"}
            ),
            edge.model_copy(update={"id": None, "source": gate, "source_handle": "output"}),
        ]
    return graph.model_copy(update={"nodes": nodes, "edges": edges})


def _control_output(handle: str, controller: Descriptor | None) -> str:
    if handle != CONTROL or controller is None or CONTROL in controller.outputs:
        return handle
    if "__control_output__" in controller.outputs:
        return "__control_output__"
    return next(iter(controller.outputs)) if len(controller.outputs) == 1 else handle
