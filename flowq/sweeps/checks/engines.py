"""Asks each model's engine about a sweep's settings, once for each combination that could matter to it."""

import itertools
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any

from flowq.nodes.generation.engines import engine_of
from flowq.nodes.generation.settings import check_settings
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Values
from flowq.sweeps.flags.axes import Axis
from flowq.tables.settings import FILES, is_engine_input

_INPUTS = {"steps": "num_inference_steps", "guidance": "guidance_scale"}
_SIZES = {"size": "width", "height": "width"}
_NEVER_MATTER = ("seed", "count", "style")
"""The settings that are not passed on to a review."""
_MOST_COMBINATIONS = 1_000
"""Of swept values. A slot still refuses and notes what is not looked at here."""
_MOST_KEPT = 10_000
_MOST_MODELS = 8


class EngineChecks:
    """Remembers each engine's answers, so that a million rows cost a few questions. `warnings` gathers theirs."""

    def __init__(self) -> None:
        self.warnings: dict[str, None] = {}
        self._problems: dict[str, list[str]] = {}
        self._reducers: dict[object, Callable[[Values], Values]] = {}

    def relevant(self, model: Any, settings: Values) -> Values:
        """What of these can matter to that model's review. Of a text, only that there is one can."""
        own = {
            name: "given" if name in ("negative_prompt", "lora") and value else value
            for name, value in settings.items()
            if name not in _NEVER_MATTER
        }
        if own and (key := _key(model)) not in self._reducers:
            self._reducers[key] = engine_of(model).reducer(model)
        return own and self._reducers[key](own)

    def problems(self, model: Any, settings: Values, axes: Sequence[Axis], note: bool, has_prompt: bool) -> list[str]:
        """With `note`, these are the settings of some image, so what has no effect is added to `warnings`."""
        settings = self.relevant(model, settings)
        if (known := self._problems.get(key := repr((_key(model), settings, note, has_prompt)))) is None:
            if len(self._problems) > _MOST_KEPT:
                self._problems.clear()
            values = (
                {repr(each): each for each in (self.relevant(model, value) for value in axis.values)}
                for axis in axes
                if axis.sets
            )
            found: list[str] = []
            for chosen in itertools.islice(itertools.product(*(each.values() for each in values)), _MOST_COMBINATIONS):
                swept = {name: value for each in chosen for name, value in each.items()}
                found += self._review(model, settings | swept, note, has_prompt)
            known = self._problems[key] = list(dict.fromkeys(found))
        return known

    def _review(self, model: Any, settings: Values, note: bool, has_prompt: bool) -> list[str]:
        inputs = _inputs(model, settings)
        try:
            check_settings(inputs)
            warnings = engine_of(model).review(inputs, ["prompt"] if has_prompt else []).warnings
        except FlowqError as error:
            return error.problems
        self.warnings |= dict.fromkeys(warnings if note else ())
        return []

    def uses(self, models: Iterable[Any], settings: Values, varying: Collection[str]) -> list[str]:
        """For each model whose engine can tell, a sentence with the settings that all its images get."""
        lines, varied = [], {(_INPUTS | _SIZES).get(name, name) for name in varying}
        settings = settings | {name: [name] if name == "image" else name for name in FILES if name in varied}
        varied |= {"width"} if varied & {"image", "control"} and not settings.get("width") else set()
        for model in itertools.islice(models, _MOST_MODELS):
            with suppress(FlowqError):  # Every row has its own value for whatever is wrong with these.
                lines.append(engine_of(model).review(_inputs(model, settings), varied).uses)
        return list(dict.fromkeys(filter(None, lines)))


def _key(model: Any) -> object:
    """Two ComfyUI workflows out of records may have one name. The catalog keeps each for as long as the sweep."""
    return model if isinstance(model, str) else id(model)


def _inputs(model: Any, settings: Values) -> Values:
    """A sweep's settings under the generator's names, without those that Request keeps from it."""
    inputs = {_INPUTS.get(name, name): value for name, value in settings.items() if not is_engine_input(name)}
    if images := inputs.pop("image", None):
        inputs |= {"image": images[0]} | ({"references": images[1:]} if images[1:] else {})
    left_out = {
        "strength": not images,
        "controlnet": not inputs.get("control"),
        "syntax": "syntax" not in engine_of(model).takes,
    }
    inputs = {name: value for name, value in inputs.items() if not left_out.get(name)}
    return inputs | {"model": model, "engine_inputs": {n: v for n, v in settings.items() if is_engine_input(n)}}
