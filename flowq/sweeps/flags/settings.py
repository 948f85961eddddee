"""The flags of `flowq generate` that give settings: what they say, and whether they agree with one another."""

import itertools
import math
from collections.abc import Iterator

from flowq.nodes.generation.tables.files import described, is_path
from flowq.output.patterns import read_pattern
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Values
from flowq.sweeps.files import absolute_loading
from flowq.sweeps.flags.axes import read_axes
from flowq.sweeps.flags.catalog import Catalog, faults_of
from flowq.sweeps.flags.template import names_in
from flowq.sweeps.options import SweepOptions
from flowq.tables.settings import BadValue, fold, is_engine_input, read_setting
from flowq.tables.source import quoted

MOST_IN_A_BATCH = 256


class Flags:
    """What holds for every row, unless the row has its own, and what is swept."""

    def __init__(self, options: SweepOptions, catalog: Catalog) -> None:
        self._options, self._catalog = options, catalog
        self.defaults: Values = {}
        self.fixed: Values = {name: value for name in ("format", "dtype") if (value := getattr(options, name))}
        """Inputs of the generator that no column or sweep can vary."""
        self.fixed |= absolute_loading(options.loading, options.paths)
        names = names_in(options.template)
        axes = read_axes(options.sweeps, names)
        listed = [value["model"] for axis in axes if "model" in axis.sets for value in axis.values]
        self.compared = [*options.models, *listed]
        """The models of the command line. Each of several makes every image."""
        self.axes = [catalog.with_all_styles(axis) for axis in axes if "model" not in axis.sets]
        self.swept = {name for axis in self.axes for name in axis.sets} | ({"model"} if self.compared[1:] else set())
        self.variables = tuple(name for name in names if not any(axis.variable and axis.name == name for axis in axes))
        """The columns that the template reads."""
        self.files: list[str] = []
        """The engine inputs that a flag gives a file."""
        if options.template and not self.variables:
            raise FlowqError(
                "--template names no column, so all rows would be alike. Write {prompt} or {COLUMN} in it."
            )
        if any(name != "prompt" and fold(name) == "prompt" for name in self.variables):
            raise FlowqError(
                "--template: write {prompt} in lower case. It stands for the prompt column, however named."
            )
        if options.name:
            read_pattern(options.name)

    def read(self) -> set[str]:
        """Lay the flags over `defaults`, and raise every problem at once. Returns the settings that they give."""
        options, catalog = self._options, self._catalog
        given, problems = self._settings()
        given |= {"model": self.compared[0]} if len(self.compared) == 1 else {}
        given |= {"style": list(options.style_names)} if options.style_names else {}
        self.defaults |= given
        problems += self._conflicts()
        everything = [self.defaults, *(value for axis in self.axes if axis.sets for value in axis.values)]
        for settings in [*everything, *({"model": name} for name in self.compared)]:
            problems += [problem for _, problem in catalog.register(settings)]
        problems += faults_of(self.fixed)
        for model, settings in itertools.product([] if problems else self.compared, everything):
            problems += [fault for _, fault in catalog.model_problems(model, self.fixed | settings)]
        if problems := problems or list(self._find_files(everything)):
            raise FlowqError(*dict.fromkeys(problems))
        return given.keys() | self.swept

    def _settings(self) -> tuple[Values, list[str]]:
        options, problems = self._options, []
        settings: Values = {}
        flags = {setting: (f"--{setting.removesuffix('_prompt')}", text) for setting, text in options.settings.items()}
        for option in options.engine_inputs:
            name, equals, text = option.partition("=")
            if not equals or not is_engine_input(name := name.strip()):
                problems.append(f"--set {option:.60}: write an engine input and its value, as in pipeline.eta=0.5.")
            elif name in flags:
                problems.append(f"--set gives {name} twice. Give it once, or compare its values with --sweep.")
            else:
                flags[name] = f"--set {name}", text
        for setting, (flag, text) in flags.items():
            try:
                settings |= (given := read_setting(setting, text))
            except BadValue as error:
                problems.append(f"{flag}: {error}")
            else:
                if given.keys() <= self.swept:
                    problems.append(f"{flag} has no effect, since that setting is swept. Leave one of them out.")
        return settings, problems

    def _conflicts(self) -> Iterator[str]:
        options = self._options
        if "seed" in self.swept and (options.seeds > 1 or options.random_seed):
            yield "--sweep seed=... lists every seed. Leave out --seeds and --seed."
        if "seed" in self.swept and options.seed_mode == "per-row":
            yield "--sweep seed=... gives every row the same seeds. Leave out --seed-mode, or give --seeds N instead."
        if repeated := [name for at, name in enumerate(self.compared) if name in self.compared[:at]]:
            yield f"The model {quoted(repeated[0])} is given twice. Give each once."
        if options.style_names and "style" in self.swept:
            yield "--style has no effect, since the style is swept. Leave one of them out."
        if (options.style_names or "style" in self.swept) and not self._catalog.style_file:
            yield "A style comes from a style file. Name one with --styles FILE."
        if options.timeout is not None and not 0 < options.timeout < math.inf:
            yield f"--timeout is {options.timeout:g}. Give the seconds that one image may take, above 0."
        if options.batch is not None and not 1 <= options.batch <= MOST_IN_A_BATCH:
            yield f"--batch is {options.batch}. Give a number of images from 1 to {MOST_IN_A_BATCH}."

    def _find_files(self, everything: list[Values]) -> Iterator[str]:
        """A flag's path starts at the working folder, and is saved whole."""
        names = sorted({name for settings in everything for name in settings if is_engine_input(name)})
        self.files, files = self._catalog.file_inputs(names), self._options.paths.files()
        for settings, name in itertools.product(everything, self.files):
            if is_path(settings.get(name)):
                try:
                    described(path := files.locate(written := str(settings[name])), written)
                    settings[name] = str(path.absolute())
                except FlowqError as error:
                    yield f"{name}: {error}"
