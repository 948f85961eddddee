"""The manifest's names for a generator's inputs, where those are not NodeTool's.

They are replaced at submission and not in analysis, so a job that was stored when they meant nothing draws as it did.
"""

from collections import defaultdict
from collections.abc import Mapping

from flowq.graph.model import Graph, Node
from flowq.protocol.values import Values

_OF_BOTH = {"steps": "num_inference_steps", "guidance": "guidance_scale"}
ALIASES: dict[str, dict[str, str]] = {
    "nodetool.image.TextToImage": _OF_BOTH,
    "nodetool.image.ImageToImage": _OF_BOTH | {"width": "target_width", "height": "target_height"},
}
"""By node type, from an alias to its input."""

_UNSET = (None, "")


def without_aliases(graph: Graph) -> tuple[Graph, list[str]]:
    """The graph with each input under its own name, and the inputs that were given under both."""
    aliases = {node.id: ALIASES[node.type] for node in graph.nodes if node.type in ALIASES}
    wired: dict[str, set[str]] = defaultdict(set)
    edges = []
    for edge in graph.edges:
        name = None
        if edge.edge_type == "data" and edge.target in aliases:
            wired[edge.target].add(edge.target_handle)
            name = aliases[edge.target].get(edge.target_handle)
        edges.append(edge.model_copy(update={"target_handle": name}) if name else edge)
    nodes, problems = [], []
    for node in graph.nodes:
        if own := aliases.get(node.id):
            problems += [_conflict(node, *names) for names in own.items() if _clash(node, wired[node.id], *names)]
        nodes.append(node.model_copy(update={"data": _renamed(node.data, own)}) if own else node)
    return graph.model_copy(update={"nodes": nodes, "edges": edges}), problems


def _clash(node: Node, wired: set[str], alias: str, name: str) -> bool:
    given = [spelling for spelling in (alias, name) if spelling in wired or node.data.get(spelling) not in _UNSET]
    return len(given) == 2 and (not wired.isdisjoint(given) or node.data[alias] != node.data[name])


def _conflict(node: Node, alias: str, name: str) -> str:
    return f'Node "{node.id}": "{alias}" is another name for "{name}", and both are given. Keep one.'


def _renamed(values: Values, aliases: Mapping[str, str]) -> Values:
    """An alias that is not set stays, as it did before it meant anything, so that the workflow keeps its id."""
    moved = {alias: name for alias, name in aliases.items() if values.get(alias) not in _UNSET}
    kept = {name: value for name, value in values.items() if name not in moved}
    return kept | {name: values[alias] for alias, name in moved.items()}


def event_without_aliases(node_type: str, properties: Values) -> Values:
    """A control event's properties. An alias that contradicts its input stays, and so fails the item by name."""
    if (aliases := ALIASES.get(node_type)) is None:
        return properties
    given = {alias: name for alias, name in aliases.items() if alias in properties}
    return _renamed(properties, {a: n for a, n in given.items() if properties.get(n, properties[a]) == properties[a]})


def parameter_aliases(graph: Graph) -> dict[str, str]:
    """From a workflow input that is named like a generator's, to its other name, if no input has that."""
    taken = {name for node in graph.nodes if node.is_input for name in (node.label, node.name, node.id)}
    pairs = {pair for node in graph.nodes for pair in ALIASES.get(node.type, {}).items()}
    return {name: other for pair in pairs for name, other in (pair, pair[::-1]) if name in taken and other not in taken}
