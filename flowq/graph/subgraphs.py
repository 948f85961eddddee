"""Replaces each node that holds a workflow with that workflow's nodes, so that nothing else need know of subgraphs.

An inner node's id is its path, as in `poster/draw`. The subgraph's own id goes to an entry node, which takes the same
edges and so runs once for each key that has all its inputs. Every inner node that nothing else feeds waits for it.
"""

from collections import defaultdict
from collections.abc import Container
from typing import Any

from flowq.graph.model import (
    CONTROL,
    ENTERED,
    ENTRY_TYPE,
    LONGEST_ID,
    LOOP_TYPE,
    OUTPUT_TYPE,
    STREAM_TYPE,
    SUBGRAPH_FIELDS,
    Edge,
    Graph,
    Node,
    Policy,
)
from flowq.graph.nodetool.embedded_workflows import document_of
from flowq.graph.parameters import with_stale_pins
from flowq.protocol.errors import FlowqError, suggestion

MOST_LEVELS = 8
MOST_NODES, MOST_EDGES = 10_000, 50_000
"""In all of a workflow's subgraphs together."""
_MOST_PROBLEMS = 20
_EDITOR_FIELDS = ("title", "workflow_id")


def flattened(graph: Graph, defined: Container[str]) -> Graph:
    flattening = _Flattening(defined)
    nodes, edges = flattening.of(graph.nodes, graph.edges, 1)
    if flattening.problems:
        raise FlowqError(*dict.fromkeys(flattening.problems))
    return graph.model_copy(update={"nodes": nodes, "edges": edges})


class _Flattening:
    """What all levels of one workflow share: its problems so far, and its size."""

    def __init__(self, defined: Container[str]) -> None:
        self._defined = defined
        self.problems: list[str] = []
        self._nodes = self._edges = 0

    def refuse(self, node: Node, *faults: str) -> None:
        self.problems += [f'Node "{node.id}": {fault}' for fault in faults]
        if len(self.problems) > _MOST_PROBLEMS:
            raise FlowqError(*self.problems[:_MOST_PROBLEMS])

    def count(self, nodes: int, edges: int) -> None:
        self._nodes, self._edges = self._nodes + nodes, self._edges + edges
        if self._nodes > MOST_NODES or self._edges > MOST_EDGES:
            raise FlowqError(
                f"The workflow's subgraphs have more than {MOST_NODES:,} nodes or {MOST_EDGES:,} edges, which is the "
                "limit. Iterate over a list or a table in place of repeating nodes."
            )

    def of(self, nodes: list[Node], edges: list[Edge], level: int) -> tuple[list[Node], list[Edge]]:
        """One level's nodes and edges, whose ids are paths already, with those of all the levels below."""
        holders = (node for node in nodes if node.holds_workflow and node.type not in self._defined)
        subgraphs = {node.id: found for node in holders if (found := self._open(node, level))}
        if not subgraphs:
            return nodes, edges
        self._check_ids(nodes, subgraphs)
        wired = []
        for edge in edges:
            for leaving in subgraphs[edge.source].leaving(edge) if edge.source in subgraphs else [edge]:
                wired += subgraphs[edge.target].entering(leaving) if edge.target in subgraphs else [leaving]
        flat = []
        for node in nodes:
            own_nodes, own_edges = subgraphs[node.id].contents() if node.id in subgraphs else ([node], [])
            flat += own_nodes
            wired += own_edges
        return flat, wired

    def _open(self, node: Node, level: int) -> "_Subgraph | None":
        if node.flowq != Policy():
            self.refuse(node, 'a subgraph does not run itself, so it takes no "flowq" entry. Put that on its nodes.')
        if level > MOST_LEVELS:
            self.refuse(node, f"subgraphs nest {MOST_LEVELS} deep at most. Move its nodes to the one around it.")
            return None
        try:
            document = document_of(node)
            self.count(*(len(part) if isinstance(part, list) else 0 for part in (document["nodes"], document["edges"])))
            inner = Graph.from_document(document, "its workflow")
        except FlowqError as error:
            self.refuse(node, *error.problems)
            return None
        return _Subgraph(self, node, inner, level)

    def _check_ids(self, nodes: list[Node], subgraphs: "dict[str, _Subgraph]") -> None:
        seen = set()
        for node in nodes:
            if node.id in seen and node.id in subgraphs:
                self.refuse(node, "several nodes have this id. Give each its own.")
            seen.add(node.id)
            path = node.id
            while path := path.rpartition("/")[0]:
                if path in subgraphs:
                    self.refuse(node, f'ids that start with "{path}/" are those of that subgraph. Give it another.')


