"""Finds the nodes that load a file from the server's input folder, and what each one's picture is used as."""

import re
from collections.abc import Collection

from flowq.nodes.generation.comfyui.graph import (
    Graph,
    Place,
    Target,
    class_of,
    consumers,
    inputs_of,
    links_of,
    upstream,
)

_LOADS = re.compile(
    r"(?!.*(url|base64|path|dir|folder|batch|list|output|ETN_))(.*load.*(image|mask)|.*image.*load)", re.I
)
_CONTROL_WIRES = {"control_net", "controlnet", "model_patch"}
_REFERENCE_WIRES = {"ipadapter", "ipadapter_flux", "clip_vision", "insightface", "face_analysis", "photomaker"}
"""A node with one of these takes a style or a face from its picture, and nothing of its layout."""


def file_input(graph: Graph, node: str) -> Place | None:
    is_loader = _LOADS.match(class_of(graph, node)) and "image" in inputs_of(graph, node)
    return Place(node, "image") if is_loader else None


def reads_alpha(graph: Graph, node: str) -> bool:
    """Whether the graph uses the mask that this loader makes of its file's transparency."""
    if "channel" in inputs_of(graph, node):
        return bool(inputs_of(graph, node)["channel"] == "alpha")
    return any(output == 1 for _, output in consumers(graph, node))


def _gives_only_a_mask(graph: Graph, node: str) -> bool:
    uses = (output == 1 or class_of(graph, place.node) == "ImageToMask" for place, output in consumers(graph, node))
    return "channel" in inputs_of(graph, node) or all(uses)


def _having(graph: Graph, wires: set[str]) -> set[str]:
    return {node for node in graph if wires & inputs_of(graph, node).keys()}


def _only_through(graph: Graph, takers: set[str], outputs: Collection[str]) -> set[str]:
    """The nodes that reach the outputs as the `image` of these takers, and in no other way."""
    cut = {
        node: content | {"inputs": {n: v for n, v in content["inputs"].items() if n != "image" or node not in takers}}
        for node, content in graph.items()
    }
    return graph.keys() - upstream(cut, *outputs)


def find_references(graph: Graph, outputs: Collection[str]) -> set[str]:
    """The nodes whose picture only lends a style or a face, and so has nothing to do with the size that is drawn."""
    return _only_through(graph, _having(graph, _REFERENCE_WIRES), outputs)


def _find_controls(graph: Graph, outputs: Collection[str]) -> set[str]:
    """The nodes whose picture only steers a ControlNet, or gives its size."""
    appliers = _having(graph, _CONTROL_WIRES) - _having(graph, _REFERENCE_WIRES)
    return _only_through(graph, appliers | {node for node in graph if "ImageSize" in class_of(graph, node)}, outputs)


def find_images(graph: Graph, outputs: tuple[str, ...], started_from: set[str]) -> dict[str, Target]:
    """The targets of `image`, `references`, `mask` and `control`. `started_from` are the first passes' loaders."""
    loaders = [place for node in graph if (place := file_input(graph, node))]
    masks = [place for place in loaders if _gives_only_a_mask(graph, place.node)]
    steering = _find_controls(graph, outputs)
    controls = [place for place in loaders if place not in masks and place.node in steering]
    pictures = [place for place in loaders if place not in masks and place not in controls]
    ordered = _in_order(graph, pictures, started_from)
    sources = ordered[:1] if pictures else controls or masks
    masks = masks or [place for place in pictures if reads_alpha(graph, place.node)]

    def only(places: list[Place]) -> Target:
        is_clear = len(places) == 1
        doubt = "it has several loaders that could take it" if places[1:] or (pictures[1:] and not ordered) else ""
        return Target(tuple(places), "", tuple(loaders)) if is_clear else Target((), doubt, tuple(loaders))

    return {
        "image": only(sources),
        "references": Target(tuple(ordered[1:]), "", tuple(loaders)),
        "mask": only(masks),
        "control": only(controls),
    }


def _in_order(graph: Graph, pictures: list[Place], started_from: set[str]) -> list[Place]:
    """As far as the graph gives them an order: by a node's `image1`, `image2`..., or else the one that is drawn on."""
    if len(pictures) < 2:
        return pictures
    for node in graph:
        numbered = sorted((name, link.node) for name, link in links_of(graph, node) if re.fullmatch(r"image_?\d", name))
        behind = [[place for place in pictures if place.node in upstream(graph, source)] for _, source in numbered]
        if all(len(each) == 1 for each in behind) and sorted(each[0] for each in behind) == sorted(pictures):
            return [each[0] for each in behind]
    first = [place for place in pictures if place.node in started_from]
    others = [place for place in pictures if place not in first]
    return [] if len(first) != 1 else first if others[1:] else first + others


def inverts_mask(graph: Graph, loader: str) -> bool:
    """Whether this loader's mask is inverted on its way to where it says what is redrawn."""
    for node in graph:
        links = dict(links_of(graph, node))
        if "mask" in links and links.keys() & {"samples", "pixels"}:
            between = [each for each in upstream(graph, links["mask"].node) if loader in upstream(graph, each)]
            if between:
                return sum("Invert" in class_of(graph, each) for each in between) % 2 == 1
    return False
