"""A sample as a flat record whose every field has one type, which is what Arrow and Hugging Face `datasets` need."""

import functools
import re
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from flowq.output.layouts import prompt_of
from flowq.output.manifest import Line, cells_of, encoded
from flowq.protocol.values import json_line

Type: TypeAlias = Literal["bool", "int64", "float64", "string"]

_TYPES: dict[type, Type] = {bool: "bool", int: "int64", float: "float64"}
_NOT_IN_DATASETS = frozenset({"file", "node", "key", "index", "worker", "seconds", "files", "columns"})
"""These say how flowq ran, or hold this machine's paths, and are of no use in a dataset."""
_RESERVED = re.compile(r"image|text|(.*_)?file_names?", re.DOTALL)
"""`datasets` opens the value of any field that ends in file_name."""
_MOST_FIELDS = 300
_SAMPLES_READ_FIRST = 500
"""`datasets` takes a JSON field's type from the start of the file, and fails if it has only nulls there."""
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d(:\d\d){0,2}(Z|[+-][\d:]+)?)?")
"""Text that Arrow's JSON reader takes for a time."""


@dataclass(slots=True)
class _Seen:
    """What the samples so far have had in one field."""

    type: Type
    first: int
    is_inexact: bool = False
    """It has an integer that a float cannot hold."""
    differs: bool = False
    """For a cell: it says something that the field of its name does not."""
    dates: int = 0
    """How many samples in a row, from the first, have a date in it."""


class Column(NamedTuple):
    """A column of the dataset, and the manifest's field or the row's cell that fills it."""

    name: str
    type: Type
    field: str
    is_cell: bool


class Dataset:
    """Learns the fields of all samples, and then gives each the same ones: `text`, its settings and its row's cells.

    A field becomes text if its values are of several types, or are lists, objects or integers of 2**63 and above, or
    if the first 500 samples all lack it.
    """

    def __init__(self) -> None:
        self._seen: dict[tuple[bool, str], _Seen] = {}
        self._samples = 0
        self.is_cut = False

    def learn(self, line: Line) -> None:
        for name, value in line.items():
            if value is not None and name not in _NOT_IN_DATASETS:
                self._see(False, name, value)
        for name, value in cells_of(line).items():
            if value is not None and (seen := self._see(True, name, value)) and not seen.differs:
                seen.differs = name in _NOT_IN_DATASETS or name not in line or str(line[name]) != str(value)
        self._samples += 1

    def _see(self, is_cell: bool, name: str, value: object) -> _Seen | None:
        seen = self._seen.get((is_cell, name))
        if seen and seen.type == "string" and seen.dates < self._samples:  # No value can change it any more.
            return seen
        kind, size = _TYPES.get(type(value), "string"), abs(value) if isinstance(value, int) else 0
        kind = "string" if size >= 2**63 else kind
        if seen is None:
            if len(self._seen) >= _MOST_FIELDS:
                self.is_cut = True
                return None
            seen = self._seen[is_cell, name] = _Seen(kind, self._samples)
        if kind != seen.type:
            seen.type = "float64" if {kind, seen.type} == {"int64", "float64"} else "string"
        seen.is_inexact |= size > 2**53
        if seen.dates == self._samples and isinstance(value, str) and _DATE.fullmatch(value):
            seen.dates += 1
        return seen

    @property
    def dates_at_first(self) -> list[str]:
        """The columns that `datasets` may take for times, from the start of a JSON file, and then fail on."""
        return [
            column.name
            for column in self.columns
            if _SAMPLES_READ_FIRST <= self._seen[column.is_cell, column.field].dates < self._samples
        ]

    @functools.cached_property
    def columns(self) -> list[Column]:
        """To be read once every sample has been learnt."""
        columns: dict[str, Column] = {}
        for (is_cell, field), seen in sorted(self._seen.items(), key=lambda item: item[0][0]):
            if is_cell and not seen.differs:
                continue
            name = encoded(field).decode()
            name = f"columns.{name}" if is_cell and (name in columns or name in ("image", "text")) else name
            while name in columns or _RESERVED.fullmatch(name):
                name += "_"
            as_text = seen.first >= _SAMPLES_READ_FIRST or (seen.type == "float64" and seen.is_inexact)
            columns[name] = Column(name, "string" if as_text else seen.type, field, is_cell)
        return list(columns.values())

    def record(self, line: Line) -> dict[str, object]:
        record: dict[str, object] = {"text": _text(prompt_of(line))}
        cells = cells_of(line)
        for name, kind, field, is_cell in self.columns:
            value = (cells if is_cell else line).get(field)
            if kind == "string":
                value = _text(value)
            elif kind == "float64" and isinstance(value, int):
                value = float(value)
            record[name] = None if kind != "string" and isinstance(value, str) else value
        return record

    def imagefolder_record(self, line: Line) -> dict[str, object]:
        return {"file_name": str(line["file"]).removeprefix("images/")} | self.record(line)


def _text(value: object) -> str:
    if isinstance(value, str):
        return value if value.isascii() else encoded(value).decode()
    return "" if value is None else json_line(value)
