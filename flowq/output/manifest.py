"""The lines of manifest.jsonl, and the same as a table for spreadsheets."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import cast

from flowq.output.names import file_name
from flowq.output.patterns import OUTPUT_NAME
from flowq.protocol.assets import AssetRecord
from flowq.protocol.results import ManifestLine
from flowq.protocol.values import json_line

Line = Mapping[str, object]
"""A `ManifestLine` with its metadata, whose names are the user's."""

FIRST_COLUMNS = (
    "file", "node", "key", "index", "sha256", "worker",
    "prompt", "negative_prompt", "seed", "model", "width", "height", "steps", "guidance", "row",
    "seconds", "notes", "lora", "syntax", "columns", "mark",
)  # fmt: skip
"""Every manifest.csv starts with these. Programs count on their order, so a new one goes at the end."""

_MOST_FIELDS, _MOST_CELLS = 1000, 200
_OVERFLOW = "other_fields"
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "＝", "＋", "－", "＠")


def manifest_line(asset: AssetRecord, file: str | None = None) -> ManifestLine:
    """`file` is where a layout puts it."""
    line: ManifestLine = {
        "file": file or file_name(asset),
        "node": asset["node"],
        "key": asset["key"],
        "index": asset["index"],
        "sha256": asset["sha256"],
        "worker": asset["worker"],
    }
    for name in ("chunk", "result", "width", "height"):
        if name in asset:
            line[name] = asset[name]
    metadata = {name: value for name, value in asset["metadata"].items() if name not in line and name != OUTPUT_NAME}
    # A TypedDict cannot declare the metadata's names, which are the user's.
    line = cast(ManifestLine, line | metadata)
    if asset["position"]:
        line.setdefault("position", asset["position"])
    line.setdefault("seconds", asset.get("seconds"))
    line.setdefault("columns", {})
    line.setdefault("mark", asset.get("mark"))
    return line


def cells_of(line: Line) -> Mapping[str, object]:
    """Of the image's row. A user's node may mean something else by `columns`."""
    return columns if isinstance(columns := line.get("columns"), dict) else {}


def is_like_formula(text: str) -> bool:
    return text.startswith(_FORMULA) or text.lstrip().startswith(_FORMULA)


def _cell(value: object) -> object:
    if value is None or type(value) is int:
        return value
    if isinstance(value, str):
        if value[:1].isalnum():
            return value
        # Text that looks escaped already is escaped too, so that a reader can always take one apostrophe off.
        return f"'{value}" if is_like_formula(value.lstrip("'")) else value
    return json_line(value) if isinstance(value, (list, dict)) else value


def encoded(text: str) -> bytes:
    """UTF-8 has no place for half a character, which becomes a question mark."""
    return text.encode(errors="replace")


def csv_file(rows: Iterable[Sequence[object]]) -> Iterator[bytes]:
    """With a byte order mark, without which Excel misreads UTF-8."""
    text = io.StringIO()
    text.write("\ufeff")
    sheet = csv.writer(text)
    for row in rows:
        sheet.writerow(row)
        if text.tell() > 1 << 16:
            yield encoded(text.getvalue())
            text.seek(0)
            text.truncate()
    yield encoded(text.getvalue())


class ManifestTable:
    """The columns of manifest.csv, learnt from all the lines before the first is written.

    After the fields come copies of the row's own cells, as `columns.NAME`, to sort and filter by. Where there are more
    fields than a spreadsheet can show, the rest share one cell.
    """

    def __init__(self) -> None:
        self._fields = dict.fromkeys(FIRST_COLUMNS)
        self._cells: dict[str, None] = {}
        self._overflows = False

    def learn(self, line: Line) -> None:
        if not line.keys() <= self._fields.keys():
            self._overflows |= not _add(self._fields, line, _MOST_FIELDS)
        if not (cells := cells_of(line)).keys() <= self._cells.keys():
            _add(self._cells, cells, _MOST_CELLS)

    def rows(self, lines: Iterable[Line]) -> Iterator[list[object]]:
        fields = self._fields
        copied = [name for name in self._cells if f"columns.{name}" not in fields]
        yield [*map(_cell, fields), *(f"columns.{name}" for name in copied), *[_OVERFLOW] * self._overflows]
        for line in lines:
            values = [*map(line.get, fields), *map(cells_of(line).get, copied)]
            if self._overflows:
                values.append({name: value for name, value in line.items() if name not in fields})
            yield list(map(_cell, values))


def _add(known: dict[str, None], names: Iterable[str], most: int) -> bool:
    """Returns whether all of them fitted."""
    for name in names:
        if name not in known and len(known) >= most:
            return False
        known[name] = None
    return True
