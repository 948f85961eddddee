"""What every format's reader takes and gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, BinaryIO, Literal, NamedTuple, TypeAlias

Format: TypeAlias = Literal["auto", "csv", "tsv", "txt", "json", "jsonl", "xlsx"]

# A double holds more, but spreadsheets keep 15 digits and fill the rest with zeros.
_EXACT_BELOW = 1e15


@dataclass(frozen=True, slots=True)
class TableOptions:
    """How to read a table, where the file itself cannot say."""

    column: str = ""
    variables: tuple[str, ...] = ()
    """The columns that a template reads. With any, the table needs a prompt column only if "prompt" is one."""
    ignore: tuple[str, ...] = ()
    format: Format = "auto"
    encoding: str = ""
    worksheet: str = ""
    header: bool = True
    keep_quotes: bool | None = None
    """Whether quotes are text rather than CSV's quoting. None lets the file decide."""
    skip_bad_rows: bool = False


@dataclass(slots=True)
class TableSource:
    """A table's file, how to read it, and the notes for the user that reading it has produced."""

    name: str
    open: Callable[[], BinaryIO]
    """Gives a new seekable reader each time."""
    options: TableOptions
    notes: dict[str, None] = field(default_factory=dict)

    def note(self, message: str) -> None:
        """Tell the user of a choice that was made for them. Reading twice says it once."""
        self.notes[f"{self.name}: {message}"] = None


class TableRecord(NamedTuple):
    """One row as its format's reader gives it, before its cells have a meaning."""

    line: int
    names: tuple[str, ...]
    cells: Sequence[Any]
    """Text, but for JSON's values. There may be fewer than names."""
    fault: str = ""


class ErrorCell(str):
    """A spreadsheet's own error, such as #DIV/0!."""


def float_text(value: float) -> str:
    """A number too long to be exact keeps its exponent, by which a rounded seed is known later."""
    if not value.is_integer():
        return repr(value)
    return str(int(value)) if abs(value) < _EXACT_BELOW else f"{value:.14e}"


def quoted(text: str, limit: int = 60) -> str:
    """Text from a file as a message shows it: short, on one line, and harmless to a terminal."""
    shown = text if len(text) <= limit else text[: limit - 3] + "..."
    return '"' + "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in shown) + '"'
