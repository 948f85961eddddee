"""Recognises a job that flowq 0.1.0 built from the same command as a new submission.

`flowq generate` builds a slightly different workflow than that release did, so the two have different ids. Without
this, running the command again would be refused as another workflow, where it should go on with the job.
"""

from flowq.farm.interface import workflow_id_of
from flowq.graph.model import Edge, Graph, Node
from flowq.nodes.generation.tables import REQUEST, ROWS
from flowq.protocol.descriptors import LABELS
from flowq.protocol.models import COMFYUI

_FROM_READING = frozenset({"converted", "count", "keep_quotes"})
"""What Rows is given at submission. It follows from the table and its options, unless there is a folder or no table."""
_OTHER_SOURCES = frozenset({"folder", "listing", "each"})
_NEW_IN_COMFYUI = frozenset({"outputs", "named"})
"""Of a pinned ComfyUI workflow. flowq 0.1.0 kept only one of its save nodes."""


def _released_model(model: object) -> object:
    if isinstance(model, dict) and model.get("provider") == COMFYUI:
        return {name: value for name, value in model.items() if name not in _NEW_IN_COMFYUI}
    return model


def _with_released_models(node: Node) -> Node:
    """Unless the command names a workflow's outputs, with a #, which that release could not."""
    pinned = dict(node.pinned)
    if "#" not in str([node.data.get("model"), node.data.get("models")]):
        if "model" in pinned:
            pinned["model"] = _released_model(pinned["model"])
        if node.type == REQUEST and "models" in pinned:
            pinned["models"] = {name: _released_model(model) for name, model in pinned["models"].items()}
    return node.model_copy(update={"pinned": pinned})


def _as_released(graph: Graph) -> Graph:
    """As flowq 0.1.0 built it, whose requests gave a generator nothing of their rows but the number."""
    requests = {node.id for node in graph.nodes if node.type == REQUEST}

    def carries_labels(edge: Edge) -> bool:
        return edge.source in requests and edge.source_handle == edge.target_handle == LABELS

    if not any(map(carries_labels, graph.edges)):
        return graph
    edges = [edge for edge in graph.edges if not carries_labels(edge)]
    return graph.model_copy(update={"edges": edges, "nodes": list(map(_with_released_models, graph.nodes))})


def released_id(graph: Graph) -> str:
    """The id that flowq 0.1.0 gave it, if its table is one that the coordinator reads as it is."""
    return workflow_id_of(_as_released(graph))


def _as_given(node: Node) -> Node:
    given = node.data | node.pinned
    if node.type != ROWS or not given.get("table") or any(map(given.get, _OTHER_SOURCES)):
        return node
    return node.model_copy(update={"pinned": {name: v for name, v in node.pinned.items() if name not in _FROM_READING}})


def _id_as_given(graph: Graph) -> str:
    return workflow_id_of(graph.model_copy(update={"nodes": list(map(_as_given, graph.nodes))}))


def is_earlier_build(stored: Graph, wanted: Graph) -> bool:
    """Whether an earlier flowq built `stored` from the command and the files from which this one builds `wanted`."""
    return _id_as_given(stored) in (_id_as_given(wanted), _id_as_given(_as_released(wanted)))


def with_policies(stored: Graph, wanted: Graph) -> Graph:
    """A timeout or a batch size is no part of a workflow's id, and holds for the next run of an earlier build too."""
    policies = {node.id: node.flowq for node in wanted.nodes}
    nodes = [node.model_copy(update={"flowq": policies[node.id]}) for node in stored.nodes]
    return stored.model_copy(update={"nodes": nodes})


def _row_counts(graph: Graph) -> list[object]:
    return [node.pinned.get("count") for node in graph.nodes if node.type == ROWS]


def about_earlier_build(stored: Graph, wanted: Graph) -> str:
    pairs = zip(_row_counts(stored), _row_counts(wanted), strict=True)
    rows = next((f": {then} rows, where this one reads {now}" for then, now in pairs if then != now), "")
    return (
        f"An earlier flowq started this job, and it goes on with its files as that read them{rows}. For today's "
        "reading, and the rows' columns in the manifest, add --update. With --dry-run too, it says what that costs."
    )
