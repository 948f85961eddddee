"""Draws one page of a contact sheet. Only one full-size image is in memory at a time."""

from typing import Any

import PIL.Image
import PIL.ImageDraw

from flowq.nodes.pixels.conversion import decoded
from flowq.nodes.sheets.fonts import LabelFont
from flowq.protocol.errors import PermanentError
from flowq.sdk.images.colour import in_srgb
from flowq.sdk.media import File, Image

_PAPER, _BLANK, _INK, _FAINT = "#16181d", "#22252c", "#e8eaed", "#9aa0aa"
_ALARM, _ALARM_GROUND = "#ff8a80", "#3d1e20"
_MARGIN, _GAP = 20, 8
_SMALLEST_CELL = 128
"""Smaller images are enlarged, so that a label has room."""
_ROW_LABELS = 220
_CAPTION_LINES = 3

Size = tuple[int, int]


def draw_page(page: dict[str, Any], title: str, thumbnail: int) -> PIL.Image.Image:
    """`page` is what Pages gives."""
    text, heading = LabelFont(14), LabelFont(20)
    grid: list[list[dict[str, Any]]] = page["cells"]
    width, height = _cell_size([cell["image"] for row in grid for cell in row], thumbnail)
    headers = [text.wrap(label, width, _CAPTION_LINES) for label in page["columns"]]
    captions = [[text.wrap(cell["caption"] or "", width, _CAPTION_LINES) for cell in row] for row in grid]
    caption_height = _height(text, [lines for row in captions for lines in row])

    left = _MARGIN + (_ROW_LABELS + _GAP if any(page["rows"]) else 0)
    top = _MARGIN + heading.line_height + _GAP + _height(text, headers)
    across, down = width + _GAP, height + caption_height + _GAP
    sheet = PIL.Image.new(
        "RGB", (left + across * len(headers) - _GAP + _MARGIN, top + down * len(grid) - _GAP + _MARGIN), _PAPER
    )
    pen = PIL.ImageDraw.Draw(sheet)

    name = f"{title}, page {page['number']}" if title else f"Page {page['number']}"
    heading.write(pen, (_MARGIN, _MARGIN), heading.wrap(name, sheet.width - 2 * _MARGIN, 1), _INK)
    for column, lines in enumerate(headers):
        text.write(pen, (left + column * across, top - len(lines) * text.line_height - _GAP // 2), lines, _INK)
    for row, (label, cells) in enumerate(zip(page["rows"], grid, strict=True)):
        y = top + row * down
        lines = text.wrap(label, _ROW_LABELS - _GAP, max(1, height // text.line_height))
        text.write(pen, (_MARGIN, y + (height - len(lines) * text.line_height) // 2), lines, _INK)
        for column, cell in enumerate(cells):
            x = left + column * across
            if tile := _tile(cell, (width, height), text):
                sheet.paste(tile, (x, y))
            text.write(pen, (x, y + height + _GAP // 2), captions[row][column], _FAINT)
    return sheet


def _height(text: LabelFont, labels: list[list[str]]) -> int:
    lines = max(map(len, labels), default=0)
    return lines * text.line_height + _GAP if lines else 0


def _cell_size(images: list[object], thumbnail: int) -> Size:
    sizes = [(image.width, image.height) for image in images if isinstance(image, Image)] or [(1, 1)]
    side = min(thumbnail, max(_SMALLEST_CELL, *map(max, sizes)))
    width, height = (max(round(side * size[axis] / max(size)) for size in sizes) for axis in (0, 1))
    return max(width, side // 2), max(height, side // 4)


def _tile(cell: dict[str, Any], size: Size, text: LabelFont) -> PIL.Image.Image | None:
    if cell["failed"]:
        return _notice("failed", size, text)
    if cell["image"] is None:
        return PIL.Image.new("RGB", size, _BLANK) if cell["caption"] else None
    if isinstance(file := cell["image"], File):
        return _notice(f"{file.name.rpartition('.')[2]:.10} file", size, text, _FAINT, _BLANK)
    if not isinstance(cell["image"], Image):
        return _notice("not an image", size, text)
    try:
        small = _thumbnail(in_srgb(decoded(cell["image"])), size)
    except PermanentError:
        return _notice("unreadable", size, text)
    tile = PIL.Image.new("RGB", size, _BLANK)
    tile.paste(small, ((size[0] - small.width) // 2, (size[1] - small.height) // 2), small)
    return tile


def _thumbnail(image: PIL.Image.Image, size: Size) -> PIL.Image.Image:
    scale = min(size[0] / image.width, size[1] / image.height)
    fitted = (max(1, round(image.width * scale)), max(1, round(image.height * scale)))
    return image.convert("RGBA").resize(fitted, PIL.Image.Resampling.LANCZOS, reducing_gap=3)


def _notice(words: str, size: Size, text: LabelFont, ink: str = _ALARM, ground: str = _ALARM_GROUND) -> PIL.Image.Image:
    tile = PIL.Image.new("RGB", size, ground)
    pen = PIL.ImageDraw.Draw(tile)
    pen.rectangle((0, 0, size[0] - 1, size[1] - 1), outline=ink)
    text.write(pen, (int(size[0] - text.width(words)) // 2, (size[1] - text.line_height) // 2), [words], ink)
    return tile
