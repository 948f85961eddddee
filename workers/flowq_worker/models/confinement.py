"""Holds a served job to its roots. A model or a LoRA may be computed while the job runs, so only a slot can tell."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from flowq.protocol.errors import PermanentError
from flowq.protocol.roots import CONFINED, outside_roots
from flowq.sdk.context import Context
from flowq.sdk.engines.interface import Drawn, Engine, ImageRequest, LoadOptions, ModelDefaults
from flowq.sdk.engines.plugin import EnginePlugin, installed_plugins
from flowq_worker.engines.weights.locations import found_by_relative_path

if TYPE_CHECKING:
    import PIL.Image


def require_inside(name: str | None, roots: Sequence[str], plugin: EnginePlugin) -> None:
    """A hub id that is also a path here is refused only where it might be taken for that path."""
    means_the_hub = CONFINED.get() and name not in found_by_relative_path and plugin not in installed_plugins()
    if fault := outside_roots(name, roots, loading=not means_the_hub):
        raise PermanentError(fault)


class ConfinedEngine:
    """An engine that refuses LoRAs outside the job's roots."""

    def __init__(self, engine: Engine, roots: Sequence[str], plugin: EnginePlugin) -> None:
        self._engine, self._roots, self.size_bytes = engine, roots, engine.size_bytes
        self._plugin, self.loaded = plugin, engine.loaded

    def defaults(self, model: Any, options: LoadOptions) -> ModelDefaults:
        return self._engine.defaults(model, options)

    def generate(self, requests: Sequence[ImageRequest], ctx: Context) -> "Iterable[PIL.Image.Image | bytes | Drawn]":
        for name in {lora.name for request in requests for lora in request.loras}:
            require_inside(name, self._roots, self._plugin)
        return self._engine.generate(requests, ctx)

    def unload(self) -> None:
        self._engine.unload()
