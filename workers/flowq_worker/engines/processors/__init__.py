"""The models behind the processor nodes. Each kind's module is imported when a slot first loads such a model."""

import importlib
from collections.abc import Mapping
from pathlib import Path

from flowq.extras import MissingExtra, require
from flowq.nodes.processors.models import BACKGROUND_REMOVER, DEPTH_ESTIMATOR, UPSCALER, Kind
from flowq.protocol.errors import PermanentError
from flowq.protocol.models import Fingerprint
from flowq.sdk.engines.plugin import EnginePlugin
from flowq.sdk.interfaces import Processor
from flowq_worker.engines import identify
from flowq_worker.engines.weights.fingerprints import CheckedLoad
from flowq_worker.engines.weights.locations import Weights

_IMPLEMENTATIONS = {
    UPSCALER: ("upscaling", "upscale", "spandrel"),
    BACKGROUND_REMOVER: ("matting", "cutout", "onnxruntime"),
    DEPTH_ESTIMATOR: ("depth", "diffusers", "transformers"),
}
"""A kind's module in this package, its extra, and the library whose presence shows that the extra is installed."""
_OF_A_FOLDER = (".json", ".safetensors")


class LoadedProcessor:
    """A processor in a slot's cache, with the fingerprint of the weights that it was loaded from."""

    def __init__(self, processor: Processor, loaded: Mapping[str, Fingerprint]) -> None:
        self.processor, self.loaded, self.size_bytes = processor, loaded, processor.size_bytes


class ProcessorWeights(EnginePlugin):
    """Identifies and loads one kind's weights. It is a plugin only so that slots report their fingerprint too."""

    def __init__(self, kind: Kind) -> None:
        self.name, self._kind = kind.name, kind

    def find(self, name: str) -> tuple[Fingerprint | None, bool]:
        return identify(name, self._kind.suffixes)

    def load_processor(self, name: str, device: str, wanted: str) -> LoadedProcessor:
        module, extra, library = _IMPLEMENTATIONS[self._kind]
        weights = Weights.named(name, self._kind.noun, self._kind.suffixes)
        if bool(weights.file) != bool(self._kind.suffixes):
            raise PermanentError(f'The {self._kind.noun} "{name}" is not a {"folder" if weights.file else "file"}.')
        implementation = importlib.import_module(f"{__name__}.{module}")
        self._require(library, extra)
        loading = CheckedLoad(weights, wanted)
        path, commit = (Path(weights.place, weights.file or ""), None) if weights.local else self._fetch(loading, extra)
        processor: Processor = implementation.load(path, name, device)
        found = loading.finish(commit)
        return LoadedProcessor(processor, {name: found} if found else {})

    def _require(self, library: str, extra: str) -> None:
        try:
            require(library, extra, f"This worker's {self._kind.noun}")
        except MissingExtra as error:
            raise PermanentError(str(error)) from None

    def _fetch(self, loading: CheckedLoad, extra: str) -> tuple[Path, str | None]:
        self._require("huggingface_hub", extra)
        from flowq_worker.engines.weights.downloads import WeightsFolder
        from flowq_worker.engines.weights.load_errors import explaining_errors

        weights = loading.weights
        with explaining_errors(self._kind.noun, weights):
            source = WeightsFolder(weights)
            if weights.file:
                return source.file(weights.file), source.commit
            source.fetch(file for file in source.files if "/" not in file and file.endswith(_OF_A_FOLDER))
            return source.folder, source.commit
