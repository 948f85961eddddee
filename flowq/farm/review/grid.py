"""A comparison grid: the images that match a filter, with some fields going down and others across."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

from flowq.farm.review.fields import Field
from flowq.farm.review.snapshot import Snapshot
from flowq.farm.review.summary import sweep_of
from flowq.farm.review.values import Value, in_order, text_of
from flowq.protocol.assets import ListedAsset
from flowq.protocol.errors import FlowqError
from flowq.protocol.review import ImageFilter
from flowq.protocol.review_views import Axis, Grid, GridRequest

_MOST_FIELDS = 8


class _Axis(NamedTuple):
    fields: Sequence[Field]
    headings: list[tuple[Value, ...]]
    """Each combination of values that some image has."""
    places: list[int]
    """For each image of the grid, that of its heading."""


class _Layout(NamedTuple):
    numbers: Sequence[int]
    rows: _Axis
    columns: _Axis


def _usual_axes(snapshot: Snapshot, numbers: Sequence[int]) -> tuple[list[Field], list[Field]]:
    """A table's rows go down, and its models and sweeps across. Its seeds go wherever a cell then has one image."""
    fields, sweep = snapshot.fields, sweep_of(snapshot, numbers)
    if sweep.by is None:  # As for a folder of photos, whose steps go across.
        across = [field for field in sweep.settings if field.name in ("node", "model")]
        return [field for field in (*sweep.settings, *sweep.repeats) if field not in across], across
    down = [sweep.by]
    if sweep.settings:
        return [*down, *sweep.repeats], sweep.settings
    if [field.name for field in sweep.repeats] == ["seed"]:
        seeds = set(map(fields.values(sweep.repeats[0]).__getitem__, numbers)) - {None}
        if len(seeds) <= sweep.images:  # The rows share them.
            return down, sweep.repeats
    if sweep.repeats and "n" in fields:
        return down, [fields.find("n")]
    return [*down, *sweep.repeats], []


def _fields(snapshot: Snapshot, names: Sequence[str]) -> list[Field]:
    return list(dict.fromkeys(map(snapshot.fields.find, filter(None, names))))


def _axes(snapshot: Snapshot, numbers: Sequence[int], request: GridRequest) -> tuple[list[Field], list[Field]]:
    """Whatever would usually be on an axis, and is not on the one that was named, goes on the other."""
    rows, columns = _fields(snapshot, request.rows), _fields(snapshot, request.columns)
    if shared := [field.name for field in rows if field in columns]:
        raise FlowqError(f'"{shared[0]:.100}" is on both axes of the grid. Keep it on one.')
    if max(len(rows), len(columns)) > _MOST_FIELDS:
        raise FlowqError(f"An axis of a grid takes {_MOST_FIELDS} fields at most. Filter by the others.")
    if request.rows and request.columns:
        return rows, columns
    down, across = _usual_axes(snapshot, numbers)
    if not request.rows and not request.columns:
        return down, across
    named = {field.name for field in (*rows, *columns)}
    # Cells and prompts go with their row, and so stand for it.
    if any(field.kind == "column" or field.name == "prompt" for field in (*rows, *columns)) and across:
        named.add("row")
    rest = [field for field in (*down, *across) if field.name not in named]
    return (rows, rest) if request.rows else (rest, columns)


def _axis(fields: Sequence[Field], cells: Sequence[list[Value]], count: int) -> _Axis:
    each = list(zip(*cells, strict=True)) if cells else [()] * count
    headings = list(dict.fromkeys(each))
    for depth in reversed(range(len(fields))):
        ranks = {value: rank for rank, value in enumerate(in_order(dict.fromkeys(cells[depth])))}
        keys = {heading: ranks[heading[depth]] for heading in headings}
        headings.sort(key=keys.__getitem__)
    places = {heading: place for place, heading in enumerate(headings)}
    return _Axis(fields, headings, list(map(places.__getitem__, each)))


def _layout(snapshot: Snapshot, numbers: Sequence[int], rows: list[Field], columns: list[Field]) -> _Layout:
    cells = [list(map(snapshot.fields.values(field).__getitem__, numbers)) for field in (*rows, *columns)]
    # An image that has none of the fields, such as a contact sheet, has no place.
    own = [each for field, each in zip((*rows, *columns), cells, strict=True) if field.kind != "file"]
    if own and all(None in each for each in own):
        placed = [values.count(None) < len(values) for values in zip(*own, strict=True)]
        numbers, cells = list(compress(numbers, placed)), [list(compress(each, placed)) for each in cells]
    count = len(numbers)
    return _Layout(numbers, _axis(rows, cells[: len(rows)], count), _axis(columns, cells[len(rows) :], count))


def _page_of(snapshot: Snapshot, axis: _Axis, wanted: range, firsts: dict[int, int]) -> Axis:
    prompts: dict[int, Value] = {}
    names = [field.name for field in axis.fields]
    if "row" in names and "prompt" not in names and "prompt" in snapshot.fields:
        found = snapshot.fields.values_at(snapshot.fields.find("prompt"), firsts.values())
        prompts = dict(zip(firsts, found, strict=True))
    return {
        "fields": names,
        "total": len(axis.headings),
        "offset": wanted.start,
        "headings": [
            {"values": list(map(text_of, axis.headings[place])), "prompt": text_of(prompts.get(place)) or None}
            for place in wanted
        ],
    }


def _firsts(layout: _Layout, axis: _Axis, wanted: range) -> dict[int, int]:
    """The number of each wanted heading's first image."""
    first = dict(zip(reversed(axis.places), reversed(layout.numbers), strict=True))
    return {place: first[place] for place in wanted}


def grid_of(snapshot: Snapshot, only: ImageFilter, request: GridRequest) -> Grid[ListedAsset]:
    def make() -> _Layout:
        numbers = snapshot.selected(only)
        return _layout(snapshot, numbers, *_axes(snapshot, numbers, request))

    used = [*snapshot.fields_of(only), *_fields(snapshot, (*request.rows, *request.columns))]
    name = "grid", only, request.rows, request.columns
    layout = snapshot.cached(name, make, lambda made: 150 * len(made.numbers), used, by_marks=bool(only.mark))
    down = range(request.offset, min(request.offset + request.limit, len(layout.rows.headings)))
    across = range(
        request.column_offset, min(request.column_offset + request.column_limit, len(layout.columns.headings))
    )
    cells: list[list[list[int]]] = [[[] for _ in across] for _ in down]
    placed = zip(layout.numbers, layout.rows.places, layout.columns.places, strict=True)
    for number, row, column in compress(placed, map(set(down).__contains__, layout.rows.places)):
        if column in across:
            cells[row - down.start][column - across.start].append(number)
    shown = [number for row in cells for cell in row for number in cell[: request.per_cell]]
    assets = dict(zip(shown, snapshot.names.listed(snapshot.assets(shown)), strict=True))
    return {
        "rows": _page_of(snapshot, layout.rows, down, _firsts(layout, layout.rows, down)),
        "columns": _page_of(snapshot, layout.columns, across, _firsts(layout, layout.columns, across)),
        "cells": [
            [{"count": len(cell), "images": [assets[number] for number in cell[: request.per_cell]]} for cell in row]
            for row in cells
        ],
        "total": len(layout.numbers),
        "version": snapshot.version,
    }
