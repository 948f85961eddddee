"""Splits lines into cells.

The csv module will not do: it strips the quotes from a prompt that merely begins with one, and lets a quote that is
never closed swallow the rows below it.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator

from flowq.tables.grids.header import Line

NO_SEPARATOR = "\n"
_MAX_CELL_LINES = 200
_CLOSING = re.compile(r'(?:[^"]++|"")*+"')

Numbered = tuple[int, str]


def split_literally(lines: Iterable[Numbered], separator: str) -> Iterator[Line]:
    """Quotes are text like any other."""
    return ((number, line.split(separator), "") for number, line in lines)


class Splitter:
    """Splits by the rules of CSV, and counts the signs that the file's writer did or did not follow them."""

    def __init__(self, lines: Iterable[Numbered], separator: str, spaced: bool = False) -> None:
        self._lines = iter(lines)
        self._unread: deque[Numbered] = deque()
        self._separator = separator
        self._spaced = spaced
        self.needed = 0
        """Quoted cells that could not have been written without."""
        self.with_comma = 0
        """Other quoted cells that hold a comma, which Excel quotes whatever the separator."""
        self.needless = 0
        self.bare = 0
        """Cells with a quote that a CSV writer would have escaped."""

    def __iter__(self) -> Iterator[Line]:
        while numbered := self._next():
            number, line = numbered
            if '"' in line:
                yield number, *self._cells(line)
            else:
                cells = line.split(self._separator)
                yield number, [cells[0], *(c.removeprefix(" ") for c in cells[1:])] if self._spaced else cells, ""

    def _next(self) -> Numbered | None:
        return self._unread.popleft() if self._unread else next(self._lines, None)

    def _cells(self, line: str) -> tuple[list[str], str]:
        cells: list[str] = []
        fault, start = "", 0
        while start <= len(line):
            if cells and line.startswith(' "' if not self._spaced else " ", start):
                # Hand-typed files put a space before the quote.
                start += self._spaced or self._whole_cell(line, start + 1) is not None
            if line.startswith('"', start) and (found := self._quoted(line, start)):
                cell, line, start = found
                cells.append(cell)
                continue
            end = line.find(self._separator, start)
            cell = line[start : len(line) if end < 0 else end]
            self.bare += '"' in cell
            if cell.startswith('"') and (cell.count('"') % 2 or cell.endswith('"')):
                fault = (
                    "a cell starts with a quote, but is not quoted as CSV requires. Close the quote and write any "
                    'inside it twice (""), or give --keep-quotes if all quotes are text.'
                )
            cells.append(cell)
            start += len(cell) + 1
        return cells, fault

    def _whole_cell(self, line: str, start: int) -> tuple[int, int] | None:
        """Where the quotes that open at `start` close, and where the next cell starts, if nothing lies between."""
        if not (closing := _CLOSING.match(line, start + 1)):
            return None
        after = line.find(self._separator, closing.end()) if self._separator != NO_SEPARATOR else -1
        after = len(line) if after < 0 else after
        return None if line[closing.end() : after].strip(" ") else (closing.end() - 1, after + 1)

    def _quoted(self, line: str, start: int) -> tuple[str, str, int] | None:
        """A quoted cell, the line with any further lines that it took, and where the next cell starts."""
        taken: list[Numbered] = []
        joined, closed = line, _CLOSING.match(line, start + 1)
        while not closed and len(taken) < _MAX_CELL_LINES and (following := self._next()):
            taken.append(following)
            joined += "\n" + following[1]
            closed = _CLOSING.match(following[1])
        ends = self._whole_cell(joined, start)
        if ends is None or (taken and self._whole_rows(joined)):
            self._unread.extendleft(reversed(taken))
            return None
        cell = joined[start + 1 : ends[0]]
        if taken or '"' in cell or self._separator in cell:
            self.needed += 1
        elif "," in cell:
            self.with_comma += 1
        else:
            self.needless += 1
        return cell.replace('""', '"'), joined, ends[1]

    def _whole_rows(self, joined: str) -> bool:
        """Lines with equally many tabs are rows, though one opens a quote and a later one ends in inches."""
        counts = {line.count("\t") for line in joined.split("\n") if line}
        return self._separator == "\t" and len(counts) == 1 and counts != {0}
