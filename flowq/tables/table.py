"""A prompt table as numbered rows of prompts and settings. It is read as a stream, as often as needed."""

import dataclasses
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NotRequired, TypedDict

from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Values
from flowq.protocol.wording import counted
from flowq.tables.cells import Problem, cell_text, own_cells, settings_of, text_at
from flowq.tables.checks.ambiguities import Ambiguities
from flowq.tables.checks.bad_rows import BadRows, describe
from flowq.tables.checks.survey import MANIFEST, ColumnUses, Survey
from flowq.tables.columns import Columns, HasInput, bind, needs_prompt
from flowq.tables.formats.detection import open_reader
from flowq.tables.formats.manifest import with_manifest
from flowq.tables.mapping import PROMPT, read_map, with_prompt_column
from flowq.tables.settings import fold, is_engine_input, setting_of_column
from flowq.tables.source import TableOptions, TableReader, TableRecord, TableSource, UnsavedCell, quoted

__all__ = ["Problem", "Row", "Survey", "Table"]

_MAX_HEADERS = 1_000
_TOTAL = re.compile(r"\s*(grand |sub)?(totals?|sum|summe|gesamt):?\s*", re.IGNORECASE)
_RULE = re.compile(r"[\s:–—-]*")


class Row(TypedDict):
    """One row of a table, with only what it gives itself. An empty cell gives no setting."""

    row: int
    prompt: NotRequired[str]
    settings: Values
    variables: NotRequired[dict[str, str]]
    columns: NotRequired[Values]
    """All of its own cells, by name. A table gives them with every row."""


