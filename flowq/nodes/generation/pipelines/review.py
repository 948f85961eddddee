"""What a diffusers model will do with some settings, as far as the submitter's own files tell."""

import functools
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

from flowq.nodes.generation.loading import load_options
from flowq.nodes.generation.lost_syntax import syntax_warnings
from flowq.nodes.generation.paths import WEIGHT_FILES
from flowq.nodes.generation.pipelines.calls import Call, CallSettings, Model
from flowq.nodes.generation.pipelines.configs import read_configs
from flowq.nodes.generation.pipelines.encoders import syntax_support
from flowq.nodes.generation.pipelines.families import vae_scale
from flowq.nodes.generation.pipelines.signatures import read_signature
from flowq.nodes.generation.sizes import SIDES, rounded
from flowq.protocol.errors import FlowqError, PermanentError
from flowq.protocol.schedulers import scheduler_named
from flowq.protocol.values import Values
from flowq.sdk.engines.plugin import Review

_OF_THE_MODEL = ("controlnet", "components")
"""If these are not known, neither is the pipeline."""


def review(name: str, inputs: Values, varying: Collection[str]) -> Review:
    try:
        if any(each in varying for each in _OF_THE_MODEL) or _replaces_configs(inputs):
            return Review()
        if (model := _model(name, int(time.monotonic()))) is None:
            return Review()
        call = _call(model, _asked(model, inputs, varying))
        _check_sides(model, inputs)
    except PermanentError as error:
        raise FlowqError(str(error)) from None
    warnings = [*call.unused.values(), *syntax_warnings(inputs, model.title, *syntax_support(call))]
    return Review(describe(model, inputs, varying), warnings)


def _replaces_configs(inputs: Values) -> bool:
    """A component in one file takes the model's own configuration, and a text encoder's decides nothing here."""
    return any(
        not (name.startswith("text_encoder") or weights.partition("@")[0].endswith(WEIGHT_FILES))
        for name, weights in load_options(inputs).components
    )


def _check_sides(model: Model, inputs: Values) -> None:
    """The slot would refuse them too, but only after it has downloaded and loaded the model."""
    multiple = 2 * (vae_scale(model.configs) or 0) * model.family.has_patches
    for name in SIDES if multiple else ():
        if isinstance(side := inputs.get(name), int) and side % multiple:
            raise PermanentError(
                f'"{name}" is {side}, but {model.title} needs a multiple of {multiple}. Use {rounded(side, multiple)}.'
            )


@functools.lru_cache(maxsize=256)
def _model(name: str, _second: int) -> Model | None:
    """Kept for a moment, since each row of a table may ask."""
    configs = read_configs(name)
    signature = read_signature(configs.pipeline) if configs else None
    return Model(configs, signature) if configs and signature else None


def _asked(model: Model, inputs: Values, varying: Collection[str]) -> CallSettings:
    def count(name: str) -> int:
        value = inputs.get(name)
        return len(value) if isinstance(value, list) else int(name in varying or bool(value))

    edits = model.edits and not count("mask")
    is_guidance_known = "guidance_scale" not in varying and "engine_inputs" not in varying
    return CallSettings(
        prompt=bool(count("prompt")),
        negative=bool(inputs.get("negative_prompt")) and is_guidance_known,
        guidance=inputs.get("guidance_scale"),
        strength=inputs.get("strength"),
        scheduler=inputs.get("scheduler") or "",
        image=bool(count("image")) and not edits,
        mask=bool(count("mask")),
        control=bool(count("control")),
        references=count("references") + edits * count("image"),
        controlnet="ControlNet" if inputs.get("controlnet") else "",
        engine_inputs=inputs.get("engine_inputs") or {},
    )


def _call(model: Model, asked: CallSettings) -> Call:
    try:
        return model.call(asked)
    except PermanentError as error:
        if not asked.controlnet:
            raise
        try:  # Only its own files tell which kind a ControlNet is.
            return model.call(replace(asked, controlnet="ControlNetUnion"))
        except PermanentError:
            raise error from None


def images_needed(model: Model, controlnet: str) -> tuple[str, ...]:
    """The fewest of a generator's images with which the model can be called."""
    for task in ((), ("image",), ("image", "mask")):
        for names in (task, (*task, "control")):
            with suppress(PermanentError):
                model.call(replace(_asked(model, {}, names), controlnet=controlnet))
                return names
    return ()  # Drawing will say why it cannot.


def describe(model: Model, inputs: Values, varying: Collection[str] = ()) -> str:
    """The settings that do not vary, with the model's own for those that are left out."""
    width, height = inputs.get("width"), inputs.get("height")
    size = (width, height) if width and height else None if width or height else model.size
    guidance = model.guidance if inputs.get("guidance_scale") is None else inputs["guidance_scale"]
    steps = inputs.get("num_inference_steps") or model.steps
    parts = {
        "width": size and "x".join(map(str, size)),
        "num_inference_steps": steps and f"{steps} step{'s' * (steps != 1)}",
        "guidance_scale": "no guidance"
        if model.family.guidance_argument is None
        else guidance is not None and f"guidance {guidance:g}",
        "scheduler": scheduler_named(inputs.get("scheduler") or "") or model.sampler,
    }
    said = [str(text) for name, text in parts.items() if text and name not in varying]
    said += [f"{name}={value}" for name, value in (inputs.get("engine_inputs") or {}).items() if name not in varying]
    return f"{model.title}: {', '.join(said)}." if said else ""
