"""A prompt table as numbered rows of prompts and settings. It is read as a stream, as often as needed."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import BinaryIO, NotRequired, TypedDict

from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Values
from flowq.tables.columns import PROMPT, Columns, bind, needs_prompt, no_such_column
from flowq.tables.formats import open_reader
from flowq.tables.json_table import cell_text
from flowq.tables.settings import BadValue, fold, read_setting, setting_of_column
from flowq.tables.source import ErrorCell, TableOptions, TableRecord, TableSource, quoted

_MAX_LISTED = 200
_MAX_SPANS = 200
_MAX_NAMES = 1_000
_TOTAL = re.compile(r"\s*(grand |sub)?(totals?|sum|summe|gesamt):?\s*", re.IGNORECASE)
_RULE = re.compile(r"[\s:–—-]*")
_SURROGATE = re.compile("[\ud800-\udfff]")


class Row(TypedDict):
    """Only what the row itself gives. An empty cell gives nothing."""

    row: int
    prompt: NotRequired[str]
    settings: Values
    variables: NotRequired[dict[str, str]]


@dataclass(slots=True)
class Survey:
    """What one pass over a table without bad cells found."""

    kind: str
    rows: int = 0
    prompt_column: str = ""
    settings: dict[str, str] = field(default_factory=dict)
    """The name of the column that gives each setting."""
    unused: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


Problem = tuple[str, str]
"""A column's name, or nothing for the whole row, and what is wrong."""


class _Spans:
    """The rows of one column's problems, once there are too many to give each a line."""

    def __init__(self) -> None:
        self._count, self._cut = 0, False
        self._spans: list[list[int]] = []

    def add(self, row: int) -> None:
        self._count += 1
        if self._spans and self._spans[-1][1] >= row - 1:
            self._spans[-1][1] = row
        elif len(self._spans) < _MAX_SPANS:
            self._spans.append([row, row])
        else:
            self._cut = True

    def line(self, column: str) -> str:
        rows = ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in self._spans)
        place = f" in column {quoted(column)}" if column else ""
        return f"And {self._count:,} more{place}: rows {rows}{' and others' if self._cut else ''}."


