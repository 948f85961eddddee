"""The diffusers engine. An image is the one that a direct call with its seed on a CPU generator gives.

Scheduler, LoRAs and dtype are set from each request, so nothing of one call reaches the next.
"""

import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import diffusers
import numpy
import PIL.Image
import torch

from flowq.nodes.generation.lost_syntax import lost_syntax
from flowq.nodes.generation.pipelines.calls import Call, CallSettings
from flowq.nodes.generation.pipelines.encoders import syntax_support
from flowq.nodes.generation.pipelines.families import EDITION
from flowq.nodes.generation.pipelines.review import describe, images_needed
from flowq.protocol.errors import Cancelled, PermanentError
from flowq.protocol.models import Fingerprint
from flowq.protocol.schedulers import SCHEDULERS, scheduler_named
from flowq.protocol.values import Values
from flowq.sdk.context import Context, place_of
from flowq.sdk.engines.interface import Drawn, EngineUsage, ImageRequest, LoadOptions, ModelDefaults
from flowq_worker.engines.diffusers.introspection import model_of, sibling_of, usual_size
from flowq_worker.engines.diffusers.loaded_pipeline import LoadedPipeline
from flowq_worker.engines.diffusers.previews import Previewer, StepCallback
from flowq_worker.engines.diffusers.prompt_encoding import chunks_needed, prompts_read, with_embeddings
from flowq_worker.engines.diffusers.prompt_limits import tokens_read
from flowq_worker.engines.weights.locations import Weights

_TEXTS = {"prompt": "prompt", "negative_prompt": "negative prompt"}


