"""A diffusers pipeline that a slot holds: loading it, its LoRAs, the fingerprints of both, and letting go of it.

After any exception it is either as it was before the call, or dropped, to be loaded again.
"""

import gc
import logging
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch

from flowq.protocol.errors import PermanentError, describe
from flowq.protocol.models import Fingerprint
from flowq.sdk.engines.interface import ImageRequest, LoadOptions, Lora
from flowq_worker.engines.diffusers.loading.pipelines import load_lora, load_pipeline, lora_file
from flowq_worker.engines.diffusers.loading.quantizing import DENOISERS
from flowq_worker.engines.diffusers.memory import device_memory
from flowq_worker.engines.diffusers.memory.fitting import USUAL_PIXELS, Fitting, MemoryHistory, free_memory_on
from flowq_worker.engines.diffusers.memory.offloading import set_slicing
from flowq_worker.engines.diffusers.memory.plans import Plan, choose_plan
from flowq_worker.engines.weights.downloads import WeightsFolder
from flowq_worker.engines.weights.fingerprints import CheckedLoad, files_of
from flowq_worker.engines.weights.load_errors import explaining_errors
from flowq_worker.engines.weights.locations import Weights
from flowq_worker.models.faults import DoesNotFit, is_out_of_memory
from flowq_worker.models.loads import LISTENER

log = logging.getLogger(__name__)

_DECODED_TOGETHER = 1024 * 1024
"""Pixels. Decoding takes more memory than any other part, so a larger batch is decoded image by image."""

_histories: defaultdict[tuple[object, ...], MemoryHistory] = defaultdict(MemoryHistory)
"""By device, options and the fingerprints of the weights."""