class Table:
    """The rows of a prompt table in any format. `survey` checks and counts them, and iterating reads them again.

    A job's keys are the positions of its rows, so it must get the same rows whenever it is resumed, by any version of
    flowq. The coordinator therefore reads a table only with `first_rules`, which never change. Where those would not
    give the rows of the survey, submission stores the rows themselves.
    """

    def __init__(
        self,
        name: str,
        open: Callable[[], BinaryIO],
        options: TableOptions | None = None,
        *,
        first_rules: bool = False,
        has_input: HasInput | None = None,
        reader: Callable[[TableSource], TableReader] = open_reader,
        locate: Callable[[str], object] | None = None,
    ) -> None:
        self._options, self._has_input = options or TableOptions(), has_input
        if self._options.limit < 0:
            raise FlowqError(f"The limit is {self._options.limit}. Give the number of rows to read, or 0 for all.")
        self._source = TableSource(name, open, with_prompt_column(self._options), first_rules, locate=locate)
        self._reader = reader(self._source)
        self._needs_prompt = needs_prompt(self._options)
        self._used_prompts = False
        self._found_inputs: list[str] = []
        self.folder: Path | None = None
        """Where the paths in its cells start, if it is known to be on this machine."""

    @classmethod
    def at(
        cls,
        path: Path,
        options: TableOptions | None = None,
        *,
        name: str = "",
        has_input: HasInput | None = None,
        check: Callable[[str], object] | None = None,
    ) -> "Table":
        """A file or a folder. `check` is given the path of each file of a folder before it is read, and may raise."""
        from flowq.tables.formats.folder import Folder  # The coordinator never needs it.

        name = name or str(path)
        try:
            is_folder = path.is_dir()
            reader = (lambda source: Folder(source, path, check)) if is_folder else open_reader
            table = cls(
                name, lambda: path.open("rb"), options, has_input=has_input, reader=reader, locate=check or Path
            )
        except OSError as error:
            raise FlowqError(f"The table {name} cannot be read: {error.strerror}. Check the path.") from None
        table.folder = path if is_folder else path.parent
        return table

    @property
    def options(self) -> TableOptions:
        """After a survey, these give the same rows without `has_input`."""
        found = (f"{name}={name}" for name in self._found_inputs)
        return dataclasses.replace(self._options, map=(*self._options.map, *found))

    @property
    def fixed(self) -> Values:
        """Of a manifest: the generator's inputs that cannot vary by row. Known once the first row has been read."""
        return self._source.fixed or {}

    @property
    def models(self) -> dict[str, set[str]]:
        """Of a manifest: the models of the rows that have been read, with their hashes of a ComfyUI workflow."""
        return self._source.models

    @property
    def keeps_quotes(self) -> bool | None:
        """As an option, this spares the next reader a pass over the file."""
        return self._reader.keeps_quotes

    @property
    def suits_coordinator(self) -> bool:
        """Whether `first_rules` give the same rows, and without a pass over the whole file. Known after a survey."""
        return self._reader.suits_coordinator and not self._source.used_new_rule

    def __iter__(self) -> Iterator[Row]:
        """The good rows. Without `skip_bad_rows`, the first bad one raises."""
        for record, _, row, problems in self._read():
            if not problems:
                yield row
            elif not self._options.skip_bad_rows:
                raise FlowqError(*(describe(self._source.name, record, row["row"], problem) for problem in problems))

    def survey(self, inspect: Callable[[Row], list[Problem]] | None = None) -> Survey:
        """Read it all, and raise every problem at once. `inspect` sees each good row and may find more."""
        source, survey = self._source, Survey(self._reader.kind)
        uses, bad = ColumnUses(source, survey), BadRows(source.name)
        ambiguities = Ambiguities(source, self._reader.separator, self.folder)
        bound, last, refused = None, None, False
        for record, columns, row, problems in self._read():
            if columns is not bound:
                uses.add(record, bound := columns)
            ambiguities.add(record, columns, row["row"])
            if inspect and not problems:
                problems = inspect(row)
                refused = refused or bool(problems)
            if problems:
                bad.add(record, row["row"], problems)
            else:
                survey.rows += 1
            last = row
        if last is None:
            raise FlowqError(self._empty())
        if uses.is_used:
            uses.require(self._prompt_advice())
            uses.note_unknown_ignored()
        if bad.count and (refused or not self._options.skip_bad_rows or not survey.rows):
            raise bad.error(can_skip=not refused and survey.rows > 0)
        if bad.count:
            source.note(f"skipped {counted(bad.count, 'bad row')}. The first: {bad.listed[0]}")
        if survey.rows > 2 and len(uses.is_used) > 1 and _TOTAL.fullmatch(last.get("prompt", "")):
            source.note(f"the last row, {quoted(last['prompt'])}, counts as a prompt. Delete it if it holds totals.")
        if self._options.prompts and not self._used_prompts:
            source.note(self._unused_prompts(survey))
        if self._has_input:
            mapped = {setting for setting, _ in read_map(self._options.map)}
            inputs = (name for name in survey.settings if is_engine_input(name) and name not in mapped)
            self._found_inputs = [name for name in inputs if setting_of_column(name) != name and self._has_input(name)]
        survey.unused = [name for name, used in uses.is_used.items() if name and not used]
        survey.kind = self._reader.kind if source.fixed is None else MANIFEST
        ambiguities.report(survey)
        survey.notes = list(source.notes)
        return survey

    def _read(self) -> Iterator[tuple[TableRecord, Columns, Row, list[Problem]]]:
        options = self._options
        bound: dict[object, Columns] = {}
        number = given = 0
        for record in with_manifest(self._reader.records(), self._source, self._reader.is_grid):
            if (columns := bound.get(header := (record.names, record.meanings))) is None:
                if len(bound) > _MAX_HEADERS:
                    bound.clear()
                columns = bound[header] = bind(record, self._source, self._has_input)
            row: Row = {"row": number + 1, "settings": {}}
            problems = [("", record.fault)] if record.fault else self._fill(row, record, columns)
            if problems and not record.fault and _holds_nothing(record, columns):
                continue
            for each in self._with_prompts(row) if options.prompts and not problems else (row,):
                number = each["row"]
                yield record, columns, each, problems
                given += not (problems and options.skip_bad_rows)
                if options.limit and given == options.limit:
                    return

    def _with_prompts(self, row: Row) -> Iterator[Row]:
        if not self._needs_prompt or row["prompt"].strip():
            yield row
            return
        self._used_prompts = True
        for number, prompt in enumerate(self._options.prompts, row["row"]):
            yield {**row, "row": number, "prompt": prompt, "settings": dict(row["settings"])}

    def _fill(self, row: Row, record: TableRecord, columns: Columns) -> list[Problem]:
        source = self._source
        problems: list[Problem] = []
        if self._needs_prompt:
            at = columns.prompt
            row["prompt"] = "" if at is None else text_at(record, at, problems, source)
            if not (problems or row["prompt"].strip() or self._options.prompts or (at is None and columns.sets_nodes)):
                problems.append((PROMPT if at is None else record.names[at], "it is empty, and the row is not."))
        if variables := self._options.variables:
            cells = {name: text_at(record, at, problems, source) for name, at in columns.variables.items()}
            row["variables"] = {name: cells.get(name, "") for name in variables if fold(name) != PROMPT}
            if not (self._needs_prompt or problems or "".join(cells.values()).strip()):
                problems.append(("", "every column that the template uses is empty."))
        if columns.settings:
            row["settings"] = settings_of(record, columns, problems, source, self._reader.separator)
        row["columns"] = {} if problems else own_cells(record, source)
        return problems

    def _prompt_advice(self) -> str:
        options, kind = self._source.options, self._reader.kind
        if options.header and not options.column and self._reader.is_grid:
            return (
                "Choose one with --column. "
                "If the first row is already a prompt, give --no-header, or --input-format txt for a list."
            )
        if kind.startswith("a list"):
            return "It was read as a list with one prompt a line. If it is a table, give --input-format csv."
        return "Choose one with --column."

    def _unused_prompts(self, survey: Survey) -> str:
        if not self._needs_prompt:
            return "--prompt has no effect, since the template has no {prompt}."
        return (
            f"--prompt has no effect, since every row has its own in {quoted(survey.prompt_column)}. "
            "To use it for all, leave that column out with --ignore-column."
        )

    def _empty(self) -> str:
        name = self._source.name
        if self._reader.is_grid:
            with self._source.open() as file:
                if file.read(64).strip(b" \t\r\n\xef\xbb\xbf\xff\xfe\0"):
                    return f"{name} has no rows below its header. Add one, or give --no-header if that is a prompt."
        return " ".join([f"{name} is empty. Put at least one prompt in it.", *self._source.notes])


def _holds_nothing(record: TableRecord, columns: Columns) -> bool:
    """A row of dashes is a rule or stands for units, and formulas are often filled down beyond the last row."""
    return all(
        at != columns.prompt if isinstance(cell, UnsavedCell) else _RULE.fullmatch(cell_text(cell))
        for at, cell in enumerate(record.cells)
    )
