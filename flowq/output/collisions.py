"""Checks every name that a `--name` pattern gives, before the job starts.

All of a pattern's files are equally deep, so none of them can be another's folder.
"""

import sqlite3
from collections.abc import Iterable, Iterator

from flowq.output.paths import IMAGEFOLDER_LIST, folded, safe_path
from flowq.output.patterns import Field, Fields, NamePattern
from flowq.output.scratch import scratch
from flowq.protocol.errors import FlowqError, suggestion

_MOST_FIELDS = 40


def check_names(pattern: NamePattern, images: Iterable[tuple[Fields, Fields]]) -> list[str]:
    """`images` has the settings and the columns of each. Returns notes, and raises FlowqError for a bad name."""
    survey = _Survey(pattern)
    try:
        with scratch() as tables:
            tables.execute("CREATE TABLE names (folded, name, image)")
            tables.executemany("INSERT INTO names VALUES (?, ?, ?)", survey.names(images))
            problems = survey.problems() or list(_collisions(tables, pattern))
    except OSError as error:
        raise FlowqError(f"The names could not be checked: {error}. Free some space, or set TMPDIR.") from None
    if problems:
        raise FlowqError(*(f"--name {pattern.text!r:.200}: {problem}" for problem in problems))
    return survey.notes()


class _Survey:
    """Fills the pattern for each image, and counts the fields that are empty and the names that had to be changed."""

    def __init__(self, pattern: NamePattern) -> None:
        self._pattern = pattern
        self._never_filled = {at: piece.name for at, piece in enumerate(pattern.pieces) if isinstance(piece, Field)}
        self._offered: dict[str, None] = {}
        self._images = self._blank = self._changed = 0
        self._first_blank = self._first_changed = ""

    def names(self, images: Iterable[tuple[Fields, Fields]]) -> Iterator[tuple[str, str, str]]:
        for settings, columns in images:
            texts, image = self._pattern.texts(settings, columns), f"row {settings.get('row', '?')}"
            image += f" (n={settings['n']})" if settings.get("n") else ""
            name = safe_path(joined := self._pattern.join(texts))
            self._count(image, texts, joined, name)
            if self._never_filled and len(self._offered) < _MOST_FIELDS:
                given = (*columns.items(), *settings.items())
                self._offered |= {field: None for field, value in given if value not in (None, "")}
            if (key := folded(name)).startswith(f"{IMAGEFOLDER_LIST}/"):
                raise FlowqError(
                    f"--name: the folder of {image} would be {IMAGEFOLDER_LIST}, a layout's file. Rename it."
                )
            yield key, name, image

    def _count(self, image: str, texts: list[str], joined: str, name: str) -> None:
        self._images += 1
        if self._never_filled:
            self._never_filled = {at: field for at, field in self._never_filled.items() if not texts[at]}
        if not all(map(str.strip, joined.split("/"))):
            self._blank += 1
            self._first_blank = self._first_blank or image
        elif name != (written := "".join(texts)):
            self._changed += 1
            self._first_changed = self._first_changed or f"{written!r:.80} is {name!r:.200}"

    def problems(self) -> list[str]:
        offered = list(self._offered)[:_MOST_FIELDS]
        if unknown := list(dict.fromkeys(self._never_filled.values())) if self._images else []:
            return [
                f"no image has a value for {{{field}}}.{suggestion(field, offered)} "
                f"These have one: {', '.join(offered):.600}."
                for field in unknown
            ]
        if self._blank:
            return [
                f"empty cells leave a file or folder with no name, for {self._blank:,} of the images, first in "
                f"{self._first_blank}. Fill those cells, or add {{row}} beside that field."
            ]
        return []

    def notes(self) -> list[str]:
        if not self._changed:
            return []
        return [f"{self._changed:,} of the names had to change to suit every file system: {self._first_changed}."]


def _collisions(tables: sqlite3.Connection, pattern: NamePattern) -> Iterator[str]:
    tables.execute("CREATE INDEX by_name ON names (folded)")
    shared = "SELECT folded, min(rowid) AS first FROM names GROUP BY folded HAVING count(*) > 1"
    key, _, count = tables.execute(f"SELECT folded, min(first), count(*) FROM ({shared})").fetchone()
    if not count:
        return
    pair = tables.execute("SELECT name, image FROM names WHERE folded = ? ORDER BY rowid LIMIT 2", (key,))
    (name, image), (other_name, other) = pair
    if name == other_name:
        clash = f'{image} and {other} would both be "{name}".'
    else:
        clash = f'"{name}" of {image} and "{other_name}" of {other} would be one file on macOS or Windows.'
    more = f" In all, {count:,} names are shared." if count > 1 else ""
    within_a_row = image.partition(" (")[0] == other.partition(" (")[0]
    field = "{n}" if within_a_row and "n" not in pattern.fields else "{row}"
    yield f"{clash}{more} Add a field that tells them apart, such as {field}."