class DiffusersEngine:
    """The `Engine` of a diffusers folder, checkpoint or hub id.

    It splits a batch into the calls that the pipeline can take, makes them, and notes each setting that had no effect.
    `held` is the pipeline itself, with its LoRAs and its place in memory.
    """

    def __init__(self, weights: Weights, device: str, wanted: str, options: LoadOptions) -> None:
        self._busy = threading.Lock()  # Two threads on one pipeline get wrong images, silently.
        self._previewer = Previewer()
        self._logged: deque[tuple[str, str, str]] = deque(maxlen=100)
        self._weights, self._device = weights, device
        self.held = LoadedPipeline(weights, device, wanted, options)
        self._model = model_of(weights.name, self.held.pipeline)

    @property
    def size_bytes(self) -> int:
        return self.held.size_bytes

    @property
    def loaded(self) -> dict[str, Fingerprint]:
        loaded, name = self.held.loaded, self._weights.name
        if name in loaded:
            loaded[name] = loaded[name]._replace(edition=EDITION, corrected=self._model.family.corrected)
        return loaded

    def unload(self) -> None:
        self.held.unload()

    def save_memory(self) -> bool:
        return self.held.save_memory()

    def usage(self, options: LoadOptions) -> EngineUsage:
        held = self.held
        where = str(held.plan).replace("on the card", "in memory") if self._device == "cpu" else str(held.plan)
        plan = ", ".join(filter(None, (where, held.dtype, options.quantize)))
        return EngineUsage(images_needed(self._model, self._controlnet(options)), plan, held.peak_bytes)

    def defaults(self, model: Any, options: LoadOptions) -> ModelDefaults:
        with self._busy:
            self._weights, pipeline = Weights.of(model), self.held.require(model, options)
            own = self._model = model_of(self._weights.name, pipeline)
        scale, unet = getattr(pipeline, "vae_scale_factor", 8), getattr(pipeline, "unet", None)
        width, height = own.size or usual_size(pipeline, scale)
        multiple = max(8, scale if unet else scale * 2)
        return ModelDefaults(own.sampler, width, height, own.steps, own.guidance, multiple=multiple, edits=own.edits)

    def generate(self, requests: Sequence[ImageRequest], ctx: Context) -> list[Drawn]:
        first = requests[0]
        if first.strength == 0 and first.image:
            return [Drawn(request.image) for request in requests if request.image]
        _check(first, self.defaults(first.model, first.options).multiple)
        if not self._weights.local:  # The submitter may not have had its files to look at.
            self._log_once(ctx, "defaults", f"Unless told otherwise, {describe(self._model, {})}", "info")
        drawn: dict[int, Drawn] = {}
        for call, chunks, group in self._calls(requests):
            alike = [requests[position] for position in group]
            try:
                with self._busy, self.held.in_use(alike) as own, self._prepared(own, call, first) as pipeline:
                    drawn |= zip(group, self._run(pipeline, call, chunks, alike, ctx), strict=True)
            except _Refused as refusal:
                raise PermanentError(f"{call.pipeline} refused these settings: {refusal.__cause__}") from refusal
        return [drawn[position] for position in range(len(requests))]

    def _calls(self, requests: Sequence[ImageRequest]) -> list[tuple[Call, int, list[int]]]:
        """Each with the number of chunks that its prompts are encoded in, and its requests' positions."""
        calls = []
        for group in self._groups(requests):
            call = self._model.call(self._asked(requests[group[0]]))
            by_chunks: dict[int, list[int]] = {}
            for position in group:
                by_chunks.setdefault(chunks_needed(self.held.pipeline, call, requests[position]), []).append(position)
            calls += [(call, chunks, positions) for chunks, positions in by_chunks.items()]
        return calls

    def _groups(self, requests: Sequence[ImageRequest]) -> list[list[int]]:
        """The positions of those that can share a call. To some pipelines, a list of images is for every prompt."""
        first = requests[0]
        has_images = first.image or first.control
        if first.references or (has_images and not self._model.family.batches_images) or not self._model.has_prompt:
            return [[position] for position in range(len(requests))]
        # SDXL tells no negative prompt from an empty one, and a batch cannot mix none with some.
        groups: dict[bool, list[int]] = {}
        for position, request in enumerate(requests):
            groups.setdefault(bool(request.negative_prompt), []).append(position)
        return list(groups.values())

    def _controlnet(self, options: LoadOptions) -> str:
        return f"ControlNet{'Union' * ('Union' in type(self.held.controlnet).__name__)}" if options.controlnet else ""

    def _asked(self, request: ImageRequest) -> CallSettings:
        return CallSettings(
            prompt=bool(request.prompt),
            negative=bool(request.negative_prompt),
            guidance=request.guidance,
            strength=request.strength,
            scheduler=request.scheduler,
            image=request.image is not None,
            mask=request.mask is not None,
            control=request.control is not None,
            references=len(request.references),
            controlnet=self._controlnet(request.options),
            engine_inputs=dict(request.engine_inputs),
        )

    @contextmanager
    def _prepared(self, own: Any, call: Call, request: ImageRequest) -> Iterator[Any]:
        """The pipeline of the call's class, with the request's scheduler and safety checker for this call only."""
        scheduler, checker = own.scheduler, getattr(own, "safety_checker", None)
        try:
            if request.scheduler:
                class_name, changes = SCHEDULERS[scheduler_named(request.scheduler) or ""]
                own.scheduler = getattr(diffusers, class_name).from_config(scheduler.config, **changes)
            if checker is not None and not request.safety_check:
                own.safety_checker = None
            added = {"controlnet": self.held.controlnet} if request.options.controlnet else {}
            yield sibling_of(own, call.pipeline, added) if added or call.pipeline != type(own).__name__ else own
        finally:
            if own.scheduler is not scheduler:
                own.scheduler = scheduler
            if checker is not None:
                own.safety_checker = checker

    def _run(self, pipeline: Any, call: Call, chunks: int, requests: list[ImageRequest], ctx: Context) -> list[Drawn]:
        if ctx.cancelled:
            raise Cancelled
        callback = StepCallback(ctx, self._previewer, requests[0].steps)
        arguments = self._arguments(call, requests, callback)
        if chunks:
            arguments = with_embeddings(pipeline, call, arguments, requests, chunks)
        try:
            result = pipeline(**arguments)
        except (ValueError, TypeError, NotImplementedError) as error:
            raise _Refused from error
        pixels = result[0]
        if getattr(pixels, "ndim", 0) != 4 or len(pixels) != len(requests):
            raise PermanentError(f"{call.pipeline} does not give one image for each prompt. Use another model.")
        if not numpy.isfinite(pixels).all():
            dtype = self.held.dtype
            remedy = "Check the model and its LoRAs" if dtype == "float32" else "Set dtype to bfloat16 or float32"
            raise PermanentError(f"The model gave NaN instead of pixels, in {dtype}. {remedy}.")
        if any(getattr(result, "nsfw_content_detected", None) or ()):
            raise PermanentError(
                "The model's safety checker blacked the image out. Change the prompt or seed, or run a workflow whose "
                'generator has "safety_check" set to false. `flowq generate --save-workflow FILE` writes one to edit.'
            )
        pictures: list[PIL.Image.Image] = pipeline.numpy_to_pil(pixels)
        self._previewer.learn(callback.latents, pictures[0])
        used: Values = dict.fromkeys(call.unused)
        if "num_inference_steps" not in call.parameters:
            used["steps"] = None
        if "strength" not in call.parameters:
            used["strength"] = None
        if schedule := call.arguments.get("timesteps") or call.arguments.get("sigmas"):
            used["steps"] = len(schedule)
        return [
            Drawn(picture, used, self._notes(pipeline, call, request, picture, ctx))
            for request, picture in zip(requests, pictures, strict=True)
        ]

    def _arguments(self, call: Call, requests: list[ImageRequest], callback: StepCallback) -> Values:
        first = requests[0]
        each: dict[str, list[Any]] = {
            "prompt": [request.prompt for request in requests],
            "negative_prompt": [request.negative_prompt or call.empty_negative for request in requests],
            # One each, so that an image does not depend on its batch; on the CPU, so that it does not on the card.
            "generator": [torch.Generator("cpu").manual_seed(request.seed) for request in requests],
            **{place: [getattr(request, name) for request in requests] for name, place in call.images.items()},
        }
        arguments: Values = {
            name: values if values[1:] else values[0] for name, values in each.items() if values[0] is not None
        }
        if place := call.images.get("references"):
            arguments[place] = list(first.references) if self._model.family.references > 1 else first.references[0]
        shared: Values = {
            "strength": first.strength,
            "width": first.width,
            "height": first.height,
            "max_area": first.width * first.height,  # Kontext takes only the ratio from the other two.
            "num_inference_steps": first.steps,
            "output_type": "np",
            "callback_on_step_end": callback,
        }
        if "callback_on_step_end" not in call.parameters:
            shared |= {"callback": callback.after_step, "callback_steps": 1}
        arguments |= {name: value for name, value in shared.items() if value is not None}
        return {name: value for name, value in arguments.items() if name in call.parameters} | call.arguments

    def _notes(
        self, pipeline: Any, call: Call, request: ImageRequest, picture: PIL.Image.Image, ctx: Context
    ) -> list[str]:
        """Each kind is also a warning, but only once in a job: a table may have 100,000 long prompts."""
        notes = dict(call.unused)
        weighs, breaks = syntax_support(call)
        notes |= lost_syntax(prompts_read(call, request), self._model.title, weighs, breaks)
        is_read_whole = request.prompts is not None and breaks
        for name, words in _TEXTS.items():
            text = "" if name in notes or is_read_whole else getattr(request, name)
            if text and (read := tokens_read(pipeline, self._model.family, call, text)) is not None:
                notes[f"cut {name}"] = f"The model reads only the first {read} tokens of the {words} {text[:40]!r}..."
        if _starts_from_noise(pipeline, request):
            notes["image"] = (
                f'"image" has no effect: this model rounds a strength of {request.strength:g} up to all '
                f"{request.steps} steps. Lower the strength, or raise the steps."
            )
        if picture.size != (request.width, request.height):
            notes["size"] = "The model drew {}x{}, and not {}x{}.".format(*picture.size, request.width, request.height)
        if (plan := self.held.plan) and plan.tiled:
            notes["tiles"] = "For lack of memory the VAE worked in tiles, which changes pixels slightly."
        for kind, note in notes.items():
            self._log_once(ctx, kind, f'{note} See "notes" in the manifest for each such image.', "warning")
        return list(notes.values())

    def _log_once(self, ctx: Context, kind: str, text: str, severity: Any) -> None:
        if (about := (*place_of(ctx)[:2], kind)) not in self._logged:
            self._logged.append(about)
            ctx.log(text, severity)


class _Refused(Exception):
    """The pipeline raised an error that it would raise again."""


def _check(request: ImageRequest, multiple: int) -> None:
    if request.width % multiple or request.height % multiple:
        raise PermanentError(
            f"The size is {request.width}x{request.height}, but this model needs multiples of {multiple}. Change it."
        )
    if request.image and request.strength is not None and request.steps and request.steps * request.strength < 1:
        raise PermanentError(
            f"A strength of {request.strength:g} leaves none of {request.steps} steps to run. Raise either."
        )


def _starts_from_noise(pipeline: Any, request: ImageRequest) -> bool:
    """Flow pipelines round the steps to run up, where the others round them down."""
    is_flow = type(pipeline.scheduler).__name__.startswith("FlowMatch")
    if not (is_flow and request.image and not request.mask and request.steps and request.strength):
        return False
    return request.strength < 1 and request.steps - request.steps * request.strength < 1
