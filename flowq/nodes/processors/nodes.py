"""Upscale, RemoveBackground and DepthEstimation. Each result's metadata names the model or method that made it."""

import functools
from typing import Annotated, Any, TypeAlias

from pydantic import Field

from flowq.nodes.pixels.conversion import Picture, decoded, encoded, pixel_node
from flowq.nodes.processors.models import BACKGROUND_REMOVER, DEPTH_ESTIMATOR, UPSCALER, Kind, fault_of, weights_for
from flowq.protocol.errors import PermanentError
from flowq.sdk.context import Context, processor_for
from flowq.sdk.images.decoding import require_size
from flowq.sdk.interfaces import Processed
from flowq.sdk.media import Image

Model: TypeAlias = str | dict[str, Any]

_USUAL_SCALE = 2

_processor_node = functools.partial(pixel_node, model="model", cache=True)


def _weights(kind: Kind, model: Model) -> str | None:
    if fault := fault_of(kind, model):  # One that came over an edge was not known at submission.
        raise PermanentError(fault)
    return weights_for(kind, model)


def _output(done: Processed, origin: Image, source: Picture, kind: Kind, weights: str | None, **fields: Any) -> Image:
    """It keeps its origin's A1111 text, as A1111 does, but not flowq's record, which would draw the origin again."""
    import PIL.PngImagePlugin

    fields = {kind.name: weights or kind.method, **fields}
    if done.notes:
        earlier = origin.metadata.get("notes")
        fields["notes"] = [*(earlier if isinstance(earlier, list) else ()), *done.notes]
    texts = PIL.PngImagePlugin.PngInfo()
    if isinstance(parameters := source.info.get("parameters"), str):
        texts.add_text("parameters", parameters)
    return encoded(done.picture, origin, {"pnginfo": texts}, **fields)


@_processor_node("nodetool.image.Upscale", processor=UPSCALER.name, autosave=True)
def upscale(
    ctx: Context,
    image: Image,
    model: Model = "",
    scale: Annotated[float, Field(ge=1, le=16)] | None = _USUAL_SCALE,
    prompt: str = "",
) -> Image:
    """Enlarge an image with an upscaling model, tile by tile, or with "lanczos" by plain resampling.

    `model` is a [file that spandrel knows](image-models.md#upscale). A `scale` of null is the model's own. `prompt` is
    for NodeTool's hosted upscalers, and has no effect.
    """
    import PIL.Image

    weights, picture = _weights(UPSCALER, model), decoded(image)
    if weights:
        done = processor_for(ctx, UPSCALER.name, weights).process(picture, ctx, scale)
    else:
        scale = scale or _USUAL_SCALE
        size = require_size(round(picture.width * scale), round(picture.height * scale))
        note = "It was enlarged by plain resampling, and no model added detail."
        done = Processed(picture.resize(size, PIL.Image.Resampling.LANCZOS), [note])
    factor = scale or done.picture.width / picture.width
    return _output(done, image, picture, UPSCALER, weights, upscaled_by=float(factor))


@_processor_node("nodetool.image.RemoveBackground", processor=BACKGROUND_REMOVER.name, autosave=True)
def remove_background(ctx: Context, image: Image, model: Model = "") -> Image:
    """Make an image's background transparent with a segmentation model, or a plain one with "flood-fill".

    `model` is an [ONNX file](image-models.md#removebackground).
    """
    import PIL.ImageChops

    from flowq.nodes.generation.sources import opaque
    from flowq.nodes.processors.flood_fill import subject_of

    weights, picture, seen = _weights(BACKGROUND_REMOVER, model), decoded(image), opaque(image)
    if weights:
        subject, notes = processor_for(ctx, BACKGROUND_REMOVER.name, weights).process(seen, ctx)
    else:
        subject, notes = subject_of(seen), ["The colour of its border was removed, and no model looked at it."]
    if picture.mode.endswith("A"):
        subject = PIL.ImageChops.multiply(subject, picture.getchannel("A"))
    if not any(subject.histogram()[128:]):
        notes = [*notes, "No subject was found, so it is nearly all transparent."]
    (cutout := picture.copy()).putalpha(subject)
    return _output(Processed(cutout, notes), image, picture, BACKGROUND_REMOVER, weights)


@_processor_node("huggingface.depth_estimation.DepthEstimation", processor=DEPTH_ESTIMATOR.name)
def estimate_depth(ctx: Context, image: Image, model: Model = "") -> Image:
    """Make a depth map in grey, with a transformers model such as Depth Anything. What is nearest is white."""
    from flowq.nodes.generation.sources import opaque

    weights, seen = _weights(DEPTH_ESTIMATOR, model), opaque(image)
    done = processor_for(ctx, DEPTH_ESTIMATOR.name, str(weights)).process(seen, ctx)
    return _output(done, image, seen, DEPTH_ESTIMATOR, weights)
