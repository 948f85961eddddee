"""One sheet of an Excel or OpenDocument workbook as a table."""

import datetime
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, BinaryIO, cast
from xml.etree import ElementTree

from flowq.protocol.errors import FlowqError, suggestion
from flowq.tables.decoding import windows
from flowq.tables.header import SEARCHED_ROWS, Line, find_header, named, presumed_header
from flowq.tables.source import ErrorCell, TableRecord, TableSource, float_text, quoted

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

_ERROR_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>]*? t="e"[^>]*>.{0,2000}?<(?:\w+:)?v>([^<]*)<', re.DOTALL)
_ERROR_CELL_BYTES = 2200


class Workbook:
    separator = ""
    streams = False
    has_header = True

    def __init__(self, source: TableSource) -> None:
        import python_calamine

        self._source = source
        try:
            self._sheet, self._position = self._choose()
            self._errors = _error_cells(source, self._sheet.name)
        except python_calamine.PasswordError:
            raise FlowqError(f"{source.name} has a password. Save a copy without one.") from None
        except (python_calamine.CalamineError, zipfile.BadZipFile, ElementTree.ParseError) as error:
            raise FlowqError(
                f"{source.name} is damaged or is not a workbook ({error}). Save it again as xlsx or CSV."
            ) from None
        self.kind = f"the sheet {quoted(self._sheet.name)}"

    def _choose(self) -> "tuple[CalamineSheet, int]":
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        source, wanted = self._source, self._source.options.worksheet
        with source.open() as file:
            book = CalamineWorkbook.from_filelike(file)
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        if wanted:
            names = [sheet.name for sheet in sheets if sheet.name.strip().lower() == wanted.strip().lower()]
            if not names:
                raise FlowqError(
                    f"{source.name} has no sheet {quoted(wanted)} (found: {', '.join(book.sheet_names)})."
                    + suggestion(wanted, book.sheet_names)
                )
        else:
            names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        with_prompts, others = [], []
        for name in names:
            sheet = book.get_sheet_by_name(name)
            if sheet.start is not None:
                rows = [cells for _, cells, _ in islice(_lines(sheet), SEARCHED_ROWS)]
                if header := find_header(rows, source.options):
                    with_prompts.append((sheet, header.position))
                else:
                    others.append((sheet, presumed_header(rows)))
        if not (found := with_prompts or others):
            raise FlowqError(f"{source.name} has no rows. Put a header and at least one prompt in it.")
        if len(found) > 1:
            listed = ", ".join(quoted(sheet.name) for sheet, _ in found)
            raise FlowqError(f"{source.name} has several sheets that may be meant ({listed}). Choose with --worksheet.")
        return found[0]

    def records(self) -> Iterator[TableRecord]:
        return named(self._marked(), self._position, self._source)

    def _marked(self) -> Iterator[Line]:
        left = (self._sheet.start or (0, 0))[1]
        for number, cells, _ in _lines(self._sheet):
            if errors := self._errors.get(number):
                cells = [errors.get(left + position, cell) for position, cell in enumerate(cells)]
            yield number, cells, ""


def _lines(sheet: "CalamineSheet") -> Iterator[Line]:
    """Numbered as the spreadsheet numbers them, from the first that holds anything."""
    top = (sheet.start or (0, 0))[0]
    for number, values in enumerate(islice(sheet.iter_rows(), top, None), top + 1):
        yield number, [_text(value) for value in values], ""


def _text(value: object) -> str:
    if isinstance(value, str):
        return value.replace("\r\n", "\n")
    if isinstance(value, float):
        return float_text(value)
    if isinstance(value, bool):
        return str(value).upper()
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value)


def _error_cells(source: TableSource, sheet: str) -> dict[int, dict[int, str]]:
    """By row and column. calamine gives #DIV/0! as an empty cell, which would quietly take the default."""
    errors: dict[int, dict[int, str]] = defaultdict(dict)
    with source.open() as file:
        if not zipfile.is_zipfile(file):
            return {}
        with zipfile.ZipFile(file) as archive:
            if not (part := _part_of(archive, sheet)):
                return {}
            with archive.open(part) as xml:
                for window in windows(cast(BinaryIO, xml), _ERROR_CELL_BYTES):
                    for letters, row, text in _ERROR_CELL.findall(window) if b't="e"' in window else ():
                        column = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters))) - 1
                        errors[int(row)][column] = ErrorCell(text.decode(errors="replace"))
    return errors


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
