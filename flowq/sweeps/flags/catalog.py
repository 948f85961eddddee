"""The models, LoRAs and styles that a sweep names, each looked up once."""

import os
from collections.abc import Callable, Iterator
from typing import Any

from flowq.nodes.generation.engines import engine_of
from flowq.nodes.generation.loading import LOAD_INPUTS
from flowq.nodes.generation.models import respelled
from flowq.nodes.generation.paths import opener
from flowq.nodes.generation.settings import check_settings
from flowq.protocol.errors import FlowqError
from flowq.protocol.models import COMFYUI
from flowq.protocol.values import Values
from flowq.sweeps.files import absolute_loras
from flowq.sweeps.flags.axes import Axis
from flowq.sweeps.options import SweepOptions
from flowq.tables.source import quoted
from flowq.tables.styles import Style, Styles
from flowq.tables.table import Problem

BY_MODEL = ("width", "height", "scheduler", "lora")
"""Whether these are right depends on the model. The others have the same limits everywhere."""


class Catalog:
    """Says what each name that is in use stands for."""

    def __init__(self, options: SweepOptions) -> None:
        self.paths = options.paths
        self.models: Values = {}
        self.loras: Values = {}
        self.styles: dict[str, Style] = {}
        self.notes: list[str] = []
        path, encoding = options.styles, options.reading.encoding
        self.style_file = Styles(str(path), opener(path, "style file"), encoding) if path else None
        self._known_problems: dict[tuple[Any, ...], list[str]] = {}

    def with_all_styles(self, axis: Axis) -> Axis:
        if self.style_file and axis.sets and axis.values == [{"style": "*"}]:
            return Axis("style", [{"style": name} for name in self.style_file.by_name])
        return axis

    def register(self, settings: Values) -> list[Problem]:
        """Look up each model, LoRA and style that is named for the first time."""
        problems: list[Problem] = []
        finders: dict[str, Callable[[str], Any]] = {
            "model": lambda name: _anchored(self.paths.model(name)),
            "lora": lambda name: absolute_loras(name, self.paths),
        }
        for setting, known in (("model", self.models), ("lora", self.loras)):
            if (name := settings.get(setting)) is not None and name not in known:
                try:
                    known[name] = finders[setting](name)
                except FlowqError as error:
                    problems.append((setting, str(error)))
        names, file = settings.get("style", []), self.style_file
        for name in [names] if isinstance(names, str) else names:
            if file and name and name not in self.styles:
                if (found := file.find(name)) is None:
                    problems.append(("style", file.unknown(name)))
                    continue
                self.styles[name] = file.by_name[found]
                if found in file.repeated:
                    self.notes.append(f"{file.name} has {quoted(found)} twice; using the last, as A1111 does.")
        return problems

    def model_problems(self, model: str, settings: Values) -> Iterator[Problem]:
        for name in ("model", *BY_MODEL, "dtype", *LOAD_INPUTS):
            if name == "model" or (value := settings.get(name)):
                known = {"model": self.models[model]} | ({} if name == "model" else {name: value})
                key = (model, name, name == "model" or str(value))
                if key not in self._known_problems:
                    self._known_problems[key] = faults_of(known)
                yield from ((name, fault) for fault in self._known_problems[key])

    @property
    def has_comfyui(self) -> bool:
        return any(engine_of(model).name == COMFYUI for model in self.models.values())

    def reads_syntax(self, model: str) -> bool:
        return "syntax" in engine_of(self.models[model]).takes

    def has_input(self, name: str) -> bool:
        """Whether a column of this name is an input of some model's engine."""
        return any(engine_of(model).has_input(model, name) for model in self.models.values())

    def file_inputs(self, names: list[str]) -> list[str]:
        """Those of these engine inputs that some model takes a file for."""
        return sorted({name for model in self.models.values() for name in engine_of(model).file_inputs(model, names)})


def _anchored(model: str) -> str:
    model = model if os.path.lexists(model) else respelled(model)
    return engine_of(model).anchor(model)


def faults_of(inputs: Values) -> list[str]:
    try:
        check_settings(inputs)
    except FlowqError as error:
        return error.problems
    return []
