"""The diffusers engine. An image is the one that a direct call with its seed on a CPU generator gives.

Scheduler, LoRAs and dtype are set from each request, so nothing of one call reaches the next.
"""

import gc
import inspect
import os
import threading
import time
from collections.abc import Sequence
from typing import Any

import diffusers
import numpy
import PIL.Image
import torch

from flowq.protocol.errors import Cancelled, PermanentError
from flowq.protocol.models import Fingerprint
from flowq.protocol.schedulers import SCHEDULERS, scheduler_named
from flowq.sdk.context import Context
from flowq.sdk.interfaces import ImageRequest, Lora, ModelDefaults
from flowq_worker.engines.fingerprints import Loading, files_of
from flowq_worker.engines.pipelines import load_loras, load_pipeline
from flowq_worker.engines.previews import Previewer, is_picture
from flowq_worker.engines.weights import Weights

_MOST_STEPS = 30
"""diffusers' default of 50 dates from slower schedulers."""
_DECODED_TOGETHER = 1024 * 1024
"""Pixels. Decoding takes more memory than any other part, so a larger batch is decoded image by image."""
_PREVIEW_SECONDS = 0.5


class Diffusion:
    """The `Engine` of a diffusers folder, checkpoint or hub id."""

    def __init__(self, weights: Weights, device: str, wanted: str = "") -> None:
        self._device, self._wanted = device, wanted
        self._mapped: dict[int, int] = {}
        """Open files of weights, with the times that they had when they were loaded."""
        self._busy = threading.Lock()  # Two threads on one pipeline get wrong images, silently.
        self._load(weights, "")

    def _load(self, weights: Weights, dtype: str) -> None:
        self.unload()
        loading = Loading(weights, self._wanted)
        pipeline, self._usual_dtype = load_pipeline(loading.weights, self._device, dtype)
        self._fingerprint, self._pipeline = loading.finish(), pipeline
        self._wanted = self._fingerprint.digest if self._fingerprint else ""
        # On the CPU, tensors may be the pages of their file, and change when that is written over.
        mapped = files_of(weights).values() if weights.local and self._device == "cpu" else ()
        opened = (os.open(file, os.O_RDONLY) for file in mapped if file.suffix == ".safetensors")
        self._mapped = {file: os.fstat(file).st_mtime_ns for file in opened}
        self._weights, self._dtype = weights, dtype or self._usual_dtype
        self._scheduler = self._pipeline.scheduler
        self._checker = getattr(self._pipeline, "safety_checker", None)
        self._adapters: list[tuple[str, Fingerprint | None]] | None = []
        self._previewer = Previewer()
        modules = [part for part in self._pipeline.components.values() if isinstance(part, torch.nn.Module)]
        self.size_bytes = sum(tensor.nbytes for module in modules for tensor in module.state_dict().values())

    @property
    def loaded(self) -> dict[str, Fingerprint]:
        if self._pipeline is None or any(os.fstat(file).st_mtime_ns != then for file, then in self._mapped.items()):
            return {}
        held = [(self._weights.name, self._fingerprint), *(self._adapters or ())]
        return {name: fingerprint for name, fingerprint in held if fingerprint}

    def unload(self) -> None:
        self._pipeline = self._checker = None
        while self._mapped:
            os.close(self._mapped.popitem()[0])
        self.size_bytes = 0
        gc.collect()
        if self._device.startswith("cuda"):
            torch.cuda.empty_cache()

    def _require(self, model: Any, dtype: str | None = None) -> None:
        """Casting would round the weights for good, so another dtype is loaded afresh."""
        weights = Weights.of(model)
        wrong_dtype = dtype is not None and (dtype or self._usual_dtype) != self._dtype
        if self._pipeline is None or weights != self._weights or wrong_dtype:
            self._wanted = self._wanted if weights == self._weights else ""
            self._load(weights, dtype or "")

    def defaults(self, model: Any) -> ModelDefaults:
        with self._busy:
            self._require(model)
        pipeline: Any = self._pipeline
        scale = getattr(pipeline, "vae_scale_factor", 8)
        unet = getattr(pipeline, "unet", None)
        latent = getattr(pipeline, "default_sample_size", None) or (unet.config.sample_size if unet else 1024 // scale)
        height, width = (latent, latent) if isinstance(latent, int) else latent
        own = {name: parameter.default for name, parameter in inspect.signature(pipeline.__call__).parameters.items()}
        steps, guidance = own.get("num_inference_steps"), own.get("guidance_scale")
        return ModelDefaults(
            sampler=scheduler_named(kind := type(self._scheduler).__name__) or kind,
            width=width * scale,
            height=height * scale,
            steps=min(steps, _MOST_STEPS) if isinstance(steps, int) else _MOST_STEPS,
            guidance=float(guidance) if isinstance(guidance, int | float) else 1.0,
            multiple=max(8, scale if unet else scale * 2),
        )

    def generate(self, requests: Sequence[ImageRequest], ctx: Context) -> list[PIL.Image.Image]:
        first = requests[0]
        if first.strength == 0:
            return [request.image for request in requests if request.image]
        _check(first, self.defaults(first.model).multiple)
        with self._busy:
            self._require(first.model, first.dtype)
            pipeline = self._prepared(first)
            pictures: dict[int, PIL.Image.Image] = {}
            # SDXL tells no negative prompt from an empty one, and a batch cannot mix none with some.
            for negated in (False, True):
                if group := {n: each for n, each in enumerate(requests) if bool(each.negative_prompt) == negated}:
                    pictures |= zip(group, self._run(pipeline, list(group.values()), ctx), strict=True)
        return [pictures[position] for position in range(len(requests))]

    def _prepared(self, request: ImageRequest) -> Any:
        pipeline: Any = self._pipeline
        pipeline.scheduler = _scheduler(self._scheduler, request.scheduler)
        if self._checker is not None:
            pipeline.safety_checker = self._checker if request.safety_check else None
        self._apply(pipeline, request.loras)
        if request.image is None:
            return pipeline
        try:
            redrawing = diffusers.AutoPipelineForImage2Image.from_pipe(pipeline)
        except ValueError:
            raise PermanentError(
                f"A {type(pipeline).__name__} cannot start from an image. Use another model."
            ) from None
        redrawing.set_progress_bar_config(disable=True)
        return redrawing

    def _has(self, loras: Sequence[Lora]) -> bool:
        if self._adapters is None or len(loras) != len(self._adapters):
            return False
        pairs = zip(loras, self._adapters, strict=True)
        return all(lora.name == name and lora.stamp in ("", held and held.digest) for lora, (name, held) in pairs)

    def _apply(self, pipeline: Any, loras: Sequence[Lora]) -> None:
        if not self._has(loras):
            had, self._adapters = self._adapters, None  # A load that breaks off leaves it unknown what is there.
            if had != [] and hasattr(pipeline, "unload_lora_weights"):
                pipeline.unload_lora_weights()
            loadings = [Loading(Weights.named(lora.name, "LoRA"), lora.stamp) for lora in loras]
            load_loras(pipeline, [loading.weights for loading in loadings])
            self._adapters = [(loading.weights.name, loading.finish()) for loading in loadings]
        if loras:
            pipeline.set_adapters([str(n) for n in range(len(loras))], [lora.weight for lora in loras])

    def _run(self, pipeline: Any, requests: list[ImageRequest], ctx: Context) -> list[PIL.Image.Image]:
        first, callback = requests[0], _StepCallback(ctx, self._previewer)
        if ctx.cancelled:
            raise Cancelled
        if hasattr(getattr(pipeline, "vae", None), "use_slicing"):
            pipeline.vae.use_slicing = len(requests) * first.width * first.height > _DECODED_TOGETHER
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
            remedy = "Check the model and its LoRAs" if self._dtype == "float32" else "Set dtype to bfloat16 or float32"
            raise PermanentError(f"The model gave NaN instead of pixels, in {self._dtype}. {remedy}.")
        if any(getattr(result, "nsfw_content_detected", None) or ()):
            raise PermanentError(
                "The model's safety checker blacked the image out. Change the prompt or seed, or turn safety_check off."
            )
        pictures: list[PIL.Image.Image] = pipeline.numpy_to_pil(result.images)
        self._previewer.learn(callback.latents, pictures[0])
        return pictures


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
