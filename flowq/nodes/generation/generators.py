"""TextToImage and ImageToImage: from a node's inputs to an engine's requests, and from its pictures to outputs."""

import itertools
from typing import Any

from flowq.nodes.generation.engines import engine_of
from flowq.nodes.generation.loading import LOAD_INPUTS, load_options
from flowq.nodes.generation.metadata import TEXT_TO_IMAGE
from flowq.nodes.generation.models import read_loras, resolve_lora, resolve_model, resolve_others
from flowq.nodes.generation.saving.outputs import output_of
from flowq.nodes.generation.settings import check_settings
from flowq.nodes.generation.sizes import size_of
from flowq.nodes.generation.sources import control_of, fitted, listed, mask_for, opaque
from flowq.nodes.generation.tables.files import pinned_flags
from flowq.protocol.errors import FlowqError, PermanentError
from flowq.protocol.prompts import read_prompt
from flowq.protocol.values import Values
from flowq.sdk.batches import keep
from flowq.sdk.context import Context, engine_for
from flowq.sdk.decorators import batch, builtin
from flowq.sdk.engines.interface import Drawn, Engine, ImageRequest, ModelDefaults
from flowq.sdk.interfaces import Files, NextCall
from flowq.sdk.media import File, Image

IMAGE_TO_IMAGE = "nodetool.image.ImageToImage"

_BATCH_SIZE = 8
_PER_ITEM = ("prompt", "negative_prompt", "seed", "row", "control", "references", "image", "mask", "labels", "written")
# A batched input is annotated as a list, but its default is one invocation's value.
_NO_TEXT: Any = ""
_ANY_SEED: Any = -1
_NO_ROW: Any = None
_NO_IMAGE: Any = None
_NO_INPUTS: dict[str, Any] = {}
_ADDED: Values = LOAD_INPUTS | {"control": None, "references": None, "engine_inputs": {}, "syntax": ""}
_ADDED |= {"mask": None, "labels": None, "written": None}


def _pin(known: Values, files: Files) -> Values:
    resolvers = {"model": resolve_model, "lora": resolve_lora}
    resolved = {name: resolve(known[name], files) for name, resolve in resolvers.items() if name in known}
    resolved |= resolve_others(known, files)
    if "model" in resolved and isinstance(given := known.get("engine_inputs"), dict) and given:
        names = engine_of(resolved["model"]).file_inputs(resolved["model"], list(given))
        resolved["engine_inputs"] = pinned_flags(given, names, files)
    return {name: value for name, value in resolved.items() if value != known[name]}


_GENERATOR: Values = {
    "runs_on": "worker",
    "engine": True,
    "autosave": True,
    "cache": True,
    "model": "model",
    "noted": ("row", "offload", "labels"),
    "check": check_settings,
    "pin": _pin,
}


