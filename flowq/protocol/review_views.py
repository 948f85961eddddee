"""A job's fields, grids and changes of marks, as every kind of farm and the API give them.

A field's values travel as text, which keeps a 64-bit seed exact in JavaScript and can go straight into a condition.
"""

from dataclasses import dataclass
from typing import Generic, Literal, TypeAlias, TypeVar

from typing_extensions import TypedDict  # Pydantic refuses the standard one before Python 3.12.

from flowq.protocol.errors import FlowqError

FieldKind: TypeAlias = Literal["setting", "column", "result", "file"]

Image = TypeVar("Image")

MOST_GRID_IMAGES = 10_000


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
    """One value of a field, and how many images have it."""

    value: str
    """Empty for the images that have none."""
    count: int


class FieldValues(TypedDict):
    """The values that one field has among a job's images."""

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
    """The fields by which a job's images can be filtered, sorted and compared."""

    images: int
    fields: list[FieldSummary]
    shown: list[str]
    """The few that best tell the images apart, beside their prompts."""


class Heading(TypedDict):
    """The heading of one row or column of a grid."""

    values: list[str]
    """One for each field of its axis."""
    prompt: str | None
    """Of its first image, on an axis that goes by `row`."""


class Axis(TypedDict):
    """The rows or the columns of a grid."""

    fields: list[str]
    total: int
    offset: int
    headings: list[Heading]


class Cell(TypedDict, Generic[Image]):
    """The images at one row and column of a grid."""

    count: int
    images: list[Image]
    """Its first, in key order."""


class Grid(TypedDict, Generic[Image]):
    """One page of a grid that compares a job's images by their fields."""

    rows: Axis
    columns: Axis
    cells: list[list[Cell[Image]]]
    """By row, then by column."""
    total: int
    """Images in the whole grid."""
    version: str


class MarkCounts(TypedDict):
    """How many of a job's images have each mark."""

    picked: int
    rejected: int
    none: int
    last_change: int | None
    """The one that an undo would take back."""
    version: str


class MarkChange(TypedDict):
    """What marking some images, or undoing that, has changed."""

    change: int | None
    """Its number, by which it can be undone. None if every image had the mark already."""
    matched: int
    changed: int
    marks: MarkCounts


def no_change(marks: MarkCounts) -> MarkChange:
    return {"change": None, "matched": 0, "changed": 0, "marks": marks}
