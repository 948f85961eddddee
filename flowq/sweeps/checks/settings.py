"""Checks each row's own settings against the flags and the models."""

import itertools

from flowq.nodes.generation.tables.files import is_path
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Values
from flowq.sweeps.checks.engines import EngineChecks
from flowq.sweeps.flags.catalog import BY_MODEL, Catalog
from flowq.sweeps.flags.settings import Flags
from flowq.tables.settings import FILES, is_engine_input
from flowq.tables.table import Problem, Row

_NO_MODEL = (
    "Choose a model with --model: procedural (to try things out), comfyui:WORKFLOW.json, "
    "or a diffusers folder, checkpoint file or hub id."
)
_WITH_FILES = "For images from a table, give --map image=COLUMN, and likewise mask and control. Or give a folder."
_MAX_MODELS = 200
_A_FILE = "given.png"


class SettingChecks:
    """Checks a row's settings with each model that will draw it, unless an earlier row's answer holds for it too."""

    def __init__(self, flags: Flags, catalog: Catalog, files: list[str], is_mapped: bool) -> None:
        """Raises FlowqError for flags that no row could put right. `files` are the settings that name files."""
        self._flags, self._catalog, self._files = flags, catalog, files
        self.engines, self._has_plain_row, self._may_have_files = EngineChecks(), False, is_mapped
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
        is_plain = may_be_plain and not any(self.engines.relevant(known[model], own) for model in flags.compared)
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
        return self.engines.problems(self._catalog.models[model], settings, flags.axes, note, has_prompt)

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
