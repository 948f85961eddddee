"""A record's cells: as text, as settings, and as the plain data that is kept with each image."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any

from flowq.protocol.values import Values, is_reference
from flowq.tables.columns import Columns
from flowq.tables.settings import (
    PER_ROW_SEED,
    BadValue,
    exact_value,
    is_engine_input,
    is_per_row_seed,
    read_setting,
    with_schedule,
)
from flowq.tables.source import MAX_CELL, ErrorCell, TableRecord, TableSource, float_text, quoted

Problem = tuple[str, str]
"""A column's name, or nothing for the whole row, and what is wrong."""

_SURROGATE = re.compile("[\ud800-\udfff]")
_MAX_DEPTH = 32
_WHOLE = range(-(2**63), 2**64)


class _TooLarge(Exception):
    """A value is longer or more deeply nested than a cell may be."""


def cell_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        return float_text(value)
    return "" if value is None else json.dumps(value, ensure_ascii=False)


def text_at(record: TableRecord, at: int, problems: list[Problem], source: TableSource, listed: bool = False) -> str:
    """Empty for a cell that is not one value, which is added to `problems`. With `listed`, texts may be a list."""
    cell = record.cells[at] if at < len(record.cells) else ""
    if type(cell) is str and cell.isascii() and len(cell) <= MAX_CELL:
        return cell.replace("\0", "")
    if listed and isinstance(cell, list) and all(isinstance(each, str) for each in cell) and source.use_new_rule():
        cell = cell_text(cell) if cell else ""
    if isinstance(cell, ErrorCell):
        fault = cell.fault
    elif isinstance(cell, list | dict):
        fault = f"it holds {'a list' if isinstance(cell, list) else 'an object'}. Name one value in it, as in "
        fault += f"{record.names[at]}.{next(iter(cell), 'name') if isinstance(cell, dict) else 0}."
    elif isinstance(cell, str) and _SURROGATE.search(cell):
        fault = "it holds half of a character, as when an emoji is cut in two."
    elif isinstance(cell, str) and len(cell) > MAX_CELL and source.use_new_rule():
        fault = f"it has {len(cell):,} characters, and a cell may have {MAX_CELL:,}."
    else:
        return cell_text(cell).replace("\0", "")
    problems.append((record.names[at], fault))
    return ""


def settings_of(
    record: TableRecord, columns: Columns, problems: list[Problem], source: TableSource, separator: str
) -> Values:
    settings: Values = {}
    empty_image: int | None = None
    for setting, at in columns.settings:
        cell = record.cells[at] if at < len(record.cells) else ""
        try:
            if "." in setting and isinstance(cell, list | dict) and source.use_new_rule():
                settings[setting] = _plain(cell)
                continue
            text = text_at(record, at, problems, source, listed=setting in ("lora", "image"))
            if setting == "scheduler" and columns.schedule is not None:
                text = with_schedule(text, text_at(record, columns.schedule, problems, source))
            if not text.strip():
                empty_image = at if setting == "image" else empty_image
                continue
            if setting == "image" and empty_image is not None:
                empty, later = quoted(record.names[empty_image]), quoted(record.names[at])
                source.note(f"where {empty} is empty, the image of {later} takes its place. If it must not, fill it.")
            if setting == "seed" and not text.isdecimal() and is_per_row_seed(text) and source.use_new_rule():
                settings[setting] = PER_ROW_SEED
            elif setting == "image":
                settings[setting] = [*settings.get(setting, ()), *read_setting(setting, text)[setting]]
            elif is_engine_input(setting) and not setting.startswith("pipeline."):
                # Only the engine knows whether "007" is a number or a text.
                settings[setting] = exact_value(text)
            else:
                settings |= read_setting(setting, text, separator)
        except BadValue as error:
            problems.append((record.names[at], str(error)))
        except _TooLarge:
            problems.append((record.names[at], f"it is too large: a cell may have {MAX_CELL:,} characters."))
    return settings


def own_cells(record: TableRecord, source: TableSource) -> Values:
    """What the row itself holds, in a form that any store takes, whatever the columns that are not used contain."""
    cells: Values = {}
    for name, cell in _labelled(record) if record.own is None else record.own.items():
        if type(cell) is str and len(cell) <= MAX_CELL and cell.isprintable() and name.isprintable():
            cells[name] = cell
            continue
        try:
            cells[_storable(name)] = _plain(cell)
        except _TooLarge:
            source.note(
                f"the column {quoted(name)} has cells too large to keep with the images "
                f"(over {MAX_CELL:,} characters, or {_MAX_DEPTH} levels), so they are left out."
            )
    return cells


def _labelled(record: TableRecord) -> Iterator[tuple[str, Any]]:
    """A cell whose column has no name, or the name of an earlier one, goes by its column's number."""
    names, cells = record.names, record.cells
    if len(cells) == len(names) == len(distinct := set(names)) and "" not in distinct:
        yield from zip(names, cells, strict=True)
        return
    seen = {""}
    for at, name in enumerate(names):
        cell = cells[at] if at < len(cells) else ""
        if name not in seen:
            seen.add(name)
            yield name, cell
        elif cell != "":
            yield f"{name} {at + 1}".strip(), cell


def _storable(text: str) -> str:
    return _SURROGATE.sub("\ufffd", text.replace("\0", ""))


def _plain(cell: Any) -> Any:
    left = MAX_CELL + 1

    def convert(value: Any, depth: int) -> Any:
        nonlocal left
        left -= len(value) + 1 if isinstance(value, str) else 1
        if left < 0 or depth > _MAX_DEPTH:
            raise _TooLarge
        if isinstance(value, str):
            return _storable(value)
        if isinstance(value, list):
            return [convert(each, depth + 1) for each in value]
        if isinstance(value, dict):
            entries = {convert(key, depth): convert(each, depth + 1) for key, each in value.items()}
            # A table must not be able to name a blob of the store.
            return cell_text(entries) if is_reference(value, "image") or is_reference(value, "file") else entries
        if isinstance(value, float):
            return value if math.isfinite(value) else None
        return str(value) if isinstance(value, int) and value not in _WHOLE else value

    return convert(cell, 0)
