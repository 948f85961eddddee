"""Finds what decides the size at which a graph first samples, and the later sizes that must keep in step with it."""

import re
from collections.abc import Collection
from typing import NamedTuple

from flowq.nodes.generation.comfyui.graph import (
    Graph,
    Place,
    Target,
    chain,
    class_of,
    inputs_of,
    label,
    link_at,
    number_at,
    upstream,
    values_of,
)
from flowq.nodes.generation.comfyui.planning.loaders import file_input
from flowq.nodes.generation.comfyui.planning.passes import Pass

_PREFIXES = ("", "empty_latent_", "latent_", "image_", "target_", "resize_", "custom_", "generation_")
_PIXELS = ("pixels", "image", "images", "image_to_latent", "upscaled_image")
_CANVAS = (
    "latent_image", "latent", "optional_latent", "samples", "latents", "image_embeds", "av_latent", "video_latent",
    *_PIXELS, "input", "destination", "video", "pipe", "context", "base_ctx",
)  # fmt: skip
"""The inputs by which what is drawn on reaches a node, in order of precedence."""
_PRESETS = ("resolution", "aspect_ratio", "dimensions", "size_preset")
RESIZES = re.compile(r"scale|resize", re.I)
_CUTS = re.compile(r"crop|SetArea$", re.I)
_FACTORS = ("scale_by", "upscale_by", "upscale_model", "factor", "scale_factor", "multiplier")
_OFFSETS = ("x", "y", "x_offset", "y_offset", "offset_x", "offset_y")


class Pair(NamedTuple):
    width: Place
    height: Place

    def read(self, graph: Graph) -> tuple[int, int] | None:
        width, height = number_at(graph, self.width), number_at(graph, self.height)
        return None if width is None or height is None else (int(width), int(height))


class Canvas(NamedTuple):
    """What a first pass draws on."""

    node: str
    """The sampler, or the output of a graph that has none."""
    size: Pair | None
    loader: str | None
    """The node whose image it starts from, at that image's size unless `size` says otherwise."""
    pictures: frozenset[str]
    """All loaders that go into what it starts from."""
    path: tuple[str, ...]
    """From `node` back to where what it draws on begins."""
    doubt: str = ""
    candidates: tuple[Place, ...] = ()


def pair_of(graph: Graph, node: str) -> Pair | None:
    names = inputs_of(graph, node)
    prefix = next((each for each in _PREFIXES if f"{each}width" in names and f"{each}height" in names), None)
    return None if prefix is None else Pair(Place(node, f"{prefix}width"), Place(node, f"{prefix}height"))


def _has_preset(graph: Graph, node: str) -> bool:
    """Such a node reads its width and height only when its menu says "custom"."""
    chosen = [value for name, value in inputs_of(graph, node).items() if name in _PRESETS and isinstance(value, str)]
    return any("custom" not in value.lower() for value in chosen)


def find_canvas(graph: Graph, start: str) -> Canvas:
    path, pictures = [start], frozenset[str]()
    while wires := [(name, link) for name in _CANVAS if (link := link_at(graph, Place(path[-1], name)))]:
        name, link = wires[0]
        if link.node in path or ("batch_size" in inputs_of(graph, path[-1]) and pair_of(graph, path[-1])):
            break
        if name in _PIXELS and not pictures:
            pictures = frozenset(node for node in upstream(graph, link.node) if file_input(graph, node))
        path.append(link.node)
    loader = path[-1] if file_input(graph, path[-1]) else None
    for node in path[1:] or path:
        kind, pair = class_of(graph, node), pair_of(graph, node)
        if pair and not _has_preset(graph, node) and (RESIZES.search(kind) or not _CUTS.search(kind)):
            return Canvas(start, pair, loader, pictures, tuple(path))
        is_relative = not inputs_of(graph, node).keys().isdisjoint(_FACTORS)
        is_absolute = (RESIZES.search(kind) or _CUTS.search(kind)) and not is_relative
        if pair or is_absolute or (node == path[-1] and not loader):
            doubt = f"node {label(graph, node)} decides the size"
            return Canvas(start, None, loader, pictures, tuple(path), doubt, values_of(graph, node))
    return Canvas(start, None, loader, pictures, tuple(path))