@builtin(
    TEXT_TO_IMAGE,
    batch=batch(_BATCH_SIZE, over=_PER_ITEM),
    added=_ADDED | {"image": None, "strength": None},
    **_GENERATOR,
)
def text_to_image(
    ctx: Context,
    model: str | dict[str, Any] = "",
    prompt: list[str] = _NO_TEXT,
    negative_prompt: list[str] = _NO_TEXT,
    seed: list[int] = _ANY_SEED,
    width: int | None = None,
    height: int | None = None,
    num_inference_steps: int | None = None,
    guidance_scale: float | None = None,
    scheduler: str = "",
    dtype: str = "",
    lora: str | list[Any] = "",
    format: str = "png",
    row: list[Any] = _NO_ROW,
    aspect_ratio: str = "",
    resolution: str = "",
    safety_check: bool = True,
    timeout_seconds: Any = None,
    entities: Any = None,
    offload: str = "auto",
    quantize: str = "",
    compile: bool = False,
    components: dict[str, str] | None = None,
    controlnet: str = "",
    control: list[Image | None] = _NO_IMAGE,
    references: list[Image | list[Image] | None] = _NO_IMAGE,
    engine_inputs: dict[str, Any] = _NO_INPUTS,
    syntax: str = "",
    image: list[Image | None] = _NO_IMAGE,
    mask: list[Image | None] = _NO_IMAGE,
    strength: float | None = None,
    labels: list[Any] = _NO_ROW,
    written: list[dict[str, str] | None] = _NO_ROW,
) -> list[Image]:
    """Draw an image from a prompt.

    A size, step count or guidance that is left out is the model's own. [Generators](generators.md) has the rules that
    all engines share. An input that the model's engine does not take is refused.

    - `model`: `procedural`, a diffusers folder, checkpoint or hub id, or `comfyui:FILE`.
    - `seed`: up to 2**64-1. With -1, one is derived from the job's seed and the item's key.
    - `width`, `height`: up to 8192. A side that is left out follows `aspect_ratio`, such as `16:9`, and `resolution`,
      which is a short edge of `1K`, `2K` or `4K`.
    - `num_inference_steps` (1 to 1000) and `guidance_scale` (0 to 100) may also be called `steps` and `guidance`.
    - `scheduler`: a name such as `Euler a` or `DPM++ 2M Karras`.
    - `lora`: a file or hub id with an optional weight, as in `ink.safetensors:0.8`, or a list of them.
    - `format`: `png`, or `jpeg` or `webp` at quality 95.
    - `safety_check`: false skips the model's safety checker. An image that the checker blacks out fails its item.
    - `dtype`, `offload`, `quantize`, `compile`, `components` (a dict) and `controlnet`: how a diffusers model is
      [loaded](memory.md).
    - `control`, `references`: an image for a ControlNet to follow, and images for an editing model to look at.
    - `image`, `mask`, `strength`: an item that has an `image` is drawn as by ImageToImage.
    - `engine_inputs`: further inputs by their whole names, such as `pipeline.eta`, or `NODE.INPUT` for ComfyUI.
    - `syntax`: `a1111` reads [weights, BREAK and LoRA tags](prompts.md) in the prompts.
    - `row`, `labels` (a dict): fields for the manifest. They change neither the file nor the cache key.
    - `written`: `prompt_template` and `negative_template` for the record, as they were before any choice was made.
    - `timeout_seconds`, `entities`: NodeTool's. They have no effect, and are warned of.
    """
    return _generate(TEXT_TO_IMAGE, **locals())


@builtin(IMAGE_TO_IMAGE, batch=batch(_BATCH_SIZE, over=_PER_ITEM), added=_ADDED, **_GENERATOR)
def image_to_image(
    ctx: Context,
    image: list[Image | list[Image]],
    model: str | dict[str, Any] = "",
    prompt: list[str] = _NO_TEXT,
    negative_prompt: list[str] = _NO_TEXT,
    seed: list[int] = _ANY_SEED,
    strength: float | None = None,
    target_width: int | None = None,
    target_height: int | None = None,
    num_inference_steps: int | None = None,
    guidance_scale: float | None = None,
    scheduler: str = "",
    dtype: str = "",
    lora: str | list[Any] = "",
    format: str = "png",
    row: list[Any] = _NO_ROW,
    aspect_ratio: str = "",
    resolution: str = "",
    safety_check: bool = True,
    timeout_seconds: Any = None,
    entities: Any = None,
    offload: str = "auto",
    quantize: str = "",
    compile: bool = False,
    components: dict[str, str] | None = None,
    controlnet: str = "",
    control: list[Image | None] = _NO_IMAGE,
    references: list[Image | list[Image] | None] = _NO_IMAGE,
    engine_inputs: dict[str, Any] = _NO_INPUTS,
    syntax: str = "",
    mask: list[Image | None] = _NO_IMAGE,
    labels: list[Any] = _NO_ROW,
    written: list[dict[str, str] | None] = _NO_ROW,
) -> list[Image]:
    """Redraw an image towards a prompt, from not at all (strength 0) to wholly (1).

    The inputs that are not listed here are TextToImage's.

    - `image`: it is scaled and cropped to the result's size, and any transparency is laid on white. A model that edits
      looks at the image instead of starting from it.
    - `strength`: 0.65 if it is left out, or 1 with a mask. A ComfyUI workflow keeps its own.
    - `mask`: only what is white in it is redrawn. It must have the image's shape.
    - `target_width`, `target_height`: also called `width` and `height`. Without them the result has the image's size,
      rounded to what the model needs.
    """
    return _generate(IMAGE_TO_IMAGE, **locals())


