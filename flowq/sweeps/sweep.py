"""Checks a whole `flowq generate` before anything runs: its flags, its table, and what they mean together."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import cast

from flowq.nodes.generation.tables.preparing import Preparation, each_image, temporary_space
from flowq.nodes.generation.tables.recipe import Recipe
from flowq.nodes.generation.tables.request import VARIED, recipe_of
from flowq.output.collisions import check_names
from flowq.output.patterns import read_pattern
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Values
from flowq.protocol.wording import counted
from flowq.sweeps.checks.counting import ImageCounter
from flowq.sweeps.checks.files import FileChecks
from flowq.sweeps.checks.overrides import OverriddenFlags
from flowq.sweeps.checks.prompts import PromptChecks
from flowq.sweeps.checks.settings import SettingChecks
from flowq.sweeps.files import absolute_loading
from flowq.sweeps.flags.catalog import Catalog
from flowq.sweeps.flags.settings import Flags
from flowq.sweeps.options import SweepOptions
from flowq.sweeps.rows.manifests import find_workflow, workflow_notes
from flowq.sweeps.rows.sources import RowSource, TableRows
from flowq.tables.checks.survey import MANIFEST
from flowq.tables.mapping import read_map
from flowq.tables.settings import FILES, is_engine_input
from flowq.tables.source import quoted
from flowq.tables.table import Problem, Row

_NO_ROWS = "Name a prompt table, as in `flowq generate prompts.csv --model procedural`, or give --prompt."


class Sweep:
    """A checked `flowq generate`: which rows, models and settings it combines, and so which images it makes.

    Constructing one reads the whole table, and raises FlowqError with every problem of the first kind found.
    """

    def __init__(self, options: SweepOptions) -> None:
        if not (options.table or options.remake or options.reading.prompts):
            raise FlowqError(_NO_ROWS)
        self.options = options
        self.catalog = catalog = Catalog(options)
        self.flags = flags = Flags(options, catalog)
        self.source = self._source()
        self._recorded_models = self.source.table.models if isinstance(self.source, TableRows) else {}
        self._prompts = PromptChecks(options, flags, catalog)
        self._files = FileChecks(flags, catalog, self.source.folder)
        self._settings = SettingChecks(flags, catalog, self._files.names, bool(options.reading.map))
        self._recipe = recipe_of(self._inputs_of_prompts() | {"seed_per_row": options.seed_mode == "per-row"})
        self._recipe.enumerates = options.expand == "all"
        self.counter = ImageCounter(options, flags, self._recipe, self._files.finder)
        self._overridden = OverriddenFlags(options)
        self._skipped, self._first_skipped = 0, ""
        with temporary_space():
            self.survey = self.source.survey(self._inspect)
            self.survey.rows -= self._skipped
            self.notes = [*self.survey.notes, *self._finish()]
        if options.name:
            self.notes += check_names(read_pattern(options.name), self._named())

    def _source(self) -> RowSource:
        """Reads the flags too, since those of --from are laid over its records."""
        options, flags, catalog = self.options, self.flags, self.catalog
        reading = dataclasses.replace(options.reading, variables=flags.variables)
        if not options.remake:
            flags.read()
            return TableRows(options, reading, catalog.has_input)
        from flowq.sweeps.rows.from_images import ImageRows

        images = ImageRows(options, reading, has_model=bool(flags.compared))
        images.apply_flags(flags, catalog)
        return images

    def _inspect(self, row: Row) -> list[Problem]:
        if isinstance(self.source, TableRows) and (recorded := self.source.table.fixed):
            # A manifest's control images need its ControlNet.
            unset = {name: value for name, value in recorded.items() if name not in self.flags.fixed}
            self.flags.fixed = recorded | absolute_loading(unset, self.options.paths) | self.flags.fixed
        if (name := row["settings"].get("model")) in self._recorded_models and name not in self.catalog.models:
            find_workflow(name, self._recorded_models[name], self.flags, self.catalog)
        if "model" in row["settings"] and (problems := self._settings.of_model(row)):
            return problems
        try:
            self._files.check(row)
        except FlowqError as error:
            if not self.options.reading.skip_bad_rows:
                return [("", problem) for problem in error.problems]
            self._skipped += 1
            self._first_skipped = self._first_skipped or f"The first is row {row['row']}: {error.problems[0]}"
            return []
        if problems := self._settings.problems(row) or [("", problem) for problem in self._prompts.problems(row)]:
            return problems
        if self._prompts.row_has_choices:
            self._recipe.resolver = self._prompts.resolver
        self._overridden.add(row["settings"])
        self.counter.add(cast(Values, row), self._prompts.row_has_choices)
        return []

    def _finish(self) -> Iterator[str]:
        """Settles which columns are used, and gives the notes."""
        survey, flags, catalog, file = self.survey, self.flags, self.catalog, self.catalog.style_file
        if self._skipped and not survey.rows:
            raise FlowqError(f"{self.source.title} has no row whose files can be used. {self._first_skipped}")
        if self._skipped:
            yield f"{self.source.title}: skipped {counted(self._skipped, 'row')} for a file. {self._first_skipped}"
        if file is None and "style" in survey.settings:
            survey.unused.append(survey.settings.pop("style"))
        if "syntax" in survey.settings and not self._prompts.has_column:
            column = survey.settings.pop("syntax")
            if survey.kind != MANIFEST:  # Its column is there even when it is empty.
                survey.unused.append(column)
        elif "syntax" in survey.settings:
            flags.defaults.setdefault("syntax", "")
        yield from [*(file.notes if file else ()), *catalog.notes, *self._prompts.notes()]
        if file and not catalog.styles:
            raise FlowqError(
                f"--styles {file.name} is given, but no style is chosen. Give --style NAME, --sweep style=A,B "
                "or --sweep 'style=*', or add a style column."
            )
        if "count" in survey.settings and "seed" in flags.swept:
            raise FlowqError("--sweep seed=... lists every seed, so rows can have no count. Leave one of them out.")
        for setting, column in list(survey.settings.items()):
            if setting in flags.swept or (setting == "size" and {"width", "height"} <= flags.swept):
                yield f"The column {quoted(column)} is not used, because that setting is swept."
                del survey.settings[setting]
        yield from [*self._files.notes(), *self.counter.notes(), *self._settings.engines.warnings]
        mapped = {setting for setting, _ in read_map(self.options.reading.map)}
        # A ComfyUI workflow in --model may stand in for the one that a manifest names.
        used = {"model"} if self._recorded_models and catalog.has_comfyui else set()
        yield from self._overridden.notes(survey.settings, mapped, used)
        yield from workflow_notes(self._recorded_models, catalog)
        if self.options.batch and catalog.has_comfyui:
            yield "--batch has no effect on a ComfyUI workflow, which gets one image at a time."

    @property
    def variants(self) -> int:
        """How many images a row gives with each model, unless it has a count or is expanded."""
        return self.options.seeds * math.prod(len(axis.values) for axis in self.flags.axes)

    @property
    def count(self) -> int:
        return self.counter.images * max(len(self.flags.compared), 1)

    @property
    def expands(self) -> bool:
        return self.options.expand == "all" and self._prompts.has_choices

    @property
    def counts_by_row(self) -> bool:
        return self.expands or "count" in self.survey.settings

    @property
    def has_own_seeds(self) -> bool:
        return self.options.seed_mode == "per-row" or self.varies("seed")

    @property
    def needs_repeats(self) -> bool:
        return self.options.seed_mode == "per-row" or self.counter.has_own_seeds or self._prompts.has_choices

    def varies(self, setting: str) -> bool:
        """Whether the generator must have it from Request."""
        if setting == "strength" and "image" not in self.files:
            return False
        if setting in self.flags.swept or setting in self.survey.settings:
            return True
        return {
            "lora": self._prompts.has_tags,
            "syntax": bool(self._plain_models),
            "written": self._prompts.has_choices or "written" in self.flags.defaults,
            "strength": "strength" in self.flags.defaults,
            "references": self._files.has_references,
            "controlnet": bool(self.flags.fixed.get("controlnet")) and self._files.with_control < self._files.rows,
        }.get(setting, setting in self.flags.files)

    @property
    def engine_inputs(self) -> list[str]:
        """The names of those that anything sets."""
        return sorted(filter(is_engine_input, {*self.flags.defaults, *self.flags.swept, *self.survey.settings}))

    @property
    def files(self) -> list[str]:
        """The settings whose cells are paths."""
        return [name for name in self._files.names if name in self.survey.settings]

    @property
    def _plain_models(self) -> list[str]:
        models = self.catalog.models if self._prompts.has_syntax else ()
        return [model for model in models if not self.catalog.reads_syntax(model)]

    @property
    def uses(self) -> list[str]:
        """For each model whose engine can tell, the settings that all of its images have."""
        flags, varying = self.flags, {*self.flags.swept, *self.survey.settings}
        varying |= (
            {"prompt"} if self.survey.prompt_column or not any(map(is_engine_input, self.survey.settings)) else set()
        )
        return self._settings.engines.uses(self.catalog.models.values(), flags.fixed | flags.defaults, varying)

    def _inputs_of_prompts(self) -> Values:
        return {
            "defaults": self.flags.defaults,
            "seeds": self.options.seeds,
            "axes": [{name: v for name, v in dataclasses.asdict(axis).items() if v} for axis in self.flags.axes],
            "template": self.options.template,
            "styles": self.catalog.styles,
        }

    def request_inputs(self) -> Values:
        """The inputs of the Request node, but for those that only say what is the default anyway."""
        options, catalog, fixed = self.options, self.catalog, self.flags.fixed
        inputs = self._inputs_of_prompts() | {
            "seeds": options.seeds if options.seeds > 1 else None,
            "engine_inputs": self.engine_inputs if options.name or any(map(self.varies, self.engine_inputs)) else None,
            "models": catalog.models if self.varies("model") else None,
            "loras": catalog.loras if self.varies("lora") or options.name else None,
            "name": options.name,
            "seed_per_row": options.seed_mode == "per-row",
            "files": list(dict.fromkeys([*self.files, *self.flags.files])),
            "varied": {name: fixed.get(name, usual) for name, usual in VARIED.items() if self.varies(name)},
            "plain_models": self._plain_models,
            "expand": (options.expand or "random") if self._prompts.has_choices else None,
            "wildcards": self._prompts.wildcards.used,
        }
        return {name: value for name, value in inputs.items() if value}

    def rows_inputs(self) -> Values:
        """Those of the Rows node that say what it is to add to the rows."""
        request = self.request_inputs()
        lengths = ("defaults", "axes", "template", "styles", "expand", "wildcards") if self.expands else ("axes",)
        each = {name: request[name] for name in lengths if name in request} | {"seeds": self.options.seeds}
        inputs = {
            "folder": str(self.source.folder) if self.files else None,
            "files": [name for name in self.files if name not in FILES],
            "repeats": self.needs_repeats,
            "each": each if self.counts_by_row else None,
        }
        return {name: value for name, value in inputs.items() if value}

    def _images(self, recipe: Recipe) -> Iterator[tuple[Values, int]]:
        """Each as the `row` and the `variant` that Request will get, in the order of the manifest."""
        finder = self._files.finder if self._skipped else None
        lengths = recipe if self.counts_by_row else None
        preparation = Preparation(self.files, finder, repeats=self.needs_repeats, recipe=lengths)
        for model in self.flags.compared if "model" in self.flags.swept else [None]:
            rows = preparation.rows(self.source)
            for row in each_image(rows) if lengths else rows:
                row = row | {"settings": row["settings"] | {"model": model}, "compared": True} if model else row
                row = row | {"folder": str(self.source.folder)} if recipe.files else row
                yield from ((row, variant) for variant in ([row["variant"]] if lengths else range(self.variants)))

    def items_by_seed(self, job_seeds: Sequence[int]) -> Iterator[list[Values]]:
        """Each image's settings under each of these seeds for the job, with models and LoRAs as they were named."""
        named = {"models": {name: name for name in self.catalog.models}, "engine_inputs": self.engine_inputs}
        recipe = recipe_of(self.request_inputs() | named | ({} if self.options.name else {"loras": {}}))
        return ([recipe.settle(seed, row, variant) for seed in job_seeds] for row, variant in self._images(recipe))

    def _named(self) -> Iterator[tuple[Values, Values]]:
        recipe = recipe_of(self.request_inputs() | {"name": ""})
        for row, variant in self._images(recipe):
            frame = recipe.settle(0, row, variant)
            draft = recipe.draft(row, variant // row.get("seeds", recipe.seeds))
            if self.options.random_seed and not self.expands:  # What chance will choose cannot tell two images apart.
                frame |= {"prompt": draft.prompt, "negative_prompt": draft.negative}
            yield recipe.fields(row, draft, frame), frame["labels"]["columns"]
