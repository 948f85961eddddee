"""What every format's reader takes and gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

from flowq.tables.formats import Format

if TYPE_CHECKING:
    from flowq.tables.text.decoding import TextFile

MAX_CELL = 1_000_000
"""In characters. A longer prompt or setting is a bad cell."""
MAX_ROW = 64 * MAX_CELL
"""A reader stops at a longer row, which it would have to hold whole."""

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
    map: tuple[str, ...] = ()
    """Each as SETTING=COLUMN."""
    limit: int = 0
    """How many rows to give, or 0 for all."""
    prompts: tuple[str, ...] = ()
    """A row that has no prompt of its own is given once with each of these."""


@dataclass
class TableSource:
    """A table's file, how to read it, and the notes for the user that reading it has produced."""

    name: str
    open: Callable[[], BinaryIO]
    """Gives a new seekable reader each time."""
    options: TableOptions
    first_rules: bool = False
    """Give the rows that flowq 0.1.0 gave, wrong ones included. The keys of the jobs that it started depend on them."""
    used_new_rule: bool = False
    """The rows are not those of the first rules."""
    locate: Callable[[str], object] | None = None
    """Raises for a path that the job may not read. Without it, a reader makes no files for its rows to name."""
    fallback_encoding: str = ""
    """For a file that is not UTF-8, unless it is clearly in another."""
    fixed: dict[str, Any] | None = None
    """Only of a manifest: the generator's inputs that cannot vary by row."""
    models: dict[str, set[str]] = field(default_factory=dict)
    """Only of a manifest: its models, each with its lines' hashes of a ComfyUI workflow, which may be empty."""
    notes: dict[str, None] = field(default_factory=dict)

    @cached_property
    def text(self) -> "TextFile":
        """The file as text. Raises FlowqError if it is none, or if its encoding is not clear."""
        from flowq.tables.text.decoding import TextFile

        return TextFile(self)

    def use_new_rule(self) -> bool:
        """Whether a reading that 0.1.0 lacked may be used. If so, it is recorded that the rows now depend on it.

        So ask last, once the reading is known to apply: `if is_comment(line) and source.use_new_rule()`.
        """
        self.used_new_rule = not self.first_rules
        return self.used_new_rule

    def note(self, message: str) -> None:
        """Tell the user of a choice that was made for them. Reading twice says it once."""
        self.notes[f"{self.name}: {message}"] = None


class TableRecord(NamedTuple):
    """One row as its format's reader gives it, before its cells have a meaning."""

    line: int
    """In the file, from 1, or 0 for a format that has no lines."""
    names: tuple[str, ...]
    cells: Sequence[Any]
    """Text, but for JSON's values. There may be fewer than names."""
    fault: str = ""
    """Why the row cannot be read, as in "it has 4 cells and the header has 3."."""
    own: Mapping[str, Any] | None = None
    """The row as it is written, where `names` and `cells` are more or other than that."""
    meanings: tuple[tuple[str, str], ...] = ()
    """Names that the format itself defines, each with its setting, "prompt", or "" for no use."""
    file: str = ""
    """In a folder, the file that it stands for."""
    given: tuple[str, ...] = ()
    """Names that the reader has added, of which nobody need be told that they are not used."""


class TableReader(ABC):
    """Gives the records of one file format. It knows nothing of prompts and settings, which `Table` finds in them."""

    kind: str
    """What the file was taken for. It follows "read as" in a message."""
    is_grid = False
    """Its first row is a header, and all its cells are text."""
    separator = ""
    """Between the cells of a line. It hints at how numbers are written."""
    keeps_quotes: bool | None = None
    """What a format with optional quoting has found out about the file."""
    suits_coordinator = False
    """The coordinator may read the file itself: 0.1.0 knew the format, and its first row comes at once."""

    def __init__(self, source: TableSource) -> None:
        self.source = source

    @abstractmethod
    def records(self) -> Iterator[TableRecord]:
        """The rows that hold anything. Each call starts again, and must give the same ones.

        A row that cannot be read has a `fault`. Raise FlowqError if the whole file cannot.
        """


class ErrorCell(str):
    """A spreadsheet's own error, such as #DIV/0!."""

    @property
    def fault(self) -> str:
        return f"it holds the spreadsheet error {self}."


class UnsavedCell(ErrorCell):
    """A formula whose result is not in the file."""

    @property
    def fault(self) -> str:
        return "it holds a formula with no saved result. Open the workbook in a spreadsheet, and save it."


def float_text(value: float) -> str:
    """A number too long to be exact keeps its exponent, by which a rounded seed is known later."""
    if not value.is_integer():
        return repr(value)
    return str(int(value)) if abs(value) < _EXACT_BELOW else f"{value:.14e}"


def quoted(text: str, limit: int = 60) -> str:
    """Text from a file as a message shows it: short, on one line, and harmless to a terminal."""
    shown = text if len(text) <= limit else text[: limit - 3] + "..."
    return '"' + "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in shown) + '"'
