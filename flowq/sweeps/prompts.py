"""Reads every prompt of a sweep before the job starts, as the template, the styles and the swept values make it."""

import math
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from flowq.nodes.generation.prompts import key_of, syntax_problems, unlisted_tags, with_tags
from flowq.nodes.generation.tables import settle
from flowq.protocol.errors import FlowqError
from flowq.protocol.prompts import A1111, read_prompt, sign_of_syntax
from flowq.protocol.values import Values
from flowq.sweeps.axes import Axis
from flowq.sweeps.lora_folder import LoraFolder
from flowq.tables.source import quoted
from flowq.tables.table import Row

_OF_PROMPTS = frozenset({"negative_prompt", "style", "lora"})
_TEXTS = ("prompt", "negative_prompt")
_MOST_LOOKED_AT = 1000
"""Of a row's variants, for the sake of a suggestion."""


class PromptSurvey:
    """Checks the prompts that have a syntax, finds their LoRAs, and notices the others that seem to want one."""

    def __init__(self, lora_dir: Path | None, axes: list[Axis], template: str, settled: Values) -> None:
        """`settled` has the sweep's own `defaults`, `styles` and `loras`, which it fills in as it reads."""
        self._folder = LoraFolder(lora_dir) if lora_dir else None
        self._axes = [
            {"name": axis.name, "values": axis.values, "variable": axis.variable}
            for axis in axes
            if axis.variable or axis.sets & _OF_PROMPTS
        ]
        self._template, self._settled = template, settled
        self._variants = math.prod(len(axis.values) for axis in axes if axis.variable or axis.sets & _OF_PROMPTS)
        self.has_syntax = self.has_column = self.has_tags = self._has_read_flags = False
        self._suggestion = self._doubt = ""
        self._doubtful_rows = 0

    def problems(self, row: Row) -> list[str]:
        if not (row["settings"].get("syntax") or self._settled["defaults"].get("syntax")):
            if not self._suggestion:
                self._look_for_syntax(row)
            return []
        self.has_syntax, self.has_column = True, self.has_column or "syntax" in row["settings"]
        problems: list[str] = []
        doubt = ""
        for item in self._items(row):
            problems += (faults := self._check(item))
            doubt = doubt or ("" if faults else read_prompt(item["prompt"]).doubt)
            doubt = doubt or ("" if faults else read_prompt(item["negative_prompt"]).doubt)
        if doubt:
            self._doubt, self._doubtful_rows = self._doubt or f"In row {row['row']}, {doubt}.", self._doubtful_rows + 1
        return list(dict.fromkeys(problems))

    def _items(self, row: Row) -> Iterator[Values]:
        for variant in range(self._variants):
            yield settle(0, dict(row), variant, axes=self._axes, template=self._template, **self._settled)

    def _check(self, item: Values) -> list[str]:
        if faults := list(syntax_problems({name: item[name] for name in ("syntax", *_TEXTS)})):
            return faults
        if not read_prompt(item["prompt"]).loras:
            return []
        loras = self._settled["loras"]
        for tag in unlisted_tags(item["prompt"], item["lora"]):
            if self._folder is None:
                return [f"{quoted(key_of(tag))} needs the folder of its file. Give --lora-dir DIR."]
            try:
                loras[key_of(tag)], self.has_tags = [f"{self._folder.find(tag.name)}:1.0"], True
            except FlowqError as error:
                return error.problems
        return list(syntax_problems(item | {"lora": with_tags(item["prompt"], item["lora"], loras)}))

    def _look_for_syntax(self, row: Row) -> None:
        """What the flags add is the same for every row, so only the first is put together."""
        settings = row["settings"]
        texts = [row.get("prompt", ""), settings.get("negative_prompt", ""), *row.get("variables", {}).values()]
        if not self._has_read_flags or (self._settled["styles"] and "style" in settings):
            self._has_read_flags = True
            texts += [item[name] for item in islice(self._items(row), _MOST_LOOKED_AT) for name in _TEXTS]
        if sign := next(filter(None, map(sign_of_syntax, texts)), None):
            self._suggestion = (
                f"Row {row['row']} has {quoted(sign)}, which the model will read as text. "
                f"For weights, BREAK and LoRA tags, give --syntax {A1111}."
            )

    def notes(self, can_have_syntax: bool) -> Iterator[str]:
        """Once every row has been read. Raises FlowqError for a --lora-dir that cannot be meant."""
        if self._folder and not self.has_syntax:
            raise FlowqError(f"--lora-dir is for <lora:name:0.8> in prompts. Add --syntax {A1111}, or leave it out.")
        if self._folder and not self.has_tags:
            yield "--lora-dir has no effect, since no prompt needs a LoRA from it."
        elif self._folder and not self._folder.is_here:
            yield f"{self._folder.path} is not on this machine, so only the workers can check the LoRAs' names."
        if self._suggestion and can_have_syntax:
            yield self._suggestion
        if self._doubt:
            more = self._doubtful_rows - 1
            yield self._doubt + (f" {more:,} more {'row has' if more == 1 else 'rows have'} such a slip." * bool(more))
