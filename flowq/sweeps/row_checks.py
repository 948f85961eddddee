"""Checks each row's own settings and files against the flags and the models."""

import itertools
from collections.abc import Iterator
from pathlib import Path

from flowq.nodes.generation.tables.files import RowFiles, is_path
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Values
from flowq.protocol.wording import counted
from flowq.sweeps.catalog import BY_MODEL, Catalog
from flowq.sweeps.flags import Flags
from flowq.sweeps.reviewing import Reviews
from flowq.tables.settings import FILES, is_engine_input
from flowq.tables.table import Problem, Row

_NO_MODEL = (
    "Choose a model with --model: procedural (to try things out), comfyui:WORKFLOW.json, "
    "or a diffusers folder, checkpoint file or hub id."
)
_WITH_FILES = "For images from a table, give --map image=COLUMN, and likewise mask and control. Or give a folder."
_MAX_MODELS = 200
_A_FILE = "given.png"
_SIDES = frozenset({"width", "height"})
_LARGE = 4_500_000
"""Pixels. Few models draw more, and a camera takes several times as many."""


class SettingChecks:
    """Asks each model about a row's settings, unless an earlier row's answer must hold for it too."""

    def __init__(self, flags: Flags, catalog: Catalog, files: list[str], is_mapped: bool) -> None:
        """Raises FlowqError for flags that no row could put right. `files` are the settings that name files."""
        self._flags, self._catalog, self._files = flags, catalog, files
        self.reviews, self._has_plain_row, self._may_have_files = Reviews(), False, is_mapped
        faults = (problem for model in flags.compared for problem in self._review(model, {}))
        self._without_files = list(dict.fromkeys(faults))
        """What is wrong with a row that has no image, as for a model that edits."""
        self._of_flags: list[str] = []
        """What is wrong unless a row puts it right, as one can that sets a ComfyUI workflow's own inputs."""
        if self._without_files and not self._would_take_files():
            if not catalog.has_comfyui:
                raise FlowqError(*self._without_files)
            self._of_flags, self._without_files = self._without_files, []

    def _would_take_files(self) -> bool:
        sets = (names for size in (1, 2, 3) for names in itertools.combinations(FILES, size) if names != ("mask",))
        given = ({name: [_A_FILE] if name == "image" else _A_FILE for name in names} for names in sets)
        return any(not any(self._review(model, own) for model in self._flags.compared) for own in given)

    def of_model(self, row: Row) -> list[Problem]:
        """Only a row's model can tell which of its cells are paths."""
        return [] if "model" in self._flags.swept else self._catalog.register({"model": row["settings"]["model"]})

    def problems(self, row: Row) -> list[Problem]:
        flags = self._flags
        if self._without_files and not self._may_have_files:
            if row["settings"].keys().isdisjoint(self._files):
                raise FlowqError(*self._without_files, _WITH_FILES)
            self._may_have_files = True
        if not row["settings"] and flags.compared and self._has_plain_row and not self._without_files:
            return []
        own = {name: value for name, value in row["settings"].items() if name not in flags.swept}
        known = self._catalog.models
        may_be_plain = not (self._without_files or "model" in own or any(map(is_engine_input, own)))
        is_plain = may_be_plain and not any(self.reviews.reviewed(known[model], own) for model in flags.compared)
        if (problems := self._check(own)) or (is_plain and self._has_plain_row):
            return problems
        self._has_plain_row |= is_plain
        models = [own["model"]] if "model" in own else flags.compared
        has_prompt = bool(row.get("prompt") or flags.variables)
        faults = [fault for model in models for fault in self._review(model, own, note=True, has_prompt=has_prompt)]
        if of_flags := [fault for fault in faults if fault in self._of_flags]:
            raise FlowqError(*of_flags)
        return [("", fault) for fault in faults]

    def _review(self, model: str, own: Values, note: bool = False, has_prompt: bool = True) -> list[str]:
        """What the model's engine has against a row's settings, with each swept value."""
        flags = self._flags
        # Of a file, only that there is one can matter.
        files: Values = {name: _A_FILE for name in self._files if is_path(own.get(name))}
        files |= {"image": [_A_FILE] * len(own["image"])} if "image" in files else {}
        settings = flags.fixed | flags.defaults | own | files
        return self.reviews.problems(self._catalog.models[model], settings, flags.axes, note, has_prompt)

    def _check(self, own: Values) -> list[Problem]:
        flags, catalog = self._flags, self._catalog
        if "model" not in own and not flags.compared:
            raise FlowqError(_NO_MODEL)
        if problems := catalog.register(own):
            return problems
        if len(catalog.models) > _MAX_MODELS:
            raise FlowqError(
                f"The table names more than {_MAX_MODELS} models. If that column means something else, "
                "leave it out with --ignore-column."
            )
        if "model" not in own:
            return list(
                dict.fromkeys(fault for model in flags.compared for fault in catalog.model_problems(model, own))
            )
        sized = [value for axis in flags.axes if not axis.sets.isdisjoint(BY_MODEL) for value in axis.values]
        everything = [flags.fixed | flags.defaults | own, *sized]
        return list(dict.fromkeys(fault for each in everything for fault in catalog.model_problems(own["model"], each)))