def _generate(node_type: str, ctx: Context, **inputs: Any) -> list[Any]:
    """One output for each member of the batch. Each of `_PER_ITEM` is a list with a value for each member."""
    items = [inputs | _inputs_at(inputs, position) for position in range(len(ctx.members))]
    items = list(map(_by_source_image, items)) if node_type == TEXT_TO_IMAGE else items
    try:
        for item in items:  # What came over an edge was not known at submission.
            check_settings(item)
    except FlowqError as error:
        raise PermanentError(" ".join(error.problems)) from None
    options = load_options(inputs)
    engine = engine_for(ctx, inputs["model"], options)
    defaults = engine.defaults(inputs["model"], options)
    requests = [_request(item, defaults, member) for item, member in zip(items, ctx.members, strict=True)]
    outputs: list[Image | File] = []
    for _, group in itertools.groupby(requests, key=_call_key):
        alike = list(group)
        for request, picture in zip(alike, engine.generate(alike, ctx), strict=True):
            drawn = picture if isinstance(picture, Drawn) else Drawn(picture)
            output = output_of(IMAGE_TO_IMAGE if "image" in request.inputs else node_type, drawn, request, defaults)
            keep(ctx.members[len(outputs)], output)
            outputs.append(output)
    return outputs


def next_request(call: NextCall, engine: Engine) -> ImageRequest:
    """What that call will ask of its engine, which must be of this one's kind."""
    item = dict(call.arguments)
    item = _by_source_image(item) if call.node_type == TEXT_TO_IMAGE else item
    check_settings(item)
    return _request(item, engine.defaults(item["model"], load_options(item)), call.ctx)


def _by_source_image(item: Values) -> Values:
    """An item of TextToImage without the input `image`, or else with ImageToImage's inputs."""
    if item["image"] is not None:
        return item | {"target_width": item["width"], "target_height": item["height"]}
    if item["mask"] is not None or item["strength"] is not None:
        raise PermanentError('"mask" and "strength" need an "image" to redraw. Give one, or leave them out.')
    del item["image"]
    return item


def _call_key(request: ImageRequest) -> tuple[Any, ...]:
    """What the requests of one call to an engine have in common, beyond what those of a batch do."""
    return request.width, request.height, request.mask is None, request.control is None, len(request.references)


def _inputs_at(inputs: Values, position: int) -> Values:
    return {name: inputs[name][position] for name in _PER_ITEM if isinstance(inputs.get(name), list)}


def _request(item: Values, defaults: ModelDefaults, ctx: Context) -> ImageRequest:
    redraws, sources = "image" in item, [opaque(image) for image in listed(item.get("image"))]
    edits = defaults.edits and item.get("mask") is None
    if redraws and len(sources) != 1 and not (edits and sources):
        raise PermanentError(f'"image" holds {len(sources)} images, and one is needed. Put a ForEach before this node.')
    control = None if item["control"] is None else control_of(item["control"])
    sizing_image = sources[0] if sources else control
    size = size_of(
        item["target_width" if redraws else "width"],
        item["target_height" if redraws else "height"],
        item["aspect_ratio"],
        item["resolution"],
        sizing_image.size if sizing_image else (defaults.width, defaults.height),
        defaults.multiple,
    )
    source = sources.pop() if sources and not edits else None
    mask = mask_for(source, item["mask"]) if source and item["mask"] is not None else None
    if (strength := item.get("strength")) is None and source:
        strength = 1.0 if mask else defaults.strength
    guidance = defaults.guidance if item["guidance_scale"] is None else item["guidance_scale"]
    prompt, negative = item["prompt"], item["negative_prompt"] or defaults.negative_prompt
    prompts = (read_prompt(prompt), read_prompt(negative)) if item["syntax"] else None
    seed = ctx.seed if item["seed"] == -1 else item["seed"]
    return ImageRequest(
        prompt=prompts[0].text if prompts else prompt,
        negative_prompt=prompts[1].text if prompts else negative,
        seed=seed,
        width=size[0],
        height=size[1],
        steps=item["num_inference_steps"] or defaults.steps,
        guidance=None if guidance is None else float(guidance),
        model=item["model"],
        scheduler=item["scheduler"],
        options=load_options(item),
        loras=read_loras(item["lora"]),
        image=fitted(source, size) if source else None,
        strength=strength,
        safety_check=item["safety_check"],
        mask=fitted(mask, size) if mask else None,
        control=fitted(control, size) if control else None,
        references=(*sources, *map(opaque, listed(item["references"]))),
        engine_inputs=item["engine_inputs"],
        prompts=prompts,
        inputs=item | {"seed": seed},
    )
