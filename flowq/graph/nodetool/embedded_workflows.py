"""Finds the workflow that a Subgraph or a Workflow node holds, in each of the forms in which NodeTool saves it."""

from typing import Any

from flowq.graph.model import SUBGRAPH_FIELDS, Node
from flowq.protocol.errors import FlowqError

_ONE_LEVEL_DOWN = ("properties", "dynamic_properties", "dynamic_outputs")


def document_of(node: Node) -> dict[str, Any]:
    """The workflow in it, as a file would have it."""
    field = SUBGRAPH_FIELDS[node.type]
    saved = node.data.get(field)
    if not saved and field != "graph":
        name = f' "{library_id!s:.100}"' if (library_id := node.data.get("workflow_id")) else ""
        raise FlowqError(
            f"it names a workflow{name} in NodeTool's library, and flowq has none. Export that workflow, and put "
            f"the file's content in this node's \"{field}\"."
        )
    graph = saved.get("graph", saved) if isinstance(saved, dict) else None
    if not isinstance(graph, dict) or "nodes" not in graph:
        raise FlowqError(f'its "{field}" holds no workflow. Give it an object with "nodes" and "edges".')
    return _as_saved(graph) | {"params": saved.get("params") if isinstance(saved, dict) else None}


def _as_saved(graph: dict[str, Any]) -> dict[str, Any]:
    """NodeTool may keep an inner graph as its editor holds it, with some fields in other places than in a file."""

    def node(given: Any) -> Any:
        data = given.get("data") if isinstance(given, dict) and "properties" not in given else None
        if not isinstance(data, dict) or not isinstance(data.get("properties"), dict):
            return given
        lifted = {name: data[name] for name in _ONE_LEVEL_DOWN if name in data}
        return given | lifted | ({"ui_properties": {"bypassed": True}} if data.get("bypassed") else {})

    def edge(given: Any) -> Any:
        is_control = isinstance(given, dict) and given.get("type") == "control" and not given.get("edge_type")
        return given | {"edge_type": "control"} if is_control else given

    nodes, edges = graph.get("nodes"), graph.get("edges")
    return graph | {
        "nodes": list(map(node, nodes)) if isinstance(nodes, list) else nodes,
        "edges": list(map(edge, edges)) if isinstance(edges, list) else edges,
    }