class FileChecks:
    """Opens the files that rows name, and counts the rows that have each kind."""

    def __init__(self, flags: Flags, catalog: Catalog, folder: Path) -> None:
        self._flags, self._catalog, self._folder = flags, catalog, str(folder)
        self.names = list(FILES)
        """The settings whose cells are paths, as far as the rows have shown."""
        self._asked: set[tuple[str, int]] = set()
        self.finder = RowFiles(catalog.paths.files(), self._folder, self.names)
        self.rows = self.with_image = self.with_control = self._lost_strengths = self._large = 0
        self.has_references, self._first_large = False, ""

    def check(self, row: Row) -> None:
        """Raises FlowqError for a row whose files cannot be used."""
        if settings := row["settings"]:
            self._learn_names(settings)
            found = self.finder.images(settings)
            self.with_image += bool(found.get("image"))
            self.has_references |= len(found.get("image", ())) > 1
            self.with_control += "control" in found
            self._lost_strengths += "strength" in settings and not found.get("image")
            source = (found.get("image") or [found.get("control")])[0]
            if source and source["width"] * source["height"] > _LARGE and settings.keys().isdisjoint(_SIDES):
                self._large += 1
                self._first_large = self._first_large or f"{source['width']}x{source['height']} in row {row['row']}"
        self.rows += 1

    def _learn_names(self, settings: Values) -> None:
        models = len(self._catalog.models)
        if new := [name for name in settings if "." in name and (name, models) not in self._asked]:
            self._asked.update((name, models) for name in new)
            taken = self._catalog.file_inputs(list(filter(is_engine_input, new)))
            self.names += [name for name in taken if name not in self.names]

    def notes(self) -> Iterator[str]:
        """Once every row has been read. Raises FlowqError for a flag that has nothing to act on."""
        flags, without = self._flags, self.rows - self.with_image
        if not self.with_image and ("strength" in flags.swept or "strength" in flags.defaults):
            raise FlowqError(
                "The strength says how much of a source image is redrawn, and no row has one. "
                "Give a folder of photos or --map image=COLUMN, or leave the strength out. "
                "For an image that a ComfyUI workflow loads itself, set its sampler's input, as in 3.denoise."
            )
        if flags.fixed.get("controlnet") and not self.with_control:
            raise FlowqError("--controlnet needs a control image for each row. Give --map control=COLUMN.")
        if self.with_image and without:
            same = ", alike at every strength" * ("strength" in flags.swept)
            instead = (
                "a ComfyUI workflow keeps its own there" if self._catalog.has_comfyui else "drawn from the prompt alone"
            )
            yield f"No source image in {counted(without, 'row')}: {instead}{same}."
        if self._lost_strengths:
            yield f"The strength has no effect in {counted(self._lost_strengths, 'row')} with no source image."
        if self.with_control and self.rows > self.with_control:
            yield f"No control image in {counted(self.rows - self.with_control, 'row')}: drawn without one."
        if self._large and _SIDES.isdisjoint({*flags.defaults, *flags.swept}):
            yield (
                f"Without --size an image has the size of its source, which in {counted(self._large, 'row')} is more "
                f"than most models can draw, such as {self._first_large}. Give --size."
            )
