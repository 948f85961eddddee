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

    A size, step count or guidance that is left out (None) is the model's own. The seed -1 stands for one derived
    from the job's seed and the item's key. `row` and `labels` only label the image in the manifest, and `written`
    is recorded: its prompts before their choices were made. `timeout_seconds` and `entities` are NodeTool's, and have
    no effect. `engine_inputs` are by their whole names, such as `pipeline.eta`. An item that has an `image` is drawn
    as by ImageToImage, so that one node serves a table in which only some rows have one.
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

    The result has the image's size unless another is asked for, to which the image is then scaled and cropped.
    With a `mask`, only what is white in it is redrawn. A model that edits looks at the image instead. The other
    inputs are TextToImage's.
    """
    return _generate(IMAGE_TO_IMAGE, **locals())


def _generate(node_type: str, ctx: Context, **inputs: Any) -> list[Any]:
    items = [inputs | _own(inputs, position) for position in range(len(ctx.members))]
    items = list(map(_as_its_kind, items)) if node_type == TEXT_TO_IMAGE else items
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
    for _, group in itertools.groupby(requests, key=_form):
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
    item = _as_its_kind(item) if call.node_type == TEXT_TO_IMAGE else item
    check_settings(item)
    return _request(item, engine.defaults(item["model"], load_options(item)), call.ctx)


def _as_its_kind(item: Values) -> Values:
    """An item of TextToImage without the input `image`, or else with ImageToImage's inputs."""
    if item["image"] is not None:
        return item | {"target_width": item["width"], "target_height": item["height"]}
    if item["mask"] is not None or item["strength"] is not None:
        raise PermanentError('"mask" and "strength" need an "image" to redraw. Give one, or leave them out.')
    del item["image"]
    return item


def _form(request: ImageRequest) -> tuple[Any, ...]:
    """What the requests of one call to an engine have in common, beyond what those of a batch do."""
    return request.width, request.height, request.mask is None, request.control is None, len(request.references)


def _own(inputs: Values, position: int) -> Values:
    return {name: inputs[name][position] for name in _PER_ITEM if isinstance(inputs.get(name), list)}


def _request(item: Values, defaults: ModelDefaults, ctx: Context) -> ImageRequest:
    redraws, sources = "image" in item, [opaque(image) for image in listed(item.get("image"))]
    edits = defaults.edits and item.get("mask") is None
    if redraws and len(sources) != 1 and not (edits and sources):
        raise PermanentError(f'"image" holds {len(sources)} images, and one is needed. Put a ForEach before this node.')
    control = None if item["control"] is None else control_of(item["control"])
    model_of_size = sources[0] if sources else control
    size = size_of(
        item["target_width" if redraws else "width"],
        item["target_height" if redraws else "height"],
        item["aspect_ratio"],
        item["resolution"],
        model_of_size.size if model_of_size else (defaults.width, defaults.height),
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
