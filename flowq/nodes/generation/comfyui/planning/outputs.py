"""Which of a graph's nodes save something, and which of those are kept."""

import re
from collections.abc import Sequence

from flowq.nodes.generation.comfyui.graph import (
    Graph,
    class_of,
    consumers,
    inputs_of,
    label,
    links_of,
    title_of,
    upstream,
)
from flowq.nodes.generation.comfyui.inputs import nodes_called
from flowq.nodes.generation.comfyui.planning.passes import is_sampler, refines
from flowq.protocol.errors import FlowqError

ALL = "all"
SHOWN_ONLY = ("PreviewImage", "SaveImageWebsocket", "ETN_SendImageWebSocket")
"""They leave no lasting file, so a Save Image is sent in their place."""

_MEDIA = ("images", "image", "video", "audio", "mesh")
_SAVES = re.compile(r"save|VideoCombine", re.I)


def _picture(graph: Graph, node: str) -> str | None:
    return next((link.node for name, link in links_of(graph, node) if name in _MEDIA), None)


def _saves(graph: Graph, node: str) -> bool:
    inputs = inputs_of(graph, node)
    if "image_output" in inputs:  # The samplers of tinyterra and Easy Use save by themselves.
        return "Save" in str(inputs["image_output"])
    is_named = "filename_prefix" in inputs or _SAVES.search(class_of(graph, node))
    return bool(is_named and _picture(graph, node))


def _shows(graph: Graph, node: str) -> bool:
    is_preview = class_of(graph, node) in SHOWN_ONLY and _picture(graph, node)
    return bool(is_preview) or inputs_of(graph, node).get("image_output") == "Preview"


def savers(graph: Graph) -> list[str]:
    return [node for node in graph if _saves(graph, node)]


def _is_sampled(graph: Graph, node: str) -> bool:
    return any(is_sampler(graph, other) for other in upstream(graph, node))


def _is_draft(graph: Graph, node: str, others: list[str]) -> bool:
    """Whether another node saves this very picture once it has been refined or enlarged."""
    picture = _picture(graph, node) or node
    if class_of(graph, picture).startswith("VAEDecode"):
        picture = next((link.node for name, link in links_of(graph, picture) if name == "samples"), picture)
    own = set(upstream(graph, node))
    later = (step for other in others for step in upstream(graph, other) if step not in own)
    return _is_sampled(graph, node) and any(
        (refines(graph, step) if is_sampler(graph, step) else "Upscale" in class_of(graph, step))
        and picture in upstream(graph, step)
        for step in later
    )


def usual_outputs(graph: Graph) -> list[str]:
    """Every save node, but for drafts and for branches that have nothing to do with what is drawn."""
    if not (found := savers(graph)):
        if not (shown := [node for node in graph if _shows(graph, node)]):
            raise FlowqError("it saves no image. Add a Save Image node.")
        return [max(shown, key=lambda node: (_is_sampled(graph, node), len(upstream(graph, node))))]
    sampled = [node for node in found if _is_sampled(graph, node)]
    drawn = set(upstream(graph, *sampled))
    beside = [node for node in found if node not in sampled and (not drawn or drawn & set(upstream(graph, node)))]
    return [node for node in sampled if not _is_draft(graph, node, sampled)] + beside or found


def chosen_outputs(graph: Graph, names: Sequence[str]) -> list[str]:
    """By ids or titles."""
    if list(names) == [ALL] and ALL not in graph:
        return list(dict.fromkeys([*usual_outputs(graph), *savers(graph)]))
    chosen = []
    known = ", ".join(label(graph, node) for node in graph if _saves(graph, node) or _shows(graph, node)) or "none"
    for name in names:
        if not (nodes := nodes_called(graph, name)):
            raise FlowqError(f'the output "{name:.60}" is a node that it does not have. Its outputs are: {known}.')
        for node in nodes:
            if not (_saves(graph, node) or _shows(graph, node)) and any(consumers(graph, node)):
                raise FlowqError(f"node {node} ({title_of(graph, node):.40}) saves nothing. Its outputs are: {known}.")
        chosen += nodes
    if not chosen:
        raise FlowqError(f"no output is chosen. Its outputs are: {known}.")
    return list(dict.fromkeys(chosen))