def _measured(graph: Graph, pair: Pair) -> Pair | None:
    """The size of the resize node from whose picture this pair is taken as it is. The two must stay the same."""
    links = [link_at(graph, chain(graph, side)[-1]) for side in pair]
    if not (links[0] and links[1] and links[0].node == links[1].node):
        return None
    node = links[0].node
    if not pair_of(graph, node) and "ImageSize" in class_of(graph, node):
        node = link.node if (link := link_at(graph, Place(node, "image"))) else node
    own = pair_of(graph, node)
    is_resize = own and RESIZES.search(class_of(graph, node)) and not _has_preset(graph, node)
    return own if is_resize else None


def find_sides(graph: Graph, canvases: list[Canvas], outputs: Collection[str]) -> tuple[Target, Target]:
    doubtful = next((canvas for canvas in canvases if canvas.doubt), None)
    doubt, candidates = (doubtful.doubt, doubtful.candidates) if doubtful else ("", ())
    pairs = dict.fromkeys(canvas.size for canvas in canvases if canvas.size)
    for nodes in (upstream(graph, output) for output in outputs):
        parts = [canvas.size for canvas in canvases if canvas.size and canvas.node in nodes]
        if not doubt and len({pair.read(graph) for pair in parts} - {None}) > 1:
            doubt = "it draws the parts of one image at different sizes"
            candidates = tuple(side for pair in dict.fromkeys(parts) for side in pair)
    pairs |= dict.fromkeys(filter(None, [_measured(graph, pair) for pair in pairs]))
    width, height = (Target(tuple(pair[side] for pair in pairs), doubt, candidates) for side in (0, 1))
    return width, height


class LaterSizes(NamedTuple):
    scaled: tuple[Pair, ...]
    """Each keeps its ratio to the first size."""
    fixed: tuple[Pair, ...]
    """Regions and positions in pixels, which would be others at another size."""


def _offset(graph: Graph, node: str) -> Pair | None:
    """Where this node puts one picture on another, unless that is the corner."""
    places = [Place(node, name) for name in _OFFSETS if name in inputs_of(graph, node)]
    is_moved = len(places) == 2 and any(number_at(graph, place) for place in places)
    return Pair(*places) if is_moved else None


def _has_shape(size: tuple[int, int] | None, other: tuple[int, int] | None) -> bool:
    return bool(size and other and all(size) and size[0] * other[1] == size[1] * other[0])


def find_later_sizes(
    graph: Graph, passes: list[Pass], first: list[Place], size: tuple[int, int] | None, references: Collection[str]
) -> LaterSizes:
    """`first` are the inputs that take the size itself, which is `size` in the file. `references` keep their own."""
    samplers = {each.node for each in passes}
    drawn_at = {find_canvas(graph, node).size for node in samplers}
    scaled: list[Pair] = []
    fixed: list[Pair] = []
    sized = {place.node for place in first}
    # What a first size is computed from. If that holds a size of its own, it would be left behind.
    sources = {node for place in first if (link := link_at(graph, place)) for node in upstream(graph, link.node)}
    for node in (node for node in graph if node not in references):
        if (offset := _offset(graph, node)) and not sized.isdisjoint(upstream(graph, node)[1:]):
            fixed.append(offset)
        if not (pair := pair_of(graph, node)) or pair.width in first or pair.height in first:
            continue
        if not any(number_at(graph, side) for side in pair):
            continue  # The graph computes them, or 0 stands for the image's own.
        kind, is_later = class_of(graph, node), not samplers.isdisjoint(upstream(graph, node))
        names = inputs_of(graph, node)
        # The editor can tie inputs together, which an export shows only by their equal values. A text encoder's size
        # is a hint of style.
        is_tied = size is not None and pair.read(graph) == size and "clip" not in names
        if _CUTS.search(kind) and not RESIZES.search(kind) and (is_later or "conditioning" in names):
            fixed.append(pair)
        elif (
            pair in drawn_at
            or is_tied
            or (RESIZES.search(kind) and (is_later or node in sources or _has_shape(size, pair.read(graph))))
        ):
            (fixed if _has_preset(graph, node) else scaled).append(pair)
    return LaterSizes(tuple(scaled), tuple(fixed))


def in_step(side: float, first: int, wanted: int) -> int:
    """A later side for another first one. One that suited a latent still does."""
    multiple = next(each for each in (16, 8, 1) if each == 1 or (side % each == 0 and wanted % each == 0))
    exact = side * wanted / first
    if exact % 8 == 0:
        return int(exact)
    return max(1, round(exact / multiple)) * multiple
