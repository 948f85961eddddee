"""`--from`: the records inside images as the rows of a sweep."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flowq.nodes.generation.metadata import WRITTEN, NoRecord, read_record
from flowq.nodes.generation.paths import opener
from flowq.nodes.generation.tables.request import VARIED
from flowq.photos import find_photos
from flowq.protocol.errors import FlowqError
from flowq.protocol.models import model_name
from flowq.protocol.values import Values
from flowq.protocol.wording import counted
from flowq.sweeps.files import absolute_loading, absolute_loras, temporary_file
from flowq.sweeps.flags.catalog import Catalog
from flowq.sweeps.flags.settings import Flags
from flowq.sweeps.options import SweepOptions
from flowq.sweeps.rows.sources import Inspect, is_folder, refuse_table_options, unused_table_options
from flowq.tables.other_tools.image_records import ImageRecord, ignored_note, read_image_record
from flowq.tables.settings import PER_ROW_SEED
from flowq.tables.source import TableOptions, quoted
from flowq.tables.table import Row, Survey

_RECORD_TYPES: dict[str, type | tuple[type, ...]] = {
    "model": (str, dict),
    "seed": int,
    "width": int,
    "height": int,
    "num_inference_steps": int,
    "guidance_scale": (int, float),
    "lora": (str, list),
    "compile": bool,
    "safety_check": bool,
    "components": dict,
    "engine_inputs": dict,
}
_SETTINGS = {"num_inference_steps": "steps", "guidance_scale": "guidance"}
_MOST_LISTED = 20


class ImageRows:
    """A row for each image. What all their records share is left out of the rows, and stands as if a flag gave it."""

    is_temporary = True

    def __init__(self, options: SweepOptions, reading: TableOptions, has_model: bool) -> None:
        """`has_model` says that a flag gives the model, in place of each record's."""
        refuse_table_options(reading, "--from")
        if options.table or reading.prompts:
            given = "the table" if options.table else "--prompt"
            raise FlowqError(f"--from takes the prompt from the image. Leave out {given}, or leave out --from.")
        first = options.remade[0]
        self.title = f"{first} and {len(options.remade) - 1:,} more" if options.remade[1:] else str(first)
        self.name, self.folder = first.absolute().name, Path.cwd()
        self.job_name = Path(self.name).stem
        self.path, self._records = temporary_file(self, "rows.jsonl"), temporary_file(self, "records.jsonl")
        self.count = 0
        self.models: Values = {}
        self.loras: Values = {}
        self.shared: Values = {}
        self._options, self._names, self._dropped = options, set[str](), set[str]()
        self._has_model = has_model
        self._notes = unused_table_options(reading, "--from")
        self._foreign: list[tuple[str, ImageRecord]] = []
        """Of other tools' images: what flowq cannot honour."""
        self._read(reading)
        self._notes += filter(None, [ignored_note(self._foreign)])

    def apply_flags(self, flags: Flags, catalog: Catalog) -> None:
        """Read the flags, with what the records share as their defaults. A flag overrides a record, unlike a column."""
        options = self._options
        if options.random_seed or options.seed_mode == "per-row":
            self._dropped.add("seed")
        if options.template or options.styles or "negative_prompt" in {*options.settings, *flags.swept}:
            self._dropped.add("written")  # The prompts are no longer what those made.
        if flags.compared:
            self._dropped.add("model")
        else:
            catalog.models |= self.models
            flags.compared += [self.shared["model"]] if "model" in self.shared else []
        catalog.loras |= self.loras
        self._dropped.update(flags.fixed)
        shared = {name: value for name, value in self.shared.items() if name not in {"model", *self._dropped}}
        fixed = {name: shared.pop(name) for name in VARIED if name in shared and name != "written"}
        flags.fixed, flags.defaults = fixed | flags.fixed, shared
        self._dropped |= flags.read()

    def __iter__(self) -> Iterator[Row]:
        left_out = self._dropped | self.shared.keys()
        with self._records.open(encoding="ascii") as lines:
            for row in map(json.loads, lines):
                yield row | {"settings": {name: v for name, v in row["settings"].items() if name not in left_out}}

    def survey(self, inspect: Inspect) -> Survey:
        problems: list[str] = []
        with self.path.open("w", encoding="ascii") as file:
            for row in self:
                place = f"{row['columns']['from']}: " if self.count > 1 else ""
                problems += [f"{place}{problem}" for _, problem in inspect(row)]
                if len(problems) >= _MOST_LISTED:
                    break
                file.write(json.dumps(row) + "\n")
        if problems:
            raise FlowqError(*problems)
        varied = {name: name for name in sorted(self._names - self._dropped - self.shared.keys())}
        return Survey("records" if self.count > 1 else "a record", self.count, settings=varied, notes=self._notes)

    def _read(self, reading: TableOptions) -> None:
        problems: list[str] = []
        bad = sheets = 0
        with self._records.open("w", encoding="ascii") as file:
            for path, is_named in self._paths():
                try:
                    settings = self._settings(path)
                except FlowqError as error:
                    if not is_named and path.name.startswith("sheet-"):
                        sheets += 1
                        continue
                    bad, problems = bad + 1, [*problems, *error.problems][:_MOST_LISTED]
                    continue
                file.write(json.dumps(self._row(path, settings)) + "\n")
                if self.count == reading.limit:
                    break
        if bad and not (reading.skip_bad_rows and self.count):
            more = [f"And {bad - len(problems):,} more."] if bad > len(problems) else []
            advice = [f"Give --skip-bad-rows to make the other {self.count:,}."] if self.count else []
            raise FlowqError(*problems[:-1], "\n".join([problems[-1], *more, *advice]))
        if not self.count:
            raise FlowqError(f"{self.title} holds no image to make again. Give a folder of PNG, JPEG or WebP files.")
        self._notes += [f"Skipped {counted(bad, 'image')}. The first: {problems[0]}"] if bad else []
        self._notes += [f"Passed over {counted(sheets, 'contact sheet')}."] if sheets else []

    def _paths(self) -> Iterator[tuple[Path, bool]]:
        """Each with whether it was named itself."""
        for path in self._options.remade:
            if not is_folder(path):
                yield path, True
                continue
            besides = {".txt", ".json", ".jsonl", ".csv"}
            found = find_photos(path, recursive=True, besides=besides, locate=self._options.paths.check)
            self._notes += filter(None, [found.note(str(path))])
            yield from ((photo, False) for photo in found.photos)

    def _row(self, path: Path, settings: Values) -> Values:
        prompt, self.count = settings.pop("prompt"), self.count + 1
        self._names.update(settings)
        shared = self.shared if self.count > 1 else settings
        self.shared = {name: value for name, value in shared.items() if settings.get(name, ...) == value}
        if self.shared.get("seed") == PER_ROW_SEED:
            del self.shared["seed"]
        columns = {"from": str(path), "stem": path.stem, "prompt": prompt}
        return {"row": self.count, "prompt": prompt, "settings": settings, "columns": columns}

    def _settings(self, path: Path) -> Values:
        self._options.paths.check(str(path))
        with opener(path, "image")() as file:
            data = file.read()
        try:
            try:
                return self._of_flowq(read_record(data))
            except NoRecord:
                if (record := read_image_record(data, name=str(path))) is None:
                    raise
                return self._of_another_tool(record, path)
        except FlowqError as error:
            raise FlowqError(f"{path} cannot be made again. {error}") from None

    def _of_flowq(self, record: Values) -> Values:
        if not {"prompt", "model"} <= record.keys() or not all(
            isinstance(value, _RECORD_TYPES.get(name, str)) for name, value in record.items()
        ):
            raise FlowqError("Its record is damaged. Give the file as flowq wrote it.")
        paths, model = self._options.paths, record.pop("model")
        settings = {"model": self._name_of(model if self._has_model else paths.recorded_model(model))}
        if lora := record.pop("lora", None):
            settings["lora"] = " + ".join(loras := absolute_loras(lora, paths))
            self.loras[settings["lora"]] = loras
        record |= absolute_loading({name: v for name, v in record.items() if name not in self._options.loading}, paths)
        record |= record.pop("engine_inputs", {})
        if written := {name: record.pop(name) for name in WRITTEN if name in record}:
            record["written"] = written
        return settings | {_SETTINGS.get(name, name): value for name, value in record.items()}

    def _name_of(self, model: Any) -> str:
        """Two ComfyUI workflows may have been saved under one name."""
        name = model_name(model)
        while self.models.setdefault(name, model) != model:
            name += "'"
        return name

    def _of_another_tool(self, record: ImageRecord, path: Path) -> Values:
        if not self._has_model:
            named = quoted(record.model) if record.model else "a model that it does not name"
            raise FlowqError(f"{record.tool} made it with {named}. Give that model's file or hub id as --model.")
        if record.ignored:
            self._foreign.append((str(path), record._replace(prompt="", settings={})))
        return {"prompt": record.prompt, **record.settings}
