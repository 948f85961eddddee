"""TextToImage and ImageToImage: from a node's inputs to an engine's requests, and from its pictures to files."""

import itertools
from typing import TYPE_CHECKING, Any

from flowq.nodes.generation.loading import LOAD_INPUTS, load_options, recorded
from flowq.nodes.generation.metadata import TEXT_TO_IMAGE, drawn_size, encode
from flowq.nodes.generation.models import portable_model, read_loras, resolve_lora, resolve_model, resolve_others
from flowq.nodes.generation.settings import check_settings, size_of
from flowq.nodes.pixels.conversion import decoded
from flowq.protocol.errors import FlowqError, PermanentError
from flowq.protocol.models import model_name
from flowq.protocol.values import Values
from flowq.sdk.context import Context, engine_for
from flowq.sdk.decorators import batch, builtin
from flowq.sdk.interfaces import Files, ImageRequest, ModelDefaults
from flowq.sdk.media import Image

if TYPE_CHECKING:
    import PIL.Image

IMAGE_TO_IMAGE = "nodetool.image.ImageToImage"

_BATCH_SIZE = 8
_PER_ITEM = ("prompt", "negative_prompt", "seed", "row")
# A batched input is annotated as a list, but its default is one invocation's value.
_NO_TEXT: Any = ""
_ANY_SEED: Any = -1
_NO_ROW: Any = None


def _pin(known: Values, files: Files) -> Values:
    resolvers = {"model": resolve_model, "lora": resolve_lora}
    resolved = {name: resolve(known[name], files) for name, resolve in resolvers.items() if name in known}
    resolved |= resolve_others(known, files)
    return {name: value for name, value in resolved.items() if value != known[name]}


_GENERATOR: Values = {
    "runs_on": "worker",
    "engine": True,
    "autosave": True,
    "cache": True,
    "model": "model",
    "noted": ("row", "offload"),
    "added": LOAD_INPUTS,
    "check": check_settings,
    "pin": _pin,
}


@builtin(TEXT_TO_IMAGE, batch=batch(_BATCH_SIZE, over=_PER_ITEM), **_GENERATOR)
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
) -> list[Image]:
    """Draw an image from a prompt.

    A size, step count or guidance that is left out (None) is the model's own. The seed -1 stands for one derived
    from the job's seed and the item's key. `row` only labels the image in the manifest. `timeout_seconds` and
    `entities` are NodeTool's, and have no effect.
    """
    return _generate(TEXT_TO_IMAGE, **locals())


@builtin(IMAGE_TO_IMAGE, batch=batch(_BATCH_SIZE, over=("image", *_PER_ITEM)), **_GENERATOR)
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
) -> list[Image]:
    """Redraw an image towards a prompt, from not at all (strength 0) to wholly (1).

    The result has the image's size unless another is asked for, to which the image is then scaled and cropped.
    The other inputs are TextToImage's.
    """
    return _generate(IMAGE_TO_IMAGE, **locals())


def _generate(node_type: str, ctx: Context, **inputs: Any) -> list[Image]:
    items = [inputs | _own(inputs, position) for position in range(len(ctx.members))]
    try:
        for item in items:  # What came over an edge was not known at submission.
            check_settings(item)
    except FlowqError as error:
        raise PermanentError(" ".join(error.problems)) from None
    options = load_options(inputs)
    engine = engine_for(ctx, inputs["model"], options)
    defaults = engine.defaults(inputs["model"], options)
    requests = [_request(item, defaults, member) for item, member in zip(items, ctx.members, strict=True)]
    images: list[Image] = []
    for _, group in itertools.groupby(requests, key=lambda request: (request.width, request.height)):
        alike = list(group)
        for request, picture in zip(alike, engine.generate(alike, ctx), strict=True):
            images.append(_file(node_type, picture, request, inputs["format"], defaults, _names(items[len(images)])))
    return images