class Table:
    """The rows of a prompt table in any format. `survey` checks and counts them, and iterating reads them again."""

    def __init__(self, name: str, open: Callable[[], BinaryIO], options: TableOptions | None = None) -> None:
        self._source = TableSource(name, open, options or TableOptions())
        self._reader = open_reader(self._source)
        self._needs_prompt = needs_prompt(self._source.options)

    @property
    def keeps_quotes(self) -> bool | None:
        """As an option, this spares the next reader a pass over the file."""
        return getattr(self._reader, "keeps_quotes", None)

    @property
    def streams(self) -> bool:
        """Whether rows come without the whole file being parsed first. Known after a survey."""
        return getattr(self._reader, "streams", True)

    def __iter__(self) -> Iterator[Row]:
        """The good rows. Without `skip_bad_rows`, the first bad one raises."""
        for record, _, row, problems in self._read():
            if not problems:
                yield row
            elif not self._source.options.skip_bad_rows:
                raise FlowqError(*(self._describe(record, row, problem) for problem in problems))

    def survey(self, inspect: Callable[[Row], list[Problem]] | None = None) -> Survey:
        """Read it all, and raise every problem at once. `inspect` sees each good row and may find more."""
        source, survey = self._source, Survey(self._reader.kind)
        seen: dict[str, bool] = {}
        found: set[str] = set()
        listed: list[str] = []
        rest: dict[str, _Spans] = defaultdict(_Spans)
        names, last, bad_rows, refused, in_settings = None, None, 0, False, False
        for record, columns, row, problems in self._read():
            if record.names != names:
                names = record.names
                self._tally(names, columns, survey, seen, found)
            if inspect and not problems:
                problems = inspect(row)
                refused = refused or bool(problems)
            survey.rows += not problems
            bad_rows += bool(problems)
            last = row
            in_settings = in_settings or any(setting_of_column(name) for name, _ in problems)
            for problem in problems:
                if len(listed) < _MAX_LISTED:
                    listed.append(self._describe(record, row, problem))
                else:
                    rest[problem[0]].add(row["row"])
        if last is None:
            raise FlowqError(self._empty())
        if seen:
            self._require_columns(list(seen), survey, found)
        if listed and (refused or not source.options.skip_bad_rows or not survey.rows):
            skipping = [] if refused or not survey.rows else ["give --skip-bad-rows to run the others"]
            ignoring = ["give --ignore-column for a column that is not a setting"] if in_settings else []
            remedy = ", or ".join([f"Correct {'that row' if bad_rows == 1 else 'those rows'}", *skipping, *ignoring])
            more = [spans.line(name) for name, spans in rest.items()]
            raise FlowqError(*listed[:-1], "\n".join([listed[-1], *more, f"{remedy}."]))
        if listed:
            source.note(f"skipped {bad_rows:,} bad {'row' if bad_rows == 1 else 'rows'}. The first: {listed[0]}")
        if survey.rows > 2 and len(seen) > 1 and _TOTAL.fullmatch(last.get("prompt", "")):
            source.note(f"the last row, {quoted(last['prompt'])}, counts as a prompt. Delete it if it holds totals.")
        survey.unused = [name for name, used in seen.items() if name and not used]
        survey.notes = list(source.notes)
        return survey

    def _read(self) -> Iterator[tuple[TableRecord, Columns, Row, list[Problem]]]:
        bound: dict[tuple[str, ...], Columns] = {}
        number = 0
        for record in self._reader.records():
            if (columns := bound.get(record.names)) is None:
                if len(bound) > _MAX_NAMES:
                    bound.clear()
                columns = bound[record.names] = bind(record.names, self._source)
            row: Row = {"row": number + 1, "settings": {}}
            problems = [("", record.fault)] if record.fault else self._fill(row, record, columns)
            # A row of dashes under the header is a rule or stands for units.
            if problems and not record.fault and all(_RULE.fullmatch(cell_text(cell)) for cell in record.cells):
                continue
            number += 1
            yield record, columns, row, problems

    def _fill(self, row: Row, record: TableRecord, columns: Columns) -> list[Problem]:
        problems: list[Problem] = []
        if self._needs_prompt:
            at = columns.prompt
            row["prompt"] = "" if at is None else _cell(record, at, problems)
            if not problems and not row["prompt"].strip():
                problems.append((PROMPT if at is None else record.names[at], "it is empty, and the row is not."))
        if variables := self._source.options.variables:
            cells = {name: _cell(record, at, problems) for name, at in columns.variables.items()}
            row["variables"] = {name: cells.get(name, "") for name in variables if fold(name) != PROMPT}
            if not (self._needs_prompt or problems or "".join(cells.values()).strip()):
                problems.append(("", "every column that the template uses is empty."))
        for setting, at in columns.settings.items():
            if (text := _cell(record, at, problems, takes_list=setting == "lora")).strip():
                try:
                    row["settings"] |= read_setting(setting, text, self._reader.separator)
                except BadValue as error:
                    problems.append((record.names[at], str(error)))
        return problems

    def _describe(self, record: TableRecord, row: Row, problem: Problem) -> str:
        line = f" (line {record.line})" if record.line and record.line != row["row"] else ""
        column = f", column {quoted(problem[0])}" if problem[0] else ""
        return f"{self._source.name}, row {row['row']}{line}{column}: {problem[1]}"

    def _tally(
        self, names: tuple[str, ...], columns: Columns, survey: Survey, seen: dict[str, bool], found: set[str]
    ) -> None:
        used = {columns.prompt, *columns.settings.values(), *columns.variables.values()}
        for at, name in enumerate(names):
            if at in used or len(seen) < _MAX_NAMES:
                seen[name] = seen.get(name, False) or at in used
        if columns.prompt is not None:
            survey.prompt_column = survey.prompt_column or names[columns.prompt] or str(columns.prompt + 1)
        survey.settings |= {setting: names[at] for setting, at in columns.settings.items()}
        found.update(columns.variables)

    def _require_columns(self, names: list[str], survey: Survey, found: set[str]) -> None:
        source, options = self._source, self._source.options
        remedy = "The template needs it. For a word in braces that is not a column, write \\{word}."
        missing = [
            no_such_column(source, name, names, remedy)
            for name in options.variables
            if name not in found and fold(name) != PROMPT
        ]
        if self._needs_prompt and not survey.prompt_column:
            remedy = "Choose one with --column."
            if options.header and not options.column and self._reader.kind != "JSON":
                remedy += " If the first row is already a prompt, give --no-header, or --input-format txt for a list."
            elif self._reader.kind.startswith("a list"):
                remedy = "It was read as a list with one prompt a line. If it is a table, give --input-format csv."
            missing.insert(0, no_such_column(source, options.column or PROMPT, names, remedy))
        if missing:
            raise FlowqError(*missing)

    def _empty(self) -> str:
        with self._source.open() as file:
            is_empty = not file.read(64).strip(b" \t\r\n\xef\xbb\xbf\xff\xfe\0")
        if is_empty or self._reader.kind == "JSON":
            return f"{self._source.name} is empty. Put at least one prompt in it."
        return f"{self._source.name} has no rows below its header. Add one, or give --no-header if that is a prompt."


def _cell(record: TableRecord, at: int, problems: list[Problem], takes_list: bool = False) -> str:
    cell = record.cells[at] if at < len(record.cells) else ""
    if type(cell) is str and cell.isascii():
        return cell.replace("\0", "")
    if takes_list and isinstance(cell, list) and all(isinstance(each, str) for each in cell):
        cell = cell_text(cell) if cell else ""
    if isinstance(cell, ErrorCell):
        fault = f"it holds the spreadsheet error {cell}."
    elif isinstance(cell, list | dict):
        fault = f"it holds {'a list' if isinstance(cell, list) else 'an object'}. Name one value in it, as in "
        fault += f"{record.names[at]}.{next(iter(cell), 'name') if isinstance(cell, dict) else 0}."
    elif isinstance(cell, str) and _SURROGATE.search(cell):
        fault = "it holds half of a character, as when an emoji is cut in two."
    else:
        return cell_text(cell).replace("\0", "")
    problems.append((record.names[at], fault))
    return ""
