"""The filter that says which of a job's images are meant, and their marks."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Literal, NamedTuple, TypeAlias, get_args

from flowq.protocol.errors import FlowqError, suggestion

Mark: TypeAlias = Literal["picked", "rejected", "none"]
MARKS: tuple[Mark, ...] = get_args(Mark)

Where: TypeAlias = str | Iterable[str] | Mapping[str, object] | None
"""Conditions such as "guidance>=7", or the value that each field must have."""


class SeenImage(NamedTuple):
    """A name with the hash that its image had when the user saw it. An update or a redo gives a name to another."""

    file: str
    sha256: str


ImageName: TypeAlias = str | int | SeenImage
"""A file, or an asset's number."""

MOST_CONDITIONS = 1000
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
