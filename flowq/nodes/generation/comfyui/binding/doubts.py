"""Checks what the rules of binding take for granted, so that a graph which they misjudge is warned of.

The rules know nodes by the names of their inputs. These checks go the other way: what is not known to be right is
in doubt.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from flowq.nodes.generation.comfyui.binding.refusals import placeholders_in
from flowq.nodes.generation.comfyui.graph import (
    Graph,
    Place,
    changed,
    class_of,
    inputs_of,
    label,
    links_of,
    pruned,
    upstream,
    value_at,
)
from flowq.nodes.generation.comfyui.inputs import set_flag
from flowq.nodes.generation.comfyui.planning.plan import SIDES, Plan
from flowq.nodes.generation.comfyui.planning.sizes import RESIZES, Canvas, pair_of
from flowq.protocol.values import Values

_KEEPS_SIZE = re.compile(
    r"VAE(En|De)code(Tiled|ForInpaint)?|SetLatentNoiseMask|.*Inpaint.*Conditioning|Repeat(Latent|Image)Batch"
    r"|(Latent|Image)FromBatch|Image(Blur|Sharpen|Invert)|LTXV(ConcatAVLatent|ImgToVideoInplace|AddGuide)"
    r"|InstructPixToPixConditioning|GetImageSize.*|Reroute.*|Context.*|.*[pP]ipe(In|Out|Edit)?"
)
_MODES = re.compile(r"proportion|aspect|ratio|method|mode|option|fit|type|condition|action|keep", re.I)
_EXACT = re.compile(
    r"stretch|fill|(fill / )?crop|pad\w*|always|disabled|false|custom|scale dimensions"
    r"|nearest.*|bi(linear|cubic|slerp)|area|lanczos",
    re.I,
)
"""The modes in which a resize gives the very size that it is told, and the ways to interpolate."""
_OTHER_MEASURE = re.compile(r"factor|scale_by|pixels|_side|length|get_image_size|(width|height)_input")


def size_doubt(plan: Plan, graph: Graph, canvas: Canvas, scaled: Collection[str]) -> str:
    """Why this pass may draw at another size than it is given. `scaled` are the loaders whose file has that size."""
    if canvas.doubt:
        return ""  # Then it is given none.
    path = canvas.path[1:]
    at = path.index(canvas.size.width.node) if canvas.size and canvas.size.width.node in path else len(path)
    others = [node for node in path if node != canvas.loader and not _KEEPS_SIZE.fullmatch(class_of(graph, node))]
    # Without a sampler, changing the size is often all that a workflow is for.
    if plan.passes and (unknown := [node for node in path[:at] if node in others]):
        return f"node {label(graph, unknown[0])} may change it"
    if at == len(path) or not RESIZES.search(class_of(graph, node := path[at])):
        return ""
    names = inputs_of(graph, node)
    has_its_shape = canvas.loader in scaled and set(others).isdisjoint(path[at + 1 :])
    if has_its_shape and not any(map(_OTHER_MEASURE.search, names)):
        return ""
    for name in names:
        value = value_at(graph, Place(node, name))
        is_exact = _EXACT.fullmatch(str(value)) or (name, value) == ("mode", "resize")
        if _MODES.search(name) and isinstance(value, str | bool) and not is_exact:
            return f"node {label(graph, node)} has {name} at {value!r:.40}"
    wired = [name for name, _ in links_of(graph, node) if _OTHER_MEASURE.search(name) and name != "pixels"]
    return f"node {label(graph, node)} also goes by its {wired[0]}" if wired else ""


def doubts(plan: Plan, graph: Graph, settings: Values, values: Mapping[Place, Any]) -> Iterator[str]:
    """`graph` has the engine inputs, which are `values`."""
    taken = placeholders_in(values)
    for setting in ("prompt", "seed"):
        if (places := plan.targets[setting].places) and setting not in taken and setting in (*settings, "seed"):
            for node in (each.node for each in plan.passes if each.is_first):
                if {place.node for place in places}.isdisjoint(upstream(graph, node)):
                    flag = set_flag(Place("NODE", "INPUT"), f"{{{setting}}}")
                    yield f'"{setting}" does not reach the sampler {label(graph, node)}. If it should, give {flag}.'
    if settings.keys().isdisjoint((*SIDES, "shape")) or not taken.keys().isdisjoint(SIDES):
        return
    scaled = [place.node for place in plan.targets["image"].places if "image" in settings]
    for doubt in dict.fromkeys(filter(None, (size_doubt(plan, graph, each, scaled) for each in plan.canvases))):
        yield f"It may draw at another size than the one given, since {doubt}. Check a first image."
    if tuple(settings.get(side) for side in SIDES) != plan.saved_size():
        yield from _sizes_left_behind(plan, graph, values)


def _sizes_left_behind(plan: Plan, graph: Graph, values: Mapping[Place, Any]) -> Iterator[str]:
    written = {place for write in plan.writes["width"] for place in write.chain}
    batches = [write.at for write in plan.batches]
    written |= {*values, *(pair.width for pair in plan.later_sizes)}
    # A node that only gave a size is no longer sent once that is written in its place.
    direct = {write.at: 0 for side in SIDES for write in plan.writes[side]} | dict.fromkeys(batches, 1)
    for node in pruned(changed(graph, direct), (each.output for each in plan.branches)):
        # A text encoder's size is a hint of style.
        if node in plan.references or "clip" in inputs_of(graph, node) or not (pair := pair_of(graph, node)):
            continue
        if written.isdisjoint(pair) and (size := pair.read(graph)) and all(size):
            flags = " ".join(set_flag(place, f"{{{side}}}") for place, side in zip(pair, SIDES, strict=True))
            yield f"Node {label(graph, node)} stays at {size[0]}x{size[1]}. If it should follow the size, give {flags}."
