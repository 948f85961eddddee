"""Finds the header among the first rows of a grid, and names the cells of the rows below it."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from flowq.tables.mapping import mapped_columns
from flowq.tables.settings import PROMPT_RANKS, SETTINGS, fold
from flowq.tables.source import TableOptions, TableRecord, TableSource, quoted

SEARCHED_ROWS = 30
_LONGEST_NAME = 1_000
_MARKDOWN_RULE = re.compile(r"\s*(:?-{2,}:?)?\s*")

Line = tuple[int, Sequence[str], str]
"""A row of a grid: the number of its first line, its cells, and what is wrong with it."""


class Header(NamedTuple):
    """A row that may be the header, and the evidence for that."""

    position: int
    known: int
    """How many of its cells are names that we look for."""
    certain: bool
    """One of them would hardly be a title or a prompt: "prompt" itself, or a name that the user gave."""
    filled: int
    """How many of its cells are not empty."""


def is_blank(cells: Sequence[str]) -> bool:
    return not "".join(cells).strip()


def find_header(rows: Sequence[Sequence[str]], options: TableOptions) -> Header | None:
    """The row that names the wanted columns, if what is above it can pass for titles."""
    named = {fold(name) for name in (options.column, *options.variables, *mapped_columns(options)) if name}
    best: Header | None = None
    for position, cells in enumerate(rows):
        names = {fold(cell) for cell in cells if len(cell) <= _LONGEST_NAME and cell.strip()}
        if not (names & named or names & PROMPT_RANKS.keys()):
            continue
        known = sum(name in named or name in PROMPT_RANKS or name in SETTINGS for name in names)
        certain = any(name in named or PROMPT_RANKS.get(name) == 0 for name in names)
        found = Header(position, known, certain, sum(bool(cell.strip()) for cell in cells))
        if _replaces(found, best, rows) if best else _below_titles(found, rows[:position]):
            best = found
    return best


def _below_titles(header: Header, above: Sequence[Sequence[str]]) -> bool:
    widths = [sum(bool(cell.strip()) for cell in cells) for cells in above if not "".join(cells).startswith("#")]
    if header.known > 1 or all(width < header.filled for width in widths):
        return True
    return header.certain and (header.filled > 1 or len(widths) < 3 or not widths[-1])


def _replaces(later: Header, earlier: Header, rows: Sequence[Sequence[str]]) -> bool:
    """A title may itself be "Prompts"."""
    between = rows[earlier.position + 1 : later.position]
    if later.known > earlier.known:
        return (earlier.filled == 1 and later.filled > 1 and _wider(later, between)) or not between
    if earlier.filled > 1 or not later.certain:
        return False
    return all(map(is_blank, between)) and (later.filled > 1 or bool(between))


def _wider(header: Header, between: Sequence[Sequence[str]]) -> bool:
    return len(between) < 5 and all(sum(bool(cell.strip()) for cell in cells) < header.filled for cells in between)


def presumed_header(rows: Sequence[Sequence[str]]) -> int:
    """Where no row has a known name: the row whose cells an error should offer as columns."""
    widths = [sum(bool(cell.strip()) for cell in cells) for cells in rows]
    first = next((position for position, width in enumerate(widths) if width), 0)
    below = [cell for cells in rows[first + 1 : first + 2] for cell in cells]
    set_apart = 0 in widths[first : first + 3] or (len(below) > 1 and all(cell.isidentifier() for cell in below))
    titled = widths[first : first + 1] == [1] and (len(rows[first]) > 1 or set_apart)
    return next((at for at, width in enumerate(widths[: first + 5]) if width > 1), first) if titled else first


def records_below_header(
    lines: Iterable[Line], position: int, source: TableSource, *, ragged: str = ""
) -> Iterator[TableRecord]:
    """The rows below the header at `position`. `ragged` is the remedy for a row that is longer than the header."""
    rows = iter(lines)
    if not source.options.header:
        for line, cells, fault in rows:
            if fault or not is_blank(cells):
                yield TableRecord(line, tuple(map(str, range(1, len(cells) + 1))), cells, fault)
        return
    header: Sequence[str] = ()
    titles: list[str] = []
    for at, (line, header, _) in enumerate(rows):
        if at == position:
            if titles:
                source.note(f"the header is on line {line}; skipped what is above it ({quoted(titles[0], 40)}).")
            break
        titles += [cell for cell in header if cell.strip()]
    names = tuple(" ".join(name.split()) for name in header)
    width, spaced = len(names), any(name.startswith(" ") for name in header)
    labelled = max((at for at, name in enumerate(names, 1) if name), default=1) if ragged else width
    is_first = True
    for line, cells, fault in rows:
        if not fault and (is_blank(cells) or (width > 1 and cells == header)):
            continue
        if is_first and width > 1 and all(map(_MARKDOWN_RULE.fullmatch, cells)) and source.use_new_rule():
            continue
        is_first = False
        # Under a column with no name there may be remarks, but not the rest of a sentence.
        if len(cells) > labelled and (not is_blank(cells[width:]) or (not spaced and _spills(cells, labelled, width))):
            fault = fault or f"it has {len(cells)} cells and the header has {labelled}. {ragged}"
        yield TableRecord(line, names, cells, fault)


def _spills(cells: Sequence[str], labelled: int, width: int) -> bool:
    return is_split_sentence(cells if len(cells) > width else cells[labelled - 1 :])


def is_split_sentence(cells: Sequence[str]) -> bool:
    return any(cell.startswith(" ") and cell.strip() for cell in cells[1:])
