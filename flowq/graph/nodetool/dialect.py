"""Adds the outputs that only NodeTool's nodes have, and warns where NodeTool would give another result."""

from flowq.graph.model import Edge, Graph, Node
from flowq.graph.plan import DONE, Step

_FOLDERS = ("nodetool.image.LoadImageFolder", "nodetool.image.LoadImageAssets")
_PROMPT = "nodetool.text.Prompt"
_COLLECT = "nodetool.control.Collect"
_COUNTING = ("Count", "Last", "Take", "Drop", "TakeWhile", "DropWhile", "Distinct", "Chunk")
_READ_FLAT = {"nodetool.text.Collect", *(f"nodetool.control.{name}" for name in _COUNTING)}


def is_set(value: object) -> bool:
    """An editor saves a reference with nothing in it for each file or model that was not chosen."""
    if isinstance(value, dict):
        return any(is_set(part) for name, part in value.items() if name != "type")
    return value not in (None, "", [])


def with_derived_outputs(graph: Graph) -> Graph:
    """Adds a node for each output that only repeats others: a folder's `images`, and a Prompt's variables.

    They then cost nothing unless they are connected, which matters for a list of 100,000 photos.
    """
    nodes = {node.id: node for node in graph.nodes}
    feeds = {(edge.target, edge.target_handle): edge for edge in graph.edges if edge.edge_type == "data"}
    added: dict[str, Node] = {}
    edges, pending = [], list(graph.edges)
    for edge in pending:  # It grows: an added edge may itself start at such an output.
        source, handle = nodes.get(edge.source), edge.source_handle
        derived = f"{edge.source}:{handle}"
        found = _derivation(source, handle, derived, feeds.get((edge.source, handle))) if source else None
        if found is None or derived in nodes:
            edges.append(edge)
            continue
        if derived not in added:
            added[derived] = found[0]
            pending += found[1]
        edges.append(edge.model_copy(update={"source": derived, "source_handle": "output"}))
    return graph.model_copy(update={"nodes": [*graph.nodes, *added.values()], "edges": edges}) if added else graph


def _derivation(source: Node, handle: str, derived: str, feed: Edge | None) -> tuple[Node, list[Edge]] | None:
    if source.type in _FOLDERS and handle == "images":
        gather = Edge(source=source.id, sourceHandle="image", target=derived, targetHandle="input_item")
        return Node(id=derived, type=_COLLECT), [gather]
    if source.type == _PROMPT and handle not in ("output", DONE) and (feed or handle in source.data):
        # The order edge gives it the Prompt's own keys, where the variable may come from a coarser scope.
        edges = [Edge(source=source.id, sourceHandle="output", target=derived, edge_type="order")]
        if feed:
            edges.append(feed.model_copy(update={"id": None, "target": derived, "target_handle": "input_value"}))
        return Node(id=derived, type="nodetool.control.Reroute", data={"input_value": source.data.get(handle)}), edges
    return None


def out_of_range(step: Step) -> list[str]:
    """`min` and `max` are the ends of an editor's slider. Saved workflows count on values beyond them."""
    value, low, high = (step.settings.get(name) for name in ("value", "min", "max"))
    if not step.node.is_input or not isinstance(value, int | float):
        return []
    if isinstance(low, int | float) and value < low:
        return [f"its value {value} is below its min of {low}, and is used as it is."]
    if isinstance(high, int | float) and value > high:
        return [f"its value {value} is above its max of {high}, and is used as it is."]
    return []


def differences(step: Step) -> list[str]:
    """Warnings for a node that flowq runs once for each parent, and NodeTool once for the whole job."""
    if (scope := step.shape.scope) == step.top:
        return []
    if step.node.type == _COLLECT:
        return [
            f"it gives one list for each item of {scope[-1]}, where NodeTool gives one flat list of everything. "
            "For that, Collect these lists too and add nodetool.list.Flatten."
        ]
    if step.node.type in _READ_FLAT:
        return [f"it starts afresh for each item of {scope[-1]}, where NodeTool reads all items as one stream."]
    return []
