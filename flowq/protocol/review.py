"""What a user asks about a job's images, and the answers, as every kind of farm and the API give them.

A field's values travel as text, which keeps a 64-bit seed exact in JavaScript and can go straight into a condition.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Generic, Literal, TypeAlias, TypeVar, get_args

from typing_extensions import TypedDict  # Pydantic refuses the standard one before Python 3.12.

from flowq.protocol.errors import FlowqError, suggestion

Mark: TypeAlias = Literal["picked", "rejected", "none"]
MARKS: tuple[Mark, ...] = get_args(Mark)

Where: TypeAlias = str | Iterable[str] | Mapping[str, object] | None
"""Conditions such as "guidance>=7", or the value that each field must have."""

FieldKind: TypeAlias = Literal["setting", "column", "result", "file"]

Image = TypeVar("Image")

MOST_CONDITIONS = 1000
MOST_GRID_IMAGES = 10_000
_RANGE = re.compile(r"([0-9]{1,15})(?:-([0-9]{1,15}))?")


def read_mark(text: str) -> Mark:
    for mark in MARKS:
        if text == mark:
            return mark
    raise FlowqError(f"{text!r:.60} is not a mark.{suggestion(str(text), MARKS)} Write picked, rejected or none.")


def as_texts(given: str | Iterable[str] | None) -> tuple[str, ...]:
    """One text or several. An empty one, as a form sends for a box that was left alone, is none."""
    texts = tuple(given or ()) if isinstance(given, Iterable | None) and not isinstance(given, str) else (given,)
    if wrong := [text for text in texts if not isinstance(text, str)]:
        raise FlowqError(f"{wrong[0]!r:.60} is not text. Give a string, or a list of strings.")
    return tuple(filter(None, texts))


def _conditions(where: Where) -> tuple[str, ...]:
    if not isinstance(where, Mapping):
        return as_texts(where)
    return tuple(f"{name}={'' if value is None else value}" for name, value in where.items())


@dataclass(frozen=True, slots=True)
class ImageFilter:
    """Which of a job's current images are meant. Lists, grids, marks, exports and archives all take one."""

    search: str = ""
    """Text that the prompt contains, in any case."""
    where: tuple[str, ...] = ()
    """Conditions such as `seed=7` or `score>=0.5`."""
    mark: tuple[Mark, ...] = ()
    """Any of these."""
    numbers: str = ""
    """Assets' numbers, as in `1-40,77`."""

    @classmethod
    def of(
        cls,
        search: str | None = None,
        where: Where = None,
        mark: str | Iterable[str] | None = None,
        numbers: str | None = None,
    ) -> "ImageFilter":
        """From what a user wrote. Only the job can tell whether the conditions name its fields."""
        if not isinstance(search, str | None):
            raise FlowqError(f"The search is {search!r:.60}. Give one piece of text.")
        marks = dict.fromkeys(read_mark(part.strip()) for text in as_texts(mark) for part in text.split(","))
        made = cls(search or "", _conditions(where), tuple(marks), numbers or "")
        if len(made.where) > MOST_CONDITIONS:
            raise FlowqError(f"A filter takes {MOST_CONDITIONS:,} conditions at most. Use a range, as in row>=500.")
        made.ranges()
        return made

    def __bool__(self) -> bool:
        return bool(self.search or self.where or self.mark or self.numbers)

    def ranges(self) -> list[range]:
        ranges = []
        for part in self.numbers.split(",") if self.numbers else ():
            if not (ends := _RANGE.fullmatch(part.strip())) or int(ends[1]) > int(ends[2] or ends[1]):
                raise FlowqError(f"{part!r:.60} is not a number or a rising range. Write numbers as in 1-40,77.")
            ranges.append(range(int(ends[1]), int(ends[2] or ends[1]) + 1))
        return ranges

    def parameters(self) -> dict[str, str | Sequence[str]]:
        """For a request."""
        return {name: value for name, value in asdict(self).items() if value}


@dataclass(frozen=True, slots=True)
class GridRequest:
    """Which fields go down and across, and which part of the grid is wanted.

    flowq chooses an axis that has no names. One whose only name is empty has no field, and so one heading.
    """

    rows: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    offset: int = 0
    limit: int = 20
    column_offset: int = 0
    column_limit: int = 20
    per_cell: int = 1

    def __post_init__(self) -> None:
        if min(self.offset, self.column_offset, self.limit - 1, self.column_limit - 1, self.per_cell - 1) < 0:
            raise FlowqError("A grid's offsets start at 0, and its limits at 1. Give larger ones.")
        if self.limit * self.column_limit * self.per_cell > MOST_GRID_IMAGES:
            raise FlowqError(f"One page of a grid holds {MOST_GRID_IMAGES:,} images at most. Lower its limits.")


class ValueCount(TypedDict):
    value: str
    """Empty for the images that have none."""
    count: int


class FieldValues(TypedDict):
    values: list[ValueCount]
    """Numbers from the lowest, and texts in the manifest's order."""
    distinct: int


class FieldSummary(FieldValues):
    """Something that images can be filtered, sorted and compared by, with its first values."""

    name: str
    kind: FieldKind
    numeric: bool
    varies: bool


class JobFields(TypedDict):
    images: int
    fields: list[FieldSummary]
    shown: list[str]
    """The few that best tell the images apart, beside their prompts."""


class Heading(TypedDict):
    values: list[str]
    """One for each field of its axis."""
    prompt: str | None
    """Of its first image, on an axis that goes by `row`."""


class Axis(TypedDict):
    fields: list[str]
    total: int
    offset: int
    headings: list[Heading]


class Cell(TypedDict, Generic[Image]):
    count: int
    images: list[Image]
    """Its first, in key order."""


class Grid(TypedDict, Generic[Image]):
    rows: Axis
    columns: Axis
    cells: list[list[Cell[Image]]]
    """By row, then by column."""
    total: int
    """Images in the whole grid."""
    version: str


class MarkCounts(TypedDict):
    picked: int
    rejected: int
    none: int
    last_change: int | None
    """The one that an undo would take back."""
    version: str


class MarkChange(TypedDict):
    change: int | None
    """Its number, by which it can be undone. None if every image had the mark already."""
    matched: int
    changed: int
    marks: MarkCounts
