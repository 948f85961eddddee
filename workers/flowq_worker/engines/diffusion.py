"""The diffusers engine. An image is the one that a direct call with its seed on a CPU generator gives.

Scheduler, LoRAs and dtype are set from each request, so nothing of one call reaches the next.
"""

import inspect
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import diffusers
import numpy
import PIL.Image
import torch

from flowq.protocol.errors import Cancelled, PermanentError
from flowq.protocol.models import Fingerprint
from flowq.protocol.schedulers import SCHEDULERS, scheduler_named
from flowq.sdk.context import Context
from flowq.sdk.interfaces import ImageRequest, LoadOptions, ModelDefaults
from flowq_worker.engines.loaded_pipeline import LoadedPipeline
from flowq_worker.engines.previews import Previewer, is_picture
from flowq_worker.engines.weights import Weights

_MOST_STEPS = 30
"""diffusers' default of 50 dates from slower schedulers."""
_PREVIEW_SECONDS = 0.5


class Diffusion:
    """The `Engine` of a diffusers folder, checkpoint or hub id."""

    def __init__(self, weights: Weights, device: str, wanted: str, options: LoadOptions) -> None:
        self._busy = threading.Lock()  # Two threads on one pipeline get wrong images, silently.
        self._previewer = Previewer()
        self.held = LoadedPipeline(weights, device, wanted, options)

    @property
    def size_bytes(self) -> int:
        return self.held.size_bytes

    @property
    def loaded(self) -> dict[str, Fingerprint]:
        return self.held.loaded

    def unload(self) -> None:
        self.held.unload()

    def save_memory(self) -> bool:
        return self.held.save_memory()

    def defaults(self, model: Any, options: LoadOptions) -> ModelDefaults:
        with self._busy:
            pipeline = self.held.require(model, options)
        scale = getattr(pipeline, "vae_scale_factor", 8)
        unet = getattr(pipeline, "unet", None)
        latent = getattr(pipeline, "default_sample_size", None) or (unet.config.sample_size if unet else 1024 // scale)
        height, width = (latent, latent) if isinstance(latent, int) else latent
        own = {name: parameter.default for name, parameter in inspect.signature(pipeline.__call__).parameters.items()}
        steps, guidance = own.get("num_inference_steps"), own.get("guidance_scale")
        return ModelDefaults(
            sampler=scheduler_named(kind := type(pipeline.scheduler).__name__) or kind,
            width=width * scale,
            height=height * scale,
            steps=min(steps, _MOST_STEPS) if isinstance(steps, int) else _MOST_STEPS,
            guidance=float(guidance) if isinstance(guidance, int | float) else 1.0,
            multiple=max(8, scale if unet else scale * 2),
        )

    def generate(self, requests: Sequence[ImageRequest], ctx: Context) -> list[PIL.Image.Image]:
        first = requests[0]
        if first.options.controlnet:
            raise PermanentError("A ControlNet needs a control image, and this item has none. Leave it out.")
        if first.strength == 0:
            return [request.image for request in requests if request.image]
        _check(first, self.defaults(first.model, first.options).multiple)
        pictures: dict[int, PIL.Image.Image] = {}
        # SDXL tells no negative prompt from an empty one, and a batch cannot mix none with some.
        for negated in (False, True):
            if group := {n: each for n, each in enumerate(requests) if bool(each.negative_prompt) == negated}:
                alike = list(group.values())
                with self._busy, self.held.in_use(alike) as own, _prepared(own, first) as pipeline:
                    pictures |= zip(group, self._run(pipeline, alike, ctx), strict=True)
        return [pictures[position] for position in range(len(requests))]

    def _run(self, pipeline: Any, requests: list[ImageRequest], ctx: Context) -> list[PIL.Image.Image]:
        first, callback = requests[0], _StepCallback(ctx, self._previewer)
        if ctx.cancelled:
            raise Cancelled
        arguments = {
            "prompt": [request.prompt for request in requests],
            "negative_prompt": [request.negative_prompt for request in requests] if first.negative_prompt else None,
            "image": [request.image for request in requests] if first.image else None,
            "strength": first.strength,
            # One each, so that an image does not depend on its batch; on the CPU, so that it does not on the card.
            "generator": [torch.Generator("cpu").manual_seed(request.seed) for request in requests],
            "width": first.width,
            "height": first.height,
            "num_inference_steps": first.steps,
            "guidance_scale": first.guidance,
            "output_type": "np",
            "callback_on_step_end": callback,
        }
        # A pipeline swallows what it does not know, so that is found out here.
        takes = inspect.signature(pipeline.__call__).parameters
        if first.negative_prompt and "negative_prompt" not in takes:
            ctx.log(f"A {type(pipeline).__name__} takes no negative prompt, so it has no effect.", "warning")
        _warn_of_cut_prompts(pipeline, requests, ctx)
        result = pipeline(**{name: value for name, value in arguments.items() if name in takes and value is not None})
        if not numpy.isfinite(result.images).all():
            dtype = self.held.dtype
            remedy = "Check the model and its LoRAs" if dtype == "float32" else "Set dtype to bfloat16 or float32"
            raise PermanentError(f"The model gave NaN instead of pixels, in {dtype}. {remedy}.")
        if any(getattr(result, "nsfw_content_detected", None) or ()):
            raise PermanentError(
                "The model's safety checker blacked the image out. Change the prompt or seed, or turn safety_check off."
            )
        pictures: list[PIL.Image.Image] = pipeline.numpy_to_pil(result.images)
        self._previewer.learn(callback.latents, pictures[0])
        return pictures


@contextmanager
def _prepared(pipeline: Any, request: ImageRequest) -> Iterator[Any]:
    scheduler, checker = pipeline.scheduler, getattr(pipeline, "safety_checker", None)
    try:
        pipeline.scheduler = _scheduler(scheduler, request.scheduler)
        if checker is not None and not request.safety_check:
            pipeline.safety_checker = None
        yield pipeline if request.image is None else _redrawing(pipeline)
    finally:
        pipeline.scheduler = scheduler
        if checker is not None:
            pipeline.safety_checker = checker


def _redrawing(pipeline: Any) -> Any:
    try:
        redrawing = diffusers.AutoPipelineForImage2Image.from_pipe(pipeline)
    except ValueError:
        raise PermanentError(f"A {type(pipeline).__name__} cannot start from an image. Use another model.") from None
    redrawing.set_progress_bar_config(disable=True)
    return redrawing


class _StepCallback:
    """Called after each step."""

    def __init__(self, ctx: Context, previewer: Previewer) -> None:
        self._ctx, self._previewer = ctx, previewer
        self._next_preview = 0.0
        self.latents: Any = None

    def __call__(self, pipeline: Any, step: int, _timestep: object, tensors: dict[str, Any]) -> dict[str, Any]:
        if self._ctx.cancelled:
            raise Cancelled  # diffusers' own interrupt would return the unfinished image as a success.
        self._ctx.progress(step + 1, getattr(pipeline, "num_timesteps", step + 1))
        self.latents = tensors.get("latents")
        # Reading latents makes the CPU wait for the GPU, so it is not left to the context to discard previews.
        if is_picture(self.latents) and time.monotonic() >= self._next_preview:
            self._ctx.preview(self._previewer.picture(self.latents))
            self._next_preview = time.monotonic() + _PREVIEW_SECONDS
        return tensors


def _check(request: ImageRequest, multiple: int) -> None:
    if request.width % multiple or request.height % multiple:
        raise PermanentError(
            f"The size is {request.width}x{request.height}, but this model needs multiples of {multiple}. Change it."
        )
    if request.strength is not None and request.steps * request.strength < 1:
        raise PermanentError(
            f"A strength of {request.strength:g} leaves none of {request.steps} steps to run. Raise either."
        )


def _scheduler(own: Any, name: str) -> Any:
    if not name:
        return own
    class_name, changes = SCHEDULERS[scheduler_named(name) or name]
    if class_name.startswith("FlowMatch") != type(own).__name__.startswith("FlowMatch"):
        raise PermanentError(
            f'The scheduler "{name}" does not suit this model, whose own is {type(own).__name__}. Leave it out.'
        )
    return getattr(diffusers, class_name).from_config(own.config, **changes)


def _warn_of_cut_prompts(pipeline: Any, requests: list[ImageRequest], ctx: Context) -> None:
    readers = [part for name, part in pipeline.components.items() if name.startswith("tokenizer") and part is not None]
    for prompt in dict.fromkeys(request.prompt for request in requests) if readers else ():
        if all(len(reader(prompt, verbose=False).input_ids) > reader.model_max_length for reader in readers):
            limit = max(reader.model_max_length for reader in readers)
            ctx.log(f"The model reads only the first {limit} tokens of the prompt {prompt[:40]!r}...", "warning")
