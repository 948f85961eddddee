"""Contact sheets: which image goes where on which page. A cell keeps its place whatever became of its image."""

import math
from collections.abc import AsyncIterator, Iterator
from typing import Any, NamedTuple, cast

from flowq.nodes.arguments import NO_ITEMS
from flowq.nodes.generation.metadata import FORMATS, short_name
from flowq.protocol.errors import FlowqError, PermanentError
from flowq.protocol.values import Trail, Values
from flowq.sdk.decorators import builtin
from flowq.sdk.kinds import iteration
from flowq.sdk.media import File, Image
from flowq.sdk.streams import BuiltinOutputs, Envelope, Inputs, Outputs, trail_of

_AXES = ("model", "seed", "steps", "guidance", "scheduler", "lora", "strength", "dtype", "negative_prompt", "size")
_LIMITS = {"page_rows": (1, 32), "page_columns": (1, 32), "thumbnail": (32, 1024)}


def _check(known: Values) -> None:
    problems = [
        f'"{name}" is {known[name]}. Give a number from {low} to {high}.'
        for name, (low, high) in _LIMITS.items()
        if isinstance(known.get(name), int | float) and not low <= known[name] <= high
    ]
    if known.get("format", "png") not in FORMATS:
        problems.append(f'"format" is {known["format"]!r:.40}. Choose one of: {", ".join(FORMATS)}.')
    if problems:
        raise FlowqError(*problems)


class _Page(NamedTuple):
    content: Values
    items: list[tuple[str, Trail]]
    """The input and the trail of each item that is on it."""


