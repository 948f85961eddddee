"""The node behind `flowq doctor --model`: it draws as a job would, and gives what that took in place of the image."""

import time
from typing import Any, TypedDict

from flowq.nodes.generation.generators import IMAGE_TO_IMAGE
from flowq.nodes.generation.loading import load_options
from flowq.nodes.generation.metadata import TEXT_TO_IMAGE
from flowq.nodes.generation.settings import check_settings
from flowq.protocol.errors import FlowqError, PermanentError
from flowq.protocol.values import Values
from flowq.sdk.context import Context, engine_for, usage_of
from flowq.sdk.decorators import builtin
from flowq.sdk.engines.interface import ModelDefaults
from flowq.sdk.interfaces import Files
from flowq.sdk.media import Image
from flowq.sdk.registry import definitions

TRIAL = "flowq.doctor.Trial"

_PROMPT = "a lighthouse on a cliff at dawn"
_SETTINGS = (
    "width", "height", "num_inference_steps", "dtype", "lora", "offload", "quantize", "compile", "components",
    "controlnet",
)  # fmt: skip
_NO_SETTINGS: dict[str, Any] = {}


class Measurement(TypedDict):
    """What drawing one image took on one slot."""

    width: int | None
    height: int | None
    steps: int | None
    load_seconds: float | None
    """None if the slot had the model."""
    download_seconds: float
    image_seconds: float
    compile_seconds: float | None
    peak_bytes: int | None
    plan: str | None
    notes: list[str]


def _pin(known: Values, files: Files) -> Values:
    pin, settings = definitions[TEXT_TO_IMAGE].pin, known.get("settings", {})
    if not (pin and isinstance(settings, dict) and "model" in known):
        return {}
    pinned = pin(settings | {"model": known["model"]}, files)
    return {"model": pinned.pop("model", known["model"]), "settings": settings | pinned}


def _check(known: Values) -> None:
    if unknown := known.get("settings", {}).keys() - set(_SETTINGS):
        raise FlowqError(f'A trial has no setting "{min(unknown):.40}". It has: {", ".join(_SETTINGS)}.')
    check_settings(known.get("settings", {}) | {name: known[name] for name in ("model",) if name in known})


@builtin(TRIAL, runs_on="worker", model="model", pin=_pin, check=_check)
def trial(ctx: Context, model: str | dict[str, Any] = "", settings: dict[str, Any] = _NO_SETTINGS) -> dict[str, Any]:
    """Draw one image, and say what that took. It is for `flowq doctor --model`, and may change between versions."""
    try:
        _check({"model": model, "settings": settings})
    except FlowqError as error:
        raise PermanentError(" ".join(error.problems)) from None
    options = load_options(settings)
    defaults = engine_for(ctx, model, options).defaults(model, options)
    inputs = settings | {"model": model, "prompt": _PROMPT}
    inputs |= _stand_ins(usage_of(ctx, model, options).needs, settings, defaults)
    image, seconds = _draw(ctx, inputs)
    compiling = None
    if options.compile:  # The first image is mostly the compiler's time.
        first, (image, seconds) = seconds, _draw(ctx, inputs)
        compiling = max(first - seconds, 0)
    usage, drawn = usage_of(ctx, model, options), image.metadata
    return dict(
        Measurement(
            width=drawn["width"],
            height=drawn["height"],
            steps=drawn["steps"],
            load_seconds=usage.load_seconds or None,
            download_seconds=usage.download_seconds,
            image_seconds=seconds,
            compile_seconds=compiling,
            peak_bytes=usage.peak_bytes,
            plan=usage.plan,
            notes=drawn.get("notes", []),
        )
    )


def _stand_ins(needs: tuple[str, ...], settings: Values, defaults: ModelDefaults) -> Values:
    """A white picture for each image that the model cannot do without. As a mask, it has everything redrawn."""
    import PIL.Image

    size = settings.get("width") or defaults.width, settings.get("height") or defaults.height
    return {name: Image.from_pil(PIL.Image.new("RGB", size, "white")) for name in needs}


def _draw(ctx: Context, inputs: Values) -> tuple[Image, float]:
    """Through the generator itself, as a batch of one."""
    generator = definitions[IMAGE_TO_IMAGE if "image" in inputs else TEXT_TO_IMAGE]
    batch = generator.descriptor.batch
    arguments = {name: [value] if batch and name in batch.over else value for name, value in inputs.items()}
    for side in ("width", "height") if "image" in inputs else ():
        arguments[f"target_{side}"] = arguments.pop(side, None)
    began = time.monotonic()
    (image,) = generator.function(ctx, **arguments)
    return image, time.monotonic() - began
