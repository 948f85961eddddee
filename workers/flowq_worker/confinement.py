"""Holds a served job to its roots. A model or a LoRA may be computed while the job runs, so only a slot can tell."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from flowq.protocol.errors import PermanentError
from flowq.protocol.roots import outside_roots
from flowq.sdk.context import Context
from flowq.sdk.interfaces import Drawn, Engine, ImageRequest, LoadOptions, ModelDefaults

if TYPE_CHECKING:
    import PIL.Image


def require_inside(name: str | None, roots: Sequence[str]) -> None:
    if fault := outside_roots(name, roots, loading=True):
        raise PermanentError(fault)


class ConfinedEngine:
    """An engine that refuses LoRAs outside the job's roots."""

    def __init__(self, engine: Engine, roots: Sequence[str]) -> None:
        self._engine, self._roots, self.size_bytes = engine, roots, engine.size_bytes
        self.loaded = engine.loaded

    def defaults(self, model: Any, options: LoadOptions) -> ModelDefaults:
        return self._engine.defaults(model, options)

    def generate(self, requests: Sequence[ImageRequest], ctx: Context) -> "Iterable[PIL.Image.Image | bytes | Drawn]":
        for name in {lora.name for request in requests for lora in request.loras}:
            require_inside(name, self._roots)
        return self._engine.generate(requests, ctx)

    def unload(self) -> None:
        self._engine.unload()
