"""Enlarges a picture in overlapping tiles, so that the model's memory does not grow with the picture."""

import math
from collections.abc import Callable, Iterator

import PIL.Image

Picture = PIL.Image.Image

OVERLAP = 32
"""Pixels of the source that neighbours share. The outer quarters lack context, and the middle half is blended."""


def _spans(length: int, tile: int) -> list[tuple[int, int]]:
    """As few as cover the length, of nearly one size, each sharing OVERLAP with the next."""
    count = 1 if length <= tile else math.ceil((length - OVERLAP) / (tile - OVERLAP))
    starts = [(length - OVERLAP) * number // count for number in range(count + 1)]
    return [(starts[number], starts[number + 1] + OVERLAP) for number in range(count)]


def _fade_in(length: int, overlap: float) -> Picture:
    """One row of weights: none over the first quarter of the overlap, and all from its last quarter on."""
    weights = ((place + 0.5 - overlap / 4) / (overlap / 2) if overlap else 1 for place in range(length))
    return PIL.Image.frombytes("L", (length, 1), bytes(round(255 * min(max(each, 0), 1)) for each in weights))


def _placed(spans: list[tuple[int, int]], length: int, target: int) -> Iterator[tuple[int, int, int, int]]:
    """Each span, and the whole pixels of the result that lie within it."""
    for start, end in spans:
        yield start, end, -(-start * target // length), end * target // length


def enlarged(
    picture: Picture,
    size: tuple[int, int],
    tile: int,
    enlarge: Callable[[Picture], Picture],
    on_tile: Callable[[int, int], None],
) -> Picture:
    """Each tile is brought to the result's scale at once, so nothing larger than the result is ever held."""
    columns = list(_placed(_spans(picture.width, tile), picture.width, size[0]))
    rows = list(_placed(_spans(picture.height, tile), picture.height, size[1]))
    across, down = size[0] / picture.width, size[1] / picture.height
    result = PIL.Image.new(picture.mode, size)
    for row, (top, bottom, y, y_end) in enumerate(rows):
        strip = PIL.Image.new(picture.mode, (size[0], y_end - y))
        for column, (left, right, x, x_end) in enumerate(columns):
            on_tile(row * len(columns) + column, len(rows) * len(columns))
            piece = enlarge(picture.crop((left, top, right, bottom)))
            own = piece.width / (right - left)
            box = (
                max(x / across - left, 0) * own,
                max(y / down - top, 0) * own,
                min((x_end / across - left) * own, piece.width),
                min((y_end / down - top) * own, piece.height),
            )
            piece = piece.resize((x_end - x, y_end - y), PIL.Image.Resampling.LANCZOS, box)
            weights = _fade_in(piece.width, OVERLAP * across if column else 0)
            strip.paste(piece, (x, 0), weights.resize(piece.size, PIL.Image.Resampling.NEAREST))
        weights = _fade_in(strip.height, OVERLAP * down if row else 0).transpose(PIL.Image.Transpose.TRANSPOSE)
        result.paste(strip, (0, y), weights.resize(strip.size, PIL.Image.Resampling.NEAREST))
    return result