class LoadedPipeline:
    """One model on one device. It is loaded again when other options are asked for. Not for two threads at once."""

    def __init__(self, weights: Weights, device: str, wanted: str, options: LoadOptions) -> None:
        """`wanted` is the digest of the weights to load, or empty for the latest."""
        self._device, self._wanted = device, {weights.name: wanted, **dict(options.stamps)}
        self._mapped: dict[int, int] = {}
        """Open files of weights, with the times that they had when they were loaded."""
        self.pipeline: Any = None
        """Of the model's own class."""
        self.controlnet: Any = None
        """The model that `options.controlnet` names. The caller builds a pipeline from it and those components."""
        self._fitting: Fitting | None = None
        self.peak_bytes = 0
        """The most that was in use on its devices in any call. On the CPU, the most that the process has used."""
        self._load(weights, options)

    def _load(self, weights: Weights, options: LoadOptions) -> None:
        self.unload()
        try:
            self._read(weights, options)
        except BaseException:
            self.unload()
            raise

    def _read(self, weights: Weights, options: LoadOptions) -> None:
        named = {"model": weights} | {part: Weights.named(name, part) for part, name in options.replacements.items()}
        loadings = {part: CheckedLoad(each, self._wanted.get(each.name, "")) for part, each in named.items()}
        history = _histories[self._device, options, weights.name, *(each.expected for each in loadings.values())]
        if history.needs:  # What did not fit is not read again, unless there is more room by now.
            room = free_memory_on(self._device, {})
            choose_plan(history.needs, room, USUAL_PIXELS, options.offload, history.least_for(0, room))
        sources = {part: _source(part, loading) for part, loading in loadings.items()}
        others = {part: source for part, source in sources.items() if part != "model"}
        pipeline, self.controlnet, self._usual_dtype = load_pipeline(sources["model"], others, self._device, options)
        finished = {named[part].name: loading.finish(sources[part].commit) for part, loading in loadings.items()}
        self._fingerprints = {name: fingerprint for name, fingerprint in finished.items() if fingerprint}
        self._wanted = {name: fingerprint.digest for name, fingerprint in self._fingerprints.items()}
        mapped = (file for each in named.values() if each.local for file in files_of(each).values())
        opened = (os.open(file, os.O_RDONLY) for file in mapped if file.suffix == ".safetensors")
        self._mapped = {file: os.fstat(file).st_mtime_ns for file in opened}
        self._weights, self.dtype, self.pipeline = weights, options.dtype or self._usual_dtype, pipeline
        self._options = replace(options, dtype=self.dtype)
        self._adapters: list[tuple[str, Fingerprint | None]] = []

        parts = pipeline.components | ({"controlnet": self.controlnet} if self.controlnet else {})
        parts = {name: part for name, part in parts.items() if isinstance(part, torch.nn.Module)}
        if options.compile:
            _compile([part for name, part in parts.items() if name in DENOISERS])
        self._fitting = Fitting(weights.name, pipeline, parts, self._device, options.offload, history)
        self.size_bytes = self._fitting.needs.total
        LISTENER.get().make_room(self.size_bytes)
        self._fitting.fit(USUAL_PIXELS)

    @property
    def plan(self) -> Plan | None:
        """That of its latest call."""
        return self._fitting.plan if self._fitting else None

    @property
    def loaded(self) -> dict[str, Fingerprint]:
        if self.pipeline is None or self.plan is None:
            return {}
        # In the host's memory, tensors may be the pages of their file, and change when that is written over.
        on_host = self._device == "cpu" or self.plan.offload in ("model", "group")
        if on_host and any(os.fstat(file).st_mtime_ns != then for file, then in self._mapped.items()):
            return {}
        return self._fingerprints | {name: fingerprint for name, fingerprint in self._adapters if fingerprint}

    def unload(self) -> None:
        had_any, self.pipeline, self.controlnet = self.pipeline is not None, None, None
        if self._fitting:
            self._fitting.close()
        while self._mapped:
            os.close(self._mapped.popitem()[0])
        self.size_bytes = 0
        if had_any:
            gc.collect()
            device_memory.release_cache(self._device)

    def save_memory(self) -> bool:
        """After running out of memory, and only when no smaller batch would help: whether it has another plan."""
        return self._fitting is not None and self._fitting.save_memory()

    def require(self, model: Any, options: LoadOptions) -> Any:
        """The pipeline, loaded afresh if it is not what is asked for: casting would round the weights for good."""
        weights, asked = Weights.of(model), replace(options, dtype=options.dtype or self._usual_dtype)
        if self.pipeline is None or weights != self._weights or asked != self._options:
            self._load(weights, options)
        return self.pipeline

    @contextmanager
    def in_use(self, requests: Sequence[ImageRequest]) -> Iterator[Any]:
        """Brackets one call of the pipeline, or of another that shares its components, for requests of one size.

        The caller puts back the scheduler and safety checker if it changes them, and keeps no reference afterwards.
        """
        first, pixels = requests[0], requests[0].width * requests[0].height
        self.require(first.model, first.options)
        fitting = self._fitting
        assert fitting
        try:
            self._apply_loras(first.loras, fitting)
            fitting.fit(pixels)
            set_slicing(getattr(self.pipeline, "vae", None), len(requests) * pixels > _DECODED_TOGETHER)
            with fitting.running(pixels):
                yield self.pipeline
        except BaseException as error:
            self._recover(error, fitting)
            if first.options.compile and _is_compiler_error(error):
                why = " ".join(str(error).split())
                raise PermanentError(f"The model cannot be compiled here: {why:.300}. Leave out --compile.") from error
            raise
        finally:
            self.peak_bytes = max(self.peak_bytes, device_memory.peak_bytes(self._device))

    def _recover(self, error: BaseException, fitting: Fitting) -> None:
        if self.pipeline is None or isinstance(error, DoesNotFit):
            return self.unload()
        try:
            return fitting.restore(error)
        except BaseException as second:  # A timeout's alarm too. The first error is the one to report.
            log.warning("%s will be loaded again, since it cannot be reset: %s", self._weights.name, describe(second))
        return self.unload()

    def _has_loras(self, loras: Sequence[Lora]) -> bool:
        if len(loras) != len(self._adapters):
            return False
        pairs = zip(loras, self._adapters, strict=True)
        return all(lora.name == name and lora.stamp in ("", held and held.digest) for lora, (name, held) in pairs)

    def _apply_loras(self, loras: Sequence[Lora], fitting: Fitting) -> None:
        if not self._has_loras(loras):
            loadings = [CheckedLoad(Weights.named(lora.name, "LoRA"), lora.stamp) for lora in loras]
            sources = [_source("LoRA", loading) for loading in loadings]
            files = list(map(lora_file, sources))
            # If this breaks off at a point that nobody knows, the pipeline is gone.
            pipeline, self.pipeline = self.pipeline, None
            with fitting.running(0, of_weights=True):
                fitting.unhook()
                if self._adapters:
                    pipeline.unload_lora_weights()
                self._adapters = []
                try:
                    for number, (source, file) in enumerate(zip(sources, files, strict=True)):
                        load_lora(pipeline, source, file, str(number))
                    pairs = zip(loadings, sources, strict=True)
                    self._adapters = [(each.weights.name, each.finish(source.commit)) for each, source in pairs]
                except (PermanentError, OSError):  # A file's fault, which may be that of many rows.
                    if hasattr(pipeline, "unload_lora_weights"):
                        pipeline.unload_lora_weights()
                    self.pipeline = pipeline
                    raise
            self.pipeline = pipeline
        if loras:
            self.pipeline.set_adapters([str(n) for n in range(len(loras))], [lora.weight for lora in loras])


def _source(kind: str, loading: CheckedLoad) -> WeightsFolder:
    with explaining_errors(kind, loading.weights):
        return WeightsFolder(loading.weights)


def _compile(denoisers: Sequence[Any]) -> None:
    """In place, and at their first call. A block that repeats is compiled once for all, which is far quicker."""
    if not denoisers:
        raise PermanentError("This model has no UNet or transformer to compile. Leave out --compile.")
    for denoiser in denoisers:
        try:
            denoiser.compile_repeated_blocks()
        except (ValueError, AttributeError):  # It names no such blocks, or is not one of diffusers' own models.
            denoiser.compile()


def _is_compiler_error(error: BaseException) -> bool:
    """By its module, since torch exports no class for the errors of `torch.compile`."""
    return type(error).__module__.startswith(("torch._dynamo", "torch._inductor")) and not is_out_of_memory(error)
