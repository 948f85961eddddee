"""Checks a whole `flowq generate` before anything runs: its flags, its table, and what they mean together."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from flowq.nodes.generation.engines import engine_of
from flowq.nodes.generation.loading import LOAD_INPUTS
from flowq.nodes.generation.paths import opener
from flowq.nodes.generation.settings import check_settings
from flowq.nodes.generation.tables import settle
from flowq.protocol.errors import FlowqError
from flowq.protocol.models import model_name
from flowq.protocol.values import Values
from flowq.sweeps.axes import Axis, read_axes
from flowq.sweeps.files import absolute_loading, absolute_loras, record_of
from flowq.sweeps.options import SweepOptions
from flowq.sweeps.prompts import PromptSurvey
from flowq.sweeps.reviewing import NEVER_MATTER, Reviews
from flowq.sweeps.template import names_in
from flowq.tables.settings import BadValue, fold, is_engine_input, read_setting
from flowq.tables.source import quoted
from flowq.tables.styles import Style, Styles
from flowq.tables.table import Problem, Row, Survey, Table

_NO_MODEL = (
    "Choose a model with --model: procedural (to try things out), comfyui:WORKFLOW.json, "
    "or a diffusers folder, checkpoint file or hub id."
)
_RECORDED = {"num_inference_steps": "steps", "guidance_scale": "guidance"}
# Whether these are right depends on the model. The others have the same limits everywhere.
_BY_MODEL = ("width", "height", "scheduler", "lora")
_MAX_MODELS = 200


class Sweep:
    """A checked `flowq generate`: which rows, models and settings it combines, and so which images it makes.

    Constructing one reads the whole table, and raises FlowqError with every problem of the first kind found.
    """

    def __init__(self, options: SweepOptions) -> None:
        self.options = options
        self.notes: list[str] = []
        self.defaults: Values = {}
        self.fixed: Values = {name: value for name in ("format", "dtype") if (value := getattr(options, name))}
        """Inputs of the generator that nothing can vary."""
        self.fixed |= absolute_loading(options.loading)
        self.models: Values = {}
        self.loras: Values = {}
        self.styles: dict[str, Style] = {}
        """These three say what each name that is in use stands for."""
        self._known_problems: dict[tuple[Any, ...], list[str]] = {}
        self._reviews, self._has_plain_row = Reviews(), False
        self._style_file = Styles(str(path), opener(path, "style file")) if (path := options.styles) else None

        names = names_in(options.template)
        axes = read_axes(options.sweeps, names)
        listed = [value["model"] for axis in axes if "model" in axis.sets for value in axis.values]
        self.compared = [*options.models, *listed]
        """The models of the command line. Each of several makes every image."""
        self.axes = [self._with_all_styles(axis) for axis in axes if "model" not in axis.sets]
        self.swept = {name for axis in self.axes for name in axis.sets} | ({"model"} if self.compared[1:] else set())
        variables = [name for name in names if not any(axis.variable and axis.name == name for axis in axes)]
        self.reading = dataclasses.replace(options.reading, variables=tuple(variables))
        if options.template and not variables:
            raise FlowqError(
                "--template names no column, so all rows would be alike. Write {prompt} or {COLUMN} in it."
            )
        if any(name != "prompt" and fold(name) == "prompt" for name in variables):
            raise FlowqError(
                "--template: write {prompt} in lower case. It stands for the prompt column, however named."
            )

        self.remade = self._row_from_image()
        self._read_flags()
        settled = {"defaults": self.defaults, "styles": self.styles, "loras": self.loras}
        self._prompts = PromptSurvey(options.lora_dir, self.axes, options.template, settled)
        self.rows: Iterable[Row]
        if self.remade:
            self.rows, self.survey = [self.remade], Survey("a record", rows=1)
            self._inspect(self.remade)
            if problems := self._prompts.problems(self.remade):
                raise FlowqError(*problems)
        else:
            assert options.table is not None
            self.rows = table = Table(str(options.origin), opener(options.table, "table"), self.reading)
            self.survey = table.survey(
                lambda row: self._inspect(row) or [("", problem) for problem in self._prompts.problems(row)]
            )
        self._finish()

    @property
    def variants(self) -> int:
        """How many images each row gives with each model."""
        return self.options.seeds * math.prod(len(axis.values) for axis in self.axes)

    @property
    def count(self) -> int:
        return self.survey.rows * self.variants * max(len(self.compared), 1)

    def varies(self, setting: str) -> bool:
        by_prompt = setting == "lora" and self._prompts.has_tags
        return by_prompt or setting in self.swept or setting in self.survey.settings

    @property
    def engine_inputs(self) -> list[str]:
        """The names of those that anything sets."""
        return sorted(filter(is_engine_input, {*self.defaults, *self.swept, *self.survey.settings}))

    @property
    def uses(self) -> list[str]:
        """For each model whose engine can tell, the settings that all of its images have."""
        varying = {*self.swept, *self.survey.settings}
        return self._reviews.uses(self.models.values(), self.fixed | self.defaults, varying)

    def request_inputs(self) -> Values:
        """The inputs of the Request node, but for those that only say what is the default anyway."""
        inputs = {
            "defaults": self.defaults,
            "seeds": self.options.seeds if self.options.seeds > 1 else None,
            "axes": [{name: v for name, v in dataclasses.asdict(axis).items() if v} for axis in self.axes],
            "template": self.options.template,
            "styles": self.styles,
            "engine_inputs": self.engine_inputs if any(map(self.varies, self.engine_inputs)) else None,
            "models": self.models if self.varies("model") else None,
            "loras": self.loras if self.varies("lora") else None,
        }
        return {name: value for name, value in inputs.items() if value}

    def items(self, job_seed: int) -> Iterator[Values]:
        """Each image's settings, in the order of the manifest."""
        inputs = self.request_inputs() | {"models": {}, "loras": {}, "engine_inputs": self.engine_inputs}
        for model in self.compared if "model" in self.swept else [None]:
            for row in self.rows:
                own: Values = {**row, "settings": row["settings"] | ({"model": model} if model else {})}
                yield from (settle(job_seed, own, variant, **inputs) for variant in range(self.variants))

    def _row_from_image(self) -> Row | None:
        options = self.options
        if options.remake is None:
            return None
        if set(self.reading.variables) - {"prompt"}:
            raise FlowqError("With --from there are no columns. --template can name only {prompt} and swept names.")
        record = record_of(options.remake)
        self.fixed = {
            name: record.pop(name) for name in ("format", "dtype", *LOAD_INPUTS) if name in record
        } | self.fixed
        model, prompt = record.pop("model"), record.pop("prompt")
        if not self.compared:
            self.compared = [model_name(model)]
            self.models[model_name(model)] = model
        if lora := record.pop("lora", None):
            self.defaults["lora"] = " + ".join(loras := absolute_loras(lora))
            self.loras[self.defaults["lora"]] = loras
        record |= record.pop("engine_inputs", {})
        if options.random_seed:
            record.pop("seed", None)
        self.defaults |= {_RECORDED.get(name, name): value for name, value in record.items()}
        return {"row": 1, "prompt": prompt, "settings": {}}

    def _read_flags(self) -> None:
        options, problems = self.options, []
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
                self.defaults |= (given := read_setting(setting, text))
            except BadValue as error:
                problems.append(f"{flag}: {error}")
            else:
                if given.keys() <= self.swept:
                    problems.append(f"{flag} has no effect, since that setting is swept. Leave one of them out.")
        if "seed" in self.swept and (options.seeds > 1 or options.random_seed):
            problems.append("--sweep seed=... lists every seed. Leave out --seeds and --seed.")
        if repeated := [name for at, name in enumerate(self.compared) if name in self.compared[:at]]:
            problems.append(f"The model {quoted(repeated[0])} is given twice. Give each once.")
        if len(self.compared) == 1:
            self.defaults["model"] = self.compared[0]
        if options.style_names:
            self.defaults["style"] = list(options.style_names)
        if options.style_names and "style" in self.swept:
            problems.append("--style has no effect, since the style is swept. Leave one of them out.")
        if (options.style_names or "style" in self.swept) and not self._style_file:
            problems.append("A style comes from a style file. Name one with --styles FILE.")
        everything = [self.defaults, *(value for axis in self.axes if axis.sets for value in axis.values)]
        for settings in [*everything, *({"model": name} for name in self.compared)]:
            problems += [problem for _, problem in self._register(settings)]
        problems += _faults(check_settings, self.fixed)
        for model, settings in itertools.product([] if problems else self.compared, everything):
            problems += [fault for _, fault in self._model_problems(model, settings)]
        for model in [] if problems else self.compared:
            problems += self._review(model, {})
        if problems:
            raise FlowqError(*dict.fromkeys(problems))

    def _with_all_styles(self, axis: Axis) -> Axis:
        if self._style_file and axis.sets and axis.values == [{"style": "*"}]:
            return Axis("style", [{"style": name} for name in self._style_file.by_name])
        return axis

    def _register(self, settings: Values) -> list[Problem]:
        """Look up each model, LoRA and style that is named for the first time."""
        problems: list[Problem] = []
        finders: dict[str, Callable[[str], Any]] = {"model": _anchored, "lora": absolute_loras}
        for setting, known in (("model", self.models), ("lora", self.loras)):
            if (name := settings.get(setting)) is not None and name not in known:
                try:
                    known[name] = finders[setting](name)
                except FlowqError as error:
                    problems.append((setting, str(error)))
        names = settings.get("style", [])
        for name in [names] if isinstance(names, str) else names:
            if self._style_file and name and name not in self.styles:
                if (found := self._style_file.find(name)) is None:
                    problems.append(("style", self._style_file.unknown(name)))
                    continue
                self.styles[name] = self._style_file.by_name[found]
                if found in self._style_file.repeated:
                    self.notes.append(
                        f"{self._style_file.name} has {quoted(found)} twice; using the last, as A1111 does."
                    )
        return problems

    def _model_problems(self, model: str, settings: Values) -> Iterator[Problem]:
        for name in ("model", *_BY_MODEL, "dtype", *LOAD_INPUTS):
            if name == "model" or (value := settings.get(name, self.fixed.get(name))):
                known = {"model": self.models[model]} | ({} if name == "model" else {name: value})
                key = (model, name, name == "model" or str(value))
                if key not in self._known_problems:
                    self._known_problems[key] = _faults(check_settings, known)
                yield from ((name, fault) for fault in self._known_problems[key])

    def _review(self, model: str, own: Values, note: bool = False) -> list[str]:
        """What the model's engine has against a row's settings, with each swept value."""
        return self._reviews.problems(self.models[model], self.fixed | self.defaults | own, self.axes, note)

    def _inspect(self, row: Row) -> list[Problem]:
        if not row["settings"] and self.compared and self._has_plain_row:
            return []
        own = {name: value for name, value in row["settings"].items() if name not in self.swept}
        is_plain = own.keys() <= NEVER_MATTER
        if (problems := self._check_row(own)) or (is_plain and self._has_plain_row):
            return problems
        self._has_plain_row |= is_plain
        models = [own["model"]] if "model" in own else self.compared
        return [("", fault) for model in models for fault in self._review(model, own, note=True)]

    def _check_row(self, own: Values) -> list[Problem]:
        if "model" not in own and not self.compared:
            raise FlowqError(_NO_MODEL)
        if problems := self._register(own):
            return problems
        if len(self.models) > _MAX_MODELS:
            raise FlowqError(
                f"The table names more than {_MAX_MODELS} models. If that column means something else, "
                "leave it out with --ignore-column."
            )
        if "model" not in own:
            return list(
                dict.fromkeys(problem for model in self.compared for problem in self._model_problems(model, own))
            )
        sized = [value for axis in self.axes if not axis.sets.isdisjoint(_BY_MODEL) for value in axis.values]
        everything = [self.defaults | own, *sized]
        return list(
            dict.fromkeys(fault for settings in everything for fault in self._model_problems(own["model"], settings))
        )

    def _finish(self) -> None:
        survey, file = self.survey, self._style_file
        if file is None and "style" in survey.settings:
            survey.unused.append(survey.settings.pop("style"))
        if "syntax" in survey.settings and not self._prompts.has_column:
            survey.unused.append(survey.settings.pop("syntax"))
        elif "syntax" in survey.settings:
            self.defaults.setdefault("syntax", "")
        self.notes += self._prompts.notes(all("syntax" in engine_of(model).takes for model in self.models.values()))
        if file and not self.styles:
            raise FlowqError(
                f"--styles {file.name} is given, but no style is chosen. Give --style NAME, --sweep style=A,B "
                "or --sweep 'style=*', or add a style column."
            )
        for setting, column in list(survey.settings.items()):
            if setting in self.swept or (setting == "size" and {"width", "height"} <= self.swept):
                self.notes.append(f"The column {quoted(column)} is not used, because that setting is swept.")
                del survey.settings[setting]
        self.notes = [*survey.notes, *(file.notes if file else ()), *self.notes, *self._reviews.warnings]


def _anchored(model: str) -> str:
    return engine_of(model).anchor(model)


def _faults(check: Callable[[Values], None], known: Values) -> list[str]:
    try:
        check(known)
    except FlowqError as error:
        return error.problems
    return []
