"""One sheet of an Excel or OpenDocument workbook as a table."""

import datetime
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from flowq.protocol.errors import FlowqError, suggestion
from flowq.protocol.wording import counted
from flowq.tables.checks.bad_rows import Spans
from flowq.tables.formats.workbook_xml import SheetFacts, sheet_facts
from flowq.tables.grids.header import SEARCHED_ROWS, Line, find_header, is_blank, presumed_header, records_below_header
from flowq.tables.source import TableReader, TableRecord, TableSource, float_text, quoted

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

_LARGE_AREA = 30_000_000
"""In cells, for which calamine takes a gigabyte."""
_SPARSE = 20


class Workbook(TableReader):
    """Reads the sheet that `--worksheet` names, or else the one visible sheet that has a prompt column."""

    is_grid = True

    def __init__(self, source: TableSource) -> None:
        import python_calamine

        super().__init__(source)
        self._facts: dict[str, SheetFacts] = {}
        try:
            self._sheet, self._position = self._choose()
        except python_calamine.PasswordError:
            raise FlowqError(f"{source.name} has a password. Save a copy without one.") from None
        except (python_calamine.CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError) as error:
            raise FlowqError(
                f"{source.name} is damaged or is not a workbook ({error}). Save it again as xlsx or CSV."
            ) from None
        self.kind = f"the sheet {quoted(self._sheet.name)}"

    def _choose(self) -> "tuple[CalamineSheet, int]":
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        source, wanted = self.source, self.source.options.worksheet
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
            sheet = self._loaded(book, name)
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

    def _loaded(self, book: "CalamineWorkbook", name: str) -> "CalamineSheet":
        """calamine allocates the whole rectangle around a sheet's cells, and aborts the process if it cannot."""
        facts = self._facts[name] = sheet_facts(self.source, name)
        if facts.area > max(_LARGE_AREA, _SPARSE * facts.filled):
            cells = " and ".join(dict.fromkeys((facts.lowest[1], facts.rightmost[1])))
            raise FlowqError(
                f"{self.source.name}: the sheet {quoted(name)} is nearly empty, but reaches as far as {cells}. "
                "Clear whatever lies outside the table, or choose another sheet with --worksheet."
            )
        return book.get_sheet_by_name(name)

    def records(self) -> Iterator[TableRecord]:
        hidden = Spans(most=8)
        try:
            for record in records_below_header(self._completed_lines(), self._position, self.source):
                if record.line in self._facts[self._sheet.name].hidden:
                    hidden.add(record.line)
                yield record
        finally:  # Also when --limit ends the reading.
            if hidden.count:
                self.source.note(
                    f"{counted(hidden.count, 'row')} that the sheet hides or filters out will run too ({hidden}). "
                    "To leave them out, copy the visible rows to a new sheet."
                )

    def _completed_lines(self) -> Iterator[Line]:
        source, facts = self.source, self._facts[self._sheet.name]
        top, left = self._sheet.start or (0, 0)
        merged = _MergedCells(self._sheet, left, below=top + self._position + 1 if source.options.header else 0)
        # To calamine, the sheet ends above the last rows if they hold only formulas with no results.
        end, width = (self._sheet.end or (0, 0))[0] + 1, self._sheet.width
        beyond = ((number, [""] * width, "") for number in sorted(facts.unsaved) if number > end)
        for number, cells, _ in chain(_lines(self._sheet), beyond):
            faults = facts.errors.get(number, {})
            if number in facts.unsaved and source.use_new_rule():
                faults = faults | facts.unsaved[number]
            if faults:
                cells = [faults.get(left + position, cell) for position, cell in enumerate(cells)]
            # A row that is empty but for merged cells only makes the one above it taller.
            if (above := merged.above(number, cells)) and not is_blank(cells) and source.use_new_rule():
                cells = [above.get(position, cell) for position, cell in enumerate(cells)]
            yield number, cells, ""


class _MergedCells:
    """A cell that is merged over several rows has its value in the first, and means it for each."""

    def __init__(self, sheet: "CalamineSheet", left: int, below: int) -> None:
        self._starts: dict[int, list[tuple[int, int]]] = defaultdict(list)
        self._open: dict[int, tuple[int, str]] = {}
        for (first, column), (last, _) in sheet.merged_cell_ranges or ():
            if last > first >= below and column >= left:
                self._starts[first + 1].append((column - left, last + 1))

    def above(self, number: int, cells: Sequence[str]) -> dict[int, str]:
        """By position, the cells that reach down into this row. It must be asked of each row in turn."""
        if not self._starts:
            return {}
        self._open = {at: held for at, held in self._open.items() if held[0] >= number}
        found = {at: cell for at, (_, cell) in self._open.items() if not cells[at]}
        self._open |= {at: (last, cells[at]) for at, last in self._starts.get(number, ()) if at < len(cells)}
        return found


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
