"""Notes which weights drew each image, and draws a job's images only with the weights that it began with."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from flowq.protocol.errors import PermanentError
from flowq.protocol.models import Fingerprint
from flowq.sdk.context import Context
from flowq.sdk.engines.interface import Drawn, Engine, ImageRequest, LoadOptions, ModelDefaults

if TYPE_CHECKING:
    import PIL.Image


class OtherWeights(PermanentError):
    """It counts as a failed load, so that a slot with the right weights gets the item."""

    def __init__(self, name: str) -> None:
        self.name = name
        super().__init__(
            f'This worker\'s "{name}" is not the one with which the job began: its files have been replaced or edited, '
            "or differ between workers. Put the first ones on every worker and resume, or start a new job."
        )


class WeightChecker:
    """Chooses the weights for one task, and notes those with which its latest call drew."""

    def __init__(self, required: Mapping[str, str], identify: Callable[[str], tuple[Fingerprint | None, bool]]) -> None:
        """`identify` gives what a load would read now, and whether earlier weights of that name can be loaded too."""
        self._required, self._identify = required, identify
        self.used: dict[str, Fingerprint] = {}

    def choose(self, name: str, engine: Engine | None) -> Fingerprint | None:
        """What is loaded serves the job that began with it, whatever has become of its files. A new job gets those."""
        required, loaded = self._required.get(name), engine.loaded.get(name) if engine else None
        if loaded and loaded.digest == required:
            return loaded
        current, has_history = self._identify(name)
        if required and has_history and (current is None or current.digest != required):
            return Fingerprint(required, float("inf"))
        if required and current and current.digest != required:
            raise OtherWeights(name)
        return current or loaded

    def note(self, name: str, fingerprint: Fingerprint | None) -> None:
        if fingerprint:
            if self._required.get(name, fingerprint.digest) != fingerprint.digest:
                raise OtherWeights(name)
            self.used[name] = fingerprint


class WeightCheckedEngine:
    """An engine that is told which LoRA files to have, and is asked afterwards what it had."""

    def __init__(self, engine: Engine, name: str, weight_checker: WeightChecker) -> None:
        self._engine, self._name, self._weight_checker = engine, name, weight_checker
        self.size_bytes, self.loaded = engine.size_bytes, engine.loaded

    def defaults(self, model: Any, options: LoadOptions) -> ModelDefaults:
        return self._engine.defaults(model, options)

    def generate(self, requests: Sequence[ImageRequest], ctx: Context) -> "Sequence[PIL.Image.Image | bytes | Drawn]":
        engine, weight_checker = self._engine, self._weight_checker
        chosen = {lora.name: weight_checker.choose(lora.name, engine) for lora in requests[0].loras}
        stamps = {name: fingerprint.digest for name, fingerprint in chosen.items() if fingerprint}
        loras = tuple(replace(lora, stamp=stamps.get(lora.name, "")) for lora in requests[0].loras)
        pictures = list(engine.generate([replace(request, loras=loras) for request in requests], ctx))
        loaded = engine.loaded
        for name in (self._name, *requests[0].options.replacements.values(), *chosen):
            weight_checker.note(name, loaded.get(name))
        return pictures

    def unload(self) -> None:
        self._engine.unload()