class _Paginator:
    """Sorts cells into pages, and lets go of each page as soon as it is full."""

    def __init__(self, columns: int, page_rows: int, page_columns: int) -> None:
        self._columns, self._page_rows, self._page_columns = columns, page_rows, page_columns
        self._open: dict[tuple[int, int], dict[tuple[int, int], Values]] = {}
        self._given = 0

    def add(self, cell: Values) -> Iterator[_Page]:
        row, column = cell["row"], cell["column"]
        if self._columns == 1:  # One long column would waste the page, so it wraps, and its labels become captions.
            row, column = divmod(row, self._page_columns)
            caption = "\n".join(filter(None, (cell.get("caption"), cell["row_label"])))
            cell = cell | {"caption": caption, "row_label": "", "column_label": ""}
        place = (row // self._page_rows, column // self._page_columns)
        cells = self._open.setdefault(place, {})
        if (row, column) in cells:
            raise PermanentError(f"Two cells have row {cell['row']} and column {cell['column']}. Give each its own.")
        cells[row, column] = cell
        across = self._page_columns if self._columns == 1 else self._columns - place[1] * self._page_columns
        if len(cells) == self._page_rows * min(across, self._page_columns):
            yield self._page(place)

    def flush(self) -> Iterator[_Page]:
        for place in sorted(self._open):
            yield self._page(place)

    def _page(self, place: tuple[int, int]) -> _Page:
        cells = self._open.pop(place)
        rows = {row: cell["row_label"] for (row, _), cell in sorted(cells.items())}
        columns = {column: cell["column_label"] for (_, column), cell in sorted(cells.items(), key=lambda c: c[0][1])}
        self._given += 1
        shown = ("image", "failed", "caption")
        content = {
            "number": self._given,
            "rows": list(rows.values()),
            "columns": list(columns.values()),
            "cells": [
                [{name: cells.get((row, column), {}).get(name) for name in shown} for column in columns] for row in rows
            ],
        }
        return _Page(content, [item for cell in cells.values() for item in cell.get("items", ())])


def _cell(given: object, image: Envelope, position: int, columns: int) -> Values:
    if given is None:
        at = divmod(position, columns)
        metadata = image.value.get("metadata") if isinstance(image.value, dict) else None
        given = {"row": at[0], "column": at[1], "row_label": (metadata or {}).get("prompt", f"item {position}")}
    if not isinstance(given, dict):
        raise PermanentError(f'"cell" is {given!r:.80}. Give a dict with row, column, row_label and column_label.')
    row, column = given.get("row"), given.get("column", 0)
    if not (isinstance(row, int) and isinstance(column, int) and row >= 0 and 0 <= column < columns):
        raise PermanentError(
            f'A cell has row {row!r:.20} and column {column!r:.20}. Both count from 0, and "columns" is {columns}.'
        )
    labels = {name: str(given.get(name, "")) for name in ("row_label", "column_label")}
    shown = image.value if image.status == "value" else None
    if isinstance(shown, dict):  # A sweep over models keeps every page open until its last model, so cells are lean.
        labels |= _labels_for_redrawn(given, shown, columns)
        shown = {name: value for name, value in shown.items() if name not in ("metadata", "others")}
    return {"row": row, "column": column, **labels, "image": shown, "failed": image.status == "failed"}


def _labels_for_redrawn(cell: Values, image: Values, columns: int) -> dict[str, str]:
    """The labels that change for an image with another seed than its cell's, as after a redo."""
    drawn = (image.get("metadata") or {}).get("seed")
    if drawn is None or drawn == cell.get("seed", drawn):
        return {}
    own, wrong = str(cell.get("row_label", "")), str(cell.get("seed_label", ""))
    if columns == 1 and wrong and wrong in own:
        return {"row_label": own.replace(wrong, f"seed {drawn}", 1)}
    return {"caption": f"drawn with seed {drawn}"}  # Its row's and its column's labels are its neighbours' too.


def _items(**read: Envelope | None) -> list[tuple[str, Trail]]:
    return [(handle, trail_of(item)) for handle, item in read.items() if item and item.status == "value"]


async def _paired(inputs: Inputs) -> AsyncIterator[tuple[Envelope, Envelope | None]]:
    cells = inputs.envelopes("cell", gaps=True)
    async for image in inputs.envelopes("image", gaps=True):
        yield image, await anext(cells, None)


@builtin(
    "flowq.image.Pages",
    streams=["image", "cell"],
    optional=["cell"],
    outputs={"page": iteration(type=dict[str, Any])},
    plain=True,
    check=_check,
)
async def pages(inputs: Inputs, outputs: Outputs, columns: int = 1, page_rows: int = 6, page_columns: int = 8) -> None:
    """Sort a stream of images into pages for ContactSheet, keeping the place of each image that failed.

    - `cell`: a stream under the same keys as `image`, of values such as `{"row": 0, "column": 0, "row_label": "a fox",
      "column_label": "seed 7"}` in any order. Take it from before the generator, so that a failed image has one too. If
      a cell has a `seed` and its image was drawn with another, as after a redo, the caption says which. Without `cell`,
      images fill the rows in order and are labelled with their prompts.
    - `columns`: how many columns there are in all. With one, the images fill each page row by row, with captions.
    - `page_rows`, `page_columns`: the cells on a page, from 1 to 32 each way. A page is given out as soon as it is
      full.
    """
    _check({"page_rows": page_rows, "page_columns": page_columns})
    paginator, position = _Paginator(columns := max(columns, 1), page_rows, page_columns), 0
    outputs = cast(BuiltinOutputs, outputs)
    async for image, cell in _paired(inputs):
        if cell is None or cell.status == "value":
            placed = _cell(cell and cell.value, image, position, columns) | {"items": _items(image=image, cell=cell)}
            for page in paginator.add(placed):
                await outputs.emit_from("page", *page)
        position += 1
    for page in paginator.flush():
        await outputs.emit_from("page", *page)


def _settings(image: Image | File | None) -> dict[str, str]:
    """A label for each setting that a generated image was made with."""
    if image is None or "prompt" not in (metadata := image.metadata):
        return {}
    metadata["lora"] = " ".join(map(short_name, metadata.get("lora", []))) or "none"
    labels = {name: f"{name.replace('_', ' ')} {metadata.get(name, 'default')}" for name in _AXES}
    size = f"{image.width}x{image.height}" if isinstance(image, Image) else ""
    return labels | {"model": short_name(str(metadata.get("model", ""))), "size": size}


def _subject(image: Image | File | None) -> str:
    return str(image.metadata.get("prompt") or image.metadata.get("source") or "") if image else ""


def _arranged(images: list[Image | File | None], page_rows: int, page_columns: int) -> Iterator[Values]:
    """A table where the images form one, of prompts by the settings that vary, and otherwise captioned rows."""
    settings = [_settings(image) for image in images]
    varying = [name for name in _AXES if len({each[name] for each in settings if each}) > 1]
    labels = [
        (_subject(image), ", ".join(each[name] for name in varying if each))
        for image, each in zip(images, settings, strict=True)
    ]
    rows, columns = ({label: n for n, label in enumerate(dict.fromkeys(side))} for side in zip(*labels, strict=True))
    table = len(columns) > 1 and len(set(labels)) == len(labels) and len(rows) * len(columns) < 1.5 * len(labels)
    if not table:
        page_columns = min(page_columns, math.ceil(math.sqrt(len(images) * 4 / 3)))
    paginator = _Paginator(len(columns) if table else 1, page_rows, page_columns)
    for position, (image, (prompt, setting)) in enumerate(zip(images, labels, strict=True)):
        if table:
            cell = {"row": rows[prompt], "column": columns[setting], "row_label": prompt, "column_label": setting}
        else:
            cell = {"row": position, "column": 0, "row_label": "\n".join(filter(None, (setting, prompt)))}
        yield from (page.content for page in paginator.add(cell | {"image": image}))
    yield from (page.content for page in paginator.flush())


@builtin("flowq.image.ContactSheet", runs_on="worker", autosave=True, check=_check)
def contact_sheet(
    images: list[Image | File | None] = NO_ITEMS,
    page: dict[str, Any] | None = None,
    title: str = "",
    thumbnail: int = 256,
    page_rows: int = 6,
    page_columns: int = 8,
    format: str = "png",
) -> Iterator[Image]:
    """Draw labelled sheets of thumbnails, one item for each page.

    Give it `page` from Pages, or `images` from Collect, which it lays out by prompt and by the settings that vary. A
    failed item fails a Collect, so use Pages where a sheet should survive failures. `thumbnail` is the most pixels of a
    cell's longer side, from 32 to 1,024.

    Labels use the worker's fonts, found through fontconfig. For Chinese, Japanese or Korean, install a font such as
    Noto Sans CJK.
    """
    from flowq.nodes.sheets.rendering import draw_page

    _check({"thumbnail": thumbnail, "page_rows": page_rows, "page_columns": page_columns, "format": format})
    for each in [page] if page else _arranged(images, page_rows, page_columns) if images else []:
        # Naming zlib's default level turns the quick encoding off, so that a sheet's bytes are Pillow's own.
        options: Values = {"compress_level": -1} if format == "png" else {"quality": 90}
        yield Image.from_pil(draw_page(each, title, thumbnail), format, metadata={"page": each["number"]}, **options)