class _Subgraph:
    """One node that holds a workflow. Give it the edges `leaving` and `entering` it, and then take its `contents`."""

    def __init__(self, flattening: _Flattening, node: Node, inner: Graph, level: int) -> None:
        self._flattening, self._node = flattening, node
        self._inputs: dict[str, list[Node]] = defaultdict(list)
        self._outputs: dict[str, Node] = {}
        self._read: set[str] = set()
        """The ids of the Output nodes at which an edge leaves."""
        self._arriving: list[Edge] = []
        self._changed: set[str] = set()
        """The ids of the Input nodes that get another value than their own."""
        fed = {edge.target for edge in inner.edges if edge.target_handle == "value"}
        for each in inner.nodes:
            self._adopt(each, each.id in fed, inner.params)
        for edge in inner.edges:
            edge.source, edge.target = self._path(edge.source), self._path(edge.target)
            edge.id = edge.id and self._path(edge.id)
        self._nodes, self._edges = flattening.of(inner.nodes, inner.edges, level + 1)
        self._feeds = self._plain_feeds()

    def _path(self, name: str) -> str:
        return f"{self._node.id}/{name}"

    def _refuse(self, fault: str) -> None:
        self._flattening.refuse(self._node, fault)

    def _adopt(self, inner: Node, is_fed: bool, params: dict[str, Any]) -> None:
        """Note the handle that it stands for, and give it names that no node outside has."""
        if inner.type.startswith("nodetool.output."):
            inner.type = OUTPUT_TYPE  # NodeTool once had one for each type of value.
        label = inner.label
        inner.id, inner.name = self._path(inner.id), inner.name and self._path(inner.name)
        if inner.names_itself:
            inner.data["name"] = self._path(label)
        if len(inner.id) > LONGEST_ID:
            self._refuse(f"the path of a node in it has over {LONGEST_ID} characters. Shorten the ids.")
        if inner.type == STREAM_TYPE:
            self._flattening.refuse(inner, "a client cannot push into a subgraph. Move this node out, and wire it in.")
        elif inner.type == OUTPUT_TYPE:
            if self._outputs.setdefault(label.strip(), inner) is not inner:
                self._refuse(f'several of its outputs are named "{label}". Rename one.')
        elif inner.is_input and not is_fed:
            self._inputs[label].append(inner)
            given = None if label == SUBGRAPH_FIELDS[self._node.type] else self._node.data.get(label)
            if (value := params.get(label) if given is None else given) is not None:
                if value != inner.data.get("value"):
                    self._changed.add(inner.id)
                inner.data["value"] = value

    def _plain_feeds(self) -> dict[str, Edge]:
        """By Output node, its only edge. What leaves there starts at that one's source, whose type is known."""
        touching: dict[str, list[Edge]] = {node.id: [] for node in self._outputs.values()}
        for edge in self._edges:
            for end in touching.keys() & {edge.source, edge.target}:
                touching[end].append(edge)
        return {
            node: edges[0]
            for node, edges in touching.items()
            if [(edge.target, edge.target_handle, edge.edge_type) for edge in edges] == [(node, "value", "data")]
        }

    def leaving(self, edge: Edge) -> list[Edge]:
        handle = edge.source_handle
        means_all = edge.edge_type == "order" and (not handle or handle.startswith("__"))
        means_only = edge.edge_type == "control" and handle in ("", CONTROL) and len(self._outputs) == 1
        if handle in self._outputs:
            outputs = [self._outputs[handle]]
        elif self._outputs and (means_all or means_only):
            outputs = list(self._outputs.values())
        else:
            self._refuse_handle(
                f'its edge to "{edge.target}" starts at "{handle:.200}"', "Output", handle, self._outputs
            )
            return []
        self._flattening.count(0, len(outputs) - 1)
        edges = []
        for output in outputs:
            self._read.add(output.id)
            feed = self._feeds.get(output.id)
            source, handle = (feed.source, feed.source_handle) if feed else (output.id, "output")
            edges.append(_moved(edge, len(outputs), source=source, source_handle=handle))
        return edges

    def entering(self, edge: Edge) -> list[Edge]:
        if edge.edge_type == "control":
            self._refuse("a control edge cannot fire a subgraph. Wire its inputs instead.")
            return []
        if edge.edge_type == "order":
            self._arriving.append(edge)
            return []
        if not (inputs := self._inputs.get(handle := edge.target_handle)):
            self._refuse_handle(f'its edge from "{edge.source}" ends at "{handle:.200}"', "Input", handle, self._inputs)
            return []
        self._flattening.count(0, len(inputs))
        self._changed.update(node.id for node in inputs)
        self._arriving.append(edge.model_copy(update={"id": None}))
        return [_moved(edge, len(inputs), target=node.id, target_handle="value") for node in inputs]

    def _refuse_handle(self, edge: str, kind: str, handle: str, known: dict[str, Any]) -> None:
        names = ", ".join(known) or "none"
        self._refuse(
            f"{edge}, and no {kind} node in it has that name (it has: {names:.500}).{suggestion(handle[:200], known)}"
        )

    def contents(self) -> tuple[list[Node], list[Edge]]:
        gone = self._read & self._feeds.keys()
        relays = self._read - gone
        for name, output in self._outputs.items():
            if output.id in relays:
                output.type, output.data = "nodetool.control.Reroute", {"input_value": output.data.get("value")}
            else:  # Like any other node's output that nothing reads, it is a result.
                output.data["name"] = self._node.label + (f".{name}" if len(self._outputs) > 1 else "")
        for edge in self._edges:
            if edge.target in relays and edge.target_handle == "value":
                edge.target_handle = "input_value"
        nodes = [node for node in self._nodes if node.id not in gone]
        edges = [edge for edge in self._edges if edge.target not in gone]
        stale = with_stale_pins(nodes, edges, self._changed)
        nodes = [node.model_copy(update={"pinned": {}}) if node.id in stale else node for node in nodes]
        own = {*self._inputs, *_EDITOR_FIELDS, SUBGRAPH_FIELDS[self._node.type]}
        unused = {name: v for name, v in self._node.data.items() if name not in own and v not in (None, "", [], {})}
        if not nodes or not (self._arriving or unused):
            return nodes, edges
        entry = Node(id=self._node.id, type=ENTRY_TYPE, name=self._node.name, data=unused)
        starts = [
            Edge(source=entry.id, sourceHandle=ENTERED, target=root, edge_type="order") for root in _roots(nodes, edges)
        ]
        return [entry, *nodes], [*self._entry_edges(), *starts, *edges]

    def _entry_edges(self) -> list[Edge]:
        """Several edges into one input make a list, which a dropped one only shortens, so those are only waited for."""
        by_handle: dict[str, list[Edge]] = defaultdict(list)
        for edge in self._arriving:
            by_handle[edge.target_handle if edge.edge_type == "data" else ""].append(edge)
        return [
            edge if len(edges) == 1 else edge.model_copy(update={"edge_type": "order"})
            for edges in by_handle.values()
            for edge in edges
        ]


def _moved(edge: Edge, copies: int, **ends: str) -> Edge:
    return edge.model_copy(update={**ends, "id": edge.id if copies == 1 else None})


def _roots(nodes: list[Node], edges: list[Edge]) -> list[str]:
    """Those that no other node is sure to feed."""
    loops = {node.id for node in nodes if node.type == LOOP_TYPE}
    bypassed = {node.id for node in nodes if node.ui_properties.get("bypassed")}
    fed = {e.target for e in edges if e.source not in bypassed and not (e.leads_back and e.target in loops)}
    return [node.id for node in nodes if node.id not in fed]
