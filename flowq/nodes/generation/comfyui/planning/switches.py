"""Takes out the switches whose position is known, so that only the chosen branches are bound and sent.

ComfyUI does not run the other branch, but it does refuse a graph for a file that is missing there.
"""

import re
from collections.abc import Collection

from flowq.nodes.generation.comfyui.graph import (
    Graph,
    Place,
    as_link,
    chain,
    changed,
    class_of,
    get,
    inputs_of,
    link_at,
    links_of,
    value_at,
)

_BRANCHES = (("on_true", "on_false"), ("tt_value", "ff_value"))
_NUMBERED = {"ImpactSwitch": "select", "LatentSwitch": "select", "easy anythingIndexSwitch": "index"}
_COMFYROLL = re.compile(r"CR .* Input Switch.*")
_FIRST_CONNECTED = "Any Switch (rgthree)"


def _selector(graph: Graph, node: str) -> Place | None:
    inputs, kind = inputs_of(graph, node), class_of(graph, node)
    for pair in _BRANCHES:
        others = [name for name in inputs if name not in pair]
        if len(others) == 1 and len(inputs) > 1:
            return Place(node, others[0])
    name = "Input" if _COMFYROLL.fullmatch(kind) else _NUMBERED.get(kind)
    return Place(node, name) if name in inputs else None


def _chosen(graph: Graph, node: str) -> Place | None:
    """The input that this node passes on, if it is a switch and that is certain."""
    inputs = inputs_of(graph, node)
    if class_of(graph, node) == _FIRST_CONNECTED:
        # It passes over an input that turns out to be empty, as an output of a Context may.
        first = min(links_of(graph, node), default=None)
        return Place(node, first[0]) if first and "Context" not in class_of(graph, first[1].node) else None
    if not (selector := _selector(graph, node)):
        return None
    position = value_at(graph, selector)
    if isinstance(position, bool):
        names = [pair[not position] for pair in _BRANCHES]
    else:
        names = [name for name in inputs if isinstance(position, int) and re.fullmatch(rf"\D+{position}", name)]
    found = [name for name in names if name in inputs]
    return Place(node, found[0]) if len(found) == 1 else None


def switch_inputs(graph: Graph) -> set[Place]:
    """The inputs whose values decide what `without_switches` gives."""
    selectors = [selector for node in graph if (selector := _selector(graph, node))]
    own = {Place(node, name) for node, _ in selectors for name in inputs_of(graph, node)}
    return own.union(*(chain(graph, selector) for selector in selectors))


def without_switches(graph: Graph, kept: Collection[str] = ()) -> Graph:
    """What a switch fed is fed by its chosen branch, unless it is to be `kept`. Nothing then needs the switch."""
    for _ in graph:  # One switch may feed another, or set its position.
        chosen = {node: place for node in graph if node not in kept and (place := _chosen(graph, node))}
        rewired = {
            Place(node, name): get(graph, chosen[link.node])
            for node in graph
            for name, link in links_of(graph, node)
            if link.node in chosen and link.output == 0 and _is_sound(graph, chosen[link.node])
        }
        if not rewired:
            break
        graph = changed(graph, rewired)
    return graph


def _is_sound(graph: Graph, place: Place) -> bool:
    link = link_at(graph, place)
    return link.node != place.node if link else not as_link(get(graph, place))