def _names(item: Values) -> Values:
    """A redrawn photo keeps its name, so that its file can be told from the others."""
    origin = item["image"][0] if isinstance(item.get("image"), list) else item.get("image")
    return {field: value for field, value in origin.metadata.items() if field in ("name", "source")} if origin else {}


def _own(inputs: Values, position: int) -> Values:
    return {name: inputs[name][position] for name in ("image", *_PER_ITEM) if isinstance(inputs.get(name), list)}


def _request(item: Values, defaults: ModelDefaults, ctx: Context) -> ImageRequest:
    source = _source(item["image"]) if "image" in item else None
    size = size_of(
        item["target_width" if source else "width"],
        item["target_height" if source else "height"],
        item["aspect_ratio"],
        item["resolution"],
        source.size if source else (defaults.width, defaults.height),
        defaults.multiple,
    )
    strength = defaults.strength if item.get("strength") is None else item["strength"]
    return ImageRequest(
        prompt=item["prompt"],
        negative_prompt=item["negative_prompt"] or defaults.negative_prompt,
        seed=ctx.seed if item["seed"] == -1 else item["seed"],
        width=size[0],
        height=size[1],
        steps=item["num_inference_steps"] or defaults.steps,
        guidance=float(defaults.guidance if item["guidance_scale"] is None else item["guidance_scale"]),
        model=item["model"],
        scheduler=item["scheduler"],
        options=load_options(item),
        loras=read_loras(item["lora"]),
        image=_fitted(source, size) if source else None,
        strength=strength if source else None,
        safety_check=item["safety_check"],
    )


def _source(given: Image | list[Image]) -> "PIL.Image.Image":
    import PIL.Image

    images = given if isinstance(given, list) else [given]
    if len(images) != 1:
        raise PermanentError(f'"image" holds {len(images)} images, and one is needed. Put a ForEach before this node.')
    picture = decoded(images[0])
    if not picture.has_transparency_data or picture.getchannel("A").getextrema() == (255, 255):
        picture.info = {}  # The source's profile and labels do not describe what is drawn from it.
        return picture if picture.mode == "RGB" else picture.convert("RGB")
    picture = picture if picture.mode == "RGBA" else picture.convert("RGBA")
    # Whatever colour lies under transparent pixels was never meant to be seen.
    return PIL.Image.alpha_composite(PIL.Image.new("RGBA", picture.size, "white"), picture).convert("RGB")


def _fitted(source: "PIL.Image.Image", size: tuple[int, int]) -> "PIL.Image.Image":
    import PIL.Image
    import PIL.ImageOps

    return source if source.size == size else PIL.ImageOps.fit(source, size, PIL.Image.Resampling.LANCZOS)


def _file(
    node_type: str,
    picture: "PIL.Image.Image | bytes",
    request: ImageRequest,
    format: str,
    defaults: ModelDefaults,
    names: Values,
) -> Image:
    """The record has the size that was asked for and the metadata the size that came, which an upscaler changes."""
    common = {"prompt": request.prompt, "negative_prompt": request.negative_prompt, "seed": request.seed}
    extras = {
        "scheduler": request.scheduler,
        "dtype": request.options.dtype,
        "lora": [f"{lora.name}:{lora.weight}" for lora in request.loras],
        "strength": request.strength,
        **recorded(request.options),
    }
    extras = {name: value for name, value in extras.items() if value not in ("", [], None)}
    inputs = {
        "model": portable_model(request.model),
        **common,
        "width": request.width,
        "height": request.height,
        "num_inference_steps": request.steps,
        "guidance_scale": request.guidance,
        **extras,
        **({} if request.safety_check else {"safety_check": False}),
        "format": format.lower().replace("jpg", "jpeg") or "png",
    }
    width, height = drawn_size(picture)
    metadata = {
        **common,
        "model": model_name(request.model),
        "width": width,
        "height": height,
        "steps": request.steps,
        "guidance": request.guidance,
        **extras,
    }
    return encode(picture, node_type, inputs, request.scheduler or defaults.sampler, metadata | names)
