"""What calamine does not tell of a sheet, from the workbook's own XML: errors, missing results, hidden rows, extent."""

import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO
from xml.etree import ElementTree

from flowq.tables.source import ErrorCell, TableSource, UnsavedCell

_BLOCK = 1 << 18
_ROW_END = re.compile(rb"</(?:\w+:)?row>")
# A cell that is not empty: its column, its row, and the rest of its opening tag.
_OPENING = rb'<(?:\w+:)?c(?= )(?=[^>]*? r="([A-Z]{1,3})(\d{1,7})")([^>]*+)(?<!/)>'
_FILLED = re.compile(_OPENING + rb"(?!\s*</)")
_CELL = re.compile(_OPENING + rb"(.*?)</(?:\w+:)?c>", re.DOTALL)
_FORMULA = re.compile(rb"<(?:\w+:)?f[ />]")
_VALUE = re.compile(rb"<(?:\w+:)?(?:v|t)(?: [^>]*)?(?<!/)>([^<]*)<")
_HIDDEN = re.compile(rb'<(?:\w+:)?row(?= )(?=[^>]*? hidden="(?:1|true)")[^>]*? r="(\d{1,7})"')
_TO_BE_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')

Cells = dict[int, dict[int, str]]
"""By row from 1 and column from 0."""


@dataclass(slots=True)
class SheetFacts:
    """What one pass over a sheet's XML found."""

    errors: Cells = field(default_factory=lambda: defaultdict(dict))
    """calamine gives #DIV/0! as an empty cell, which would quietly take the default."""
    unsaved: Cells = field(default_factory=lambda: defaultdict(dict))
    """Formulas that a program wrote and no spreadsheet has calculated."""
    hidden: set[int] = field(default_factory=set)
    filled: int = 0
    top: int = 0
    lowest: tuple[int, str] = (0, "")
    rightmost: tuple[int, str] = (0, "")
    """The last row and the last column, counted from 1, each with a cell in it."""

    @property
    def area(self) -> int:
        return (self.lowest[0] - self.top + 1) * self.rightmost[0]


def sheet_facts(source: TableSource, sheet: str) -> SheetFacts:
    """Empty for any workbook but an xlsx."""
    facts = SheetFacts()
    with source.open() as file:
        if not zipfile.is_zipfile(file):
            return facts
        with zipfile.ZipFile(file) as archive:
            if not (part := _part_of(archive, sheet)):
                return facts
            # XlsxWriter saves 0 as the result of every formula, and asks the spreadsheet to calculate them.
            zeros: Cells | None = defaultdict(dict)
            if not _TO_BE_CALCULATED.search(archive.read("xl/workbook.xml")):
                zeros = None
            with archive.open(part) as xml:
                for rows in _whole_rows(xml):
                    _measure(rows, facts)
                    facts.hidden.update(map(int, _HIDDEN.findall(rows)) if b"hidden=" in rows else ())
                    if (b't="e"' in rows or _FORMULA.search(rows)) and _find_faults(rows, facts, zeros):
                        zeros = None
    for row, cells in (zeros or {}).items():
        facts.unsaved[row] |= cells
    return facts


def _whole_rows(xml: IO[bytes]) -> Iterator[bytes]:
    held: list[bytes] = []
    while block := xml.read(_BLOCK):
        end = max((found.end() for found in _ROW_END.finditer(block)), default=0)
        if end:
            yield b"".join([*held, block[:end]])
            held = []
        held.append(block[end:])
    yield b"".join(held)


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _measure(rows: bytes, facts: SheetFacts) -> None:
    if not (cells := _FILLED.findall(rows)):
        return
    facts.filled += len(cells)
    facts.top = facts.top or int(cells[0][1])
    letters, row, _ = max(cells, key=lambda cell: int(cell[1]))
    facts.lowest = max(facts.lowest, (int(row), (letters + row).decode()))
    letters, row, _ = max(cells, key=lambda cell: (len(cell[0]), cell[0]))
    facts.rightmost = max(facts.rightmost, (_column(letters), (letters + row).decode()))


def _find_faults(rows: bytes, facts: SheetFacts, zeros: Cells | None) -> bool:
    """Returns whether any formula has a result other than 0."""
    is_calculated = False
    for letters, row, attributes, content in _CELL.findall(rows):
        is_error = b't="e"' in attributes
        if not (is_error or _FORMULA.search(content)):
            continue
        value, at = _VALUE.search(content), _column(letters) - 1
        if is_error and value:
            facts.errors[int(row)][at] = ErrorCell(value[1].decode(errors="replace"))
        elif not (value and value[1]) and b't="str"' not in attributes:  # A text may well be empty.
            facts.unsaved[int(row)][at] = _UNSAVED
        elif value and value[1] == b"0" and zeros is not None:
            zeros[int(row)][at] = _UNSAVED
        else:
            is_calculated = True
    return is_calculated


_UNSAVED = UnsavedCell("#UNCALCULATED")


def _part_of(archive: zipfile.ZipFile, sheet: str) -> str | None:
    parts = set(archive.namelist())
    if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= parts:
        return None
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    ids = [value for s in sheets if s.get("name") == sheet for key, value in s.items() if key.endswith("}id")]
    for link in ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels")):
        part = "xl/" + link.get("Target", "").removeprefix("/").removeprefix("xl/")
        if link.get("Id") in ids and part in parts:
            return part
    return None
