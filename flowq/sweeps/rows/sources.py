"""Where a sweep's rows come from: a table or a folder, `--prompt`, or the records of `--from`."""

import dataclasses
import json
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Protocol

from flowq.nodes.generation.paths import opener
from flowq.protocol.errors import FlowqError
from flowq.sweeps.files import temporary_file
from flowq.sweeps.options import SweepOptions
from flowq.tables.columns import HasInput
from flowq.tables.source import TableOptions
from flowq.tables.table import Problem, Row, Survey, Table

Inspect = Callable[[Row], list[Problem]]

_LONGEST_NAME = 40


class RowSource(Protocol):
    """What gives a sweep its rows. They can be read any number of times, and are never all in memory."""

    title: str
    """What messages call it."""
    name: str
    """What its sheets are called."""
    job_name: str
    folder: Path
    """Where the paths in its cells start."""
    path: Path
    """What the workflow reads."""
    is_temporary: bool

    def __iter__(self) -> Iterator[Row]: ...

    def survey(self, inspect: Inspect) -> Survey:
        """Raises FlowqError with every problem that it or `inspect` finds."""


class TableRows:
    """A table or a folder. The prompts of `--prompt` alone are written to a table, and are then read as any other."""

    def __init__(self, options: SweepOptions, reading: TableOptions, has_input: HasInput) -> None:
        self.is_temporary = options.piped or options.table is None
        self._has_table, self._notes = options.table is not None, list[str]()
        if options.table is None:
            refuse_table_options(reading, options.prompts_title)
            self._notes = unused_table_options(reading, options.prompts_title)
            if not all(map(str.strip, reading.prompts)):
                raise FlowqError("A --prompt is empty. Write a prompt after each, in quotes.")
            self.title, self.name, self.path = options.prompts_title, "prompts", temporary_file(self, "prompts.jsonl")
            self.job_name = _named_after(reading.prompts)
            with self.path.open("w", encoding="ascii") as file:
                file.writelines(json.dumps({"prompt": prompt}) + "\n" for prompt in reading.prompts)
            reading = dataclasses.replace(reading, prompts=(), format="jsonl")
        else:
            self.path, self.name = options.table, options.table.absolute().name
            self.title = self.name if options.piped else str(self.path)
            self.job_name = Path(self.name).stem
        if not is_folder(self.path):
            try:
                opener(self.path, "table")
            except FlowqError as error:
                if " " not in self.title or self.path.suffix or len(self.path.parts) > 1:
                    raise
                raise FlowqError(f"{error} If that is a prompt, write --prompt before it.") from None
        self.table = Table.at(self.path, reading, name=self.title, has_input=has_input, check=options.paths.check)
        self.folder = Path.cwd() if self.is_temporary else (self.table.folder or Path()).absolute()

    def __iter__(self) -> Iterator[Row]:
        return iter(self.table)

    def survey(self, inspect: Inspect) -> Survey:
        survey = self.table.survey(inspect)
        survey.notes = survey.notes if self._has_table else self._notes
        return survey


def _named_after(prompts: Sequence[str]) -> str:
    """The first prompt's start, on one line and with nothing that a terminal would act on."""
    words = "".join(" " if unicodedata.category(each) in ("Cc", "Cs") else each for each in prompts[0]).split()
    text = " ".join(words)
    name = text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1].rstrip() + "…"
    return f"{name} (+{len(prompts) - 1:,})" if prompts[1:] else name


def is_folder(path: Path) -> bool:
    try:
        return path.is_dir()
    except OSError:
        return False


def refuse_table_options(reading: TableOptions, flag: str) -> None:
    """For rows that come from `flag`, and so have no columns."""
    if set(reading.variables) - {"prompt"}:
        raise FlowqError(f"With {flag} there are no columns. --template can name only {{prompt}} and swept names.")
    if reading.map or reading.column:
        raise FlowqError(f"With {flag} there are no columns. Give a table, or leave out --map and --column.")


def unused_table_options(reading: TableOptions, flag: str) -> list[str]:
    """Warnings of the flags that say how to read a table, for rows that come from `flag` instead."""
    given = {
        "--ignore-column": reading.ignore,
        "--no-header": not reading.header,
        "--input-format": reading.format != "auto",
        "--worksheet": reading.worksheet,
        "--keep-quotes": reading.keep_quotes,
    }
    return [f"{name} has no effect, since with {flag} there is no table." for name, value in given.items() if value]
