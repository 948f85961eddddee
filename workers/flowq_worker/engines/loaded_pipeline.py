"""A diffusers pipeline that a slot holds: loading it, its LoRAs, the fingerprints of both, and letting go of it."""

import gc
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from flowq.protocol.models import Fingerprint
from flowq.sdk.interfaces import ImageRequest, LoadOptions, Lora
from flowq_worker.engines.fingerprints import Loading, files_of
from flowq_worker.engines.pipelines import load_loras, load_pipeline
from flowq_worker.engines.weights import Weights

_DECODED_TOGETHER = 1024 * 1024
"""Pixels. Decoding takes more memory than any other part, so a larger batch is decoded image by image."""


class LoadedPipeline:
    """One model on one device. It is loaded again when other options are asked for. Not for two threads at once."""

    def __init__(self, weights: Weights, device: str, wanted: str, options: LoadOptions) -> None:
        """`wanted` is the digest of the weights to load, or empty for the latest."""
        self._device, self._wanted = device, wanted
        self._mapped: dict[int, int] = {}
        """Open files of weights, with the times that they had when they were loaded."""
        self.pipeline: Any = None
        """Of the model's own class."""
        self.controlnet: Any = None
        """The model that `options.controlnet` names. The caller builds a pipeline from it and those components."""
        self._load(weights, options)

    def _load(self, weights: Weights, options: LoadOptions) -> None:
        self.unload()
        loading = Loading(weights, self._wanted)
        pipeline, self._usual_dtype = load_pipeline(loading.weights, self._device, options.dtype)
        self._fingerprint, self.pipeline = loading.finish(), pipeline
        self._wanted = self._fingerprint.digest if self._fingerprint else ""
        # On the CPU, tensors may be the pages of their file, and change when that is written over.
        mapped = files_of(weights).values() if weights.local and self._device == "cpu" else ()
        opened = (os.open(file, os.O_RDONLY) for file in mapped if file.suffix == ".safetensors")
        self._mapped = {file: os.fstat(file).st_mtime_ns for file in opened}
        self._weights, self.dtype = weights, options.dtype or self._usual_dtype
        self._adapters: list[tuple[str, Fingerprint | None]] | None = []
        modules = [part for part in pipeline.components.values() if isinstance(part, torch.nn.Module)]
        self.size_bytes: int = sum(tensor.nbytes for module in modules for tensor in module.state_dict().values())

    @property
    def loaded(self) -> dict[str, Fingerprint]:
        if self.pipeline is None or any(os.fstat(file).st_mtime_ns != then for file, then in self._mapped.items()):
            return {}
        held = [(self._weights.name, self._fingerprint), *(self._adapters or ())]
        return {name: fingerprint for name, fingerprint in held if fingerprint}

    def unload(self) -> None:
        self.pipeline = None
        while self._mapped:
            os.close(self._mapped.popitem()[0])
        self.size_bytes = 0
        gc.collect()
        if self._device.startswith("cuda"):
            torch.cuda.empty_cache()

    def require(self, model: Any, options: LoadOptions) -> Any:
        """The pipeline, loaded afresh if it is not what is asked for: casting would round the weights for good."""
        weights = Weights.of(model)
        if self.pipeline is None or weights != self._weights or (options.dtype or self._usual_dtype) != self.dtype:
            self._wanted = self._wanted if weights == self._weights else ""
            self._load(weights, options)
        return self.pipeline

    @contextmanager
    def in_use(self, requests: Sequence[ImageRequest]) -> Iterator[Any]:
        """Brackets one call of the pipeline, or of another that shares its components, for requests of one size.

        The caller puts back the scheduler and safety checker if it changes them, and keeps no reference afterwards.
        """
        first = requests[0]
        pipeline = self.require(first.model, first.options)
        self._apply(first.loras)
        if hasattr(getattr(pipeline, "vae", None), "use_slicing"):
            pipeline.vae.use_slicing = len(requests) * first.width * first.height > _DECODED_TOGETHER
        yield pipeline

    def _has(self, loras: Sequence[Lora]) -> bool:
        if self._adapters is None or len(loras) != len(self._adapters):
            return False
        pairs = zip(loras, self._adapters, strict=True)
        return all(lora.name == name and lora.stamp in ("", held and held.digest) for lora, (name, held) in pairs)

    def _apply(self, loras: Sequence[Lora]) -> None:
        pipeline = self.pipeline
        if not self._has(loras):
            had, self._adapters = self._adapters, None  # A load that breaks off leaves it unknown what is there.
            if had != [] and hasattr(pipeline, "unload_lora_weights"):
                pipeline.unload_lora_weights()
            loadings = [Loading(Weights.named(lora.name, "LoRA"), lora.stamp) for lora in loras]
            load_loras(pipeline, [loading.weights for loading in loadings])
            self._adapters = [(loading.weights.name, loading.finish()) for loading in loadings]
        if loras:
            pipeline.set_adapters([str(n) for n in range(len(loras))], [lora.weight for lora in loras])
