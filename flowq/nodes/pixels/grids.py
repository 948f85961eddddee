"""The `lib.grid` nodes. Combining the slices of an image gives that image back, whatever its size."""

import math
from itertools import accumulate, pairwise
from typing import Annotated, TypeAlias

from pydantic import Field

from flowq.nodes.arguments import NO_ITEMS
from flowq.nodes.pixels.conversion import cuts, decoded, encoded, in_colour, pixel_node
from flowq.protocol.errors import PermanentError
from flowq.sdk.images.colour import in_profile
from flowq.sdk.images.decoding import require_size
from flowq.sdk.media import Image

Count: TypeAlias = Annotated[int, Field(ge=0, le=2**31 - 1)]

MAX_TILES = 65_536


@pixel_node("lib.grid.SliceImageGrid")
def slice_grid(image: Image, columns: Count = 0, rows: Count = 0) -> list[Image]:
    """Cut an image into a list of tiles, row by row.

    If `columns` or `rows` is 0, the tiles are nearly square. If both are, there are 3 by 3.
    """
    if not columns and not rows:
        columns = rows = 3
    columns = columns or math.ceil(rows * image.width / image.height)
    rows = rows or math.ceil(columns * image.height / image.width)
    if columns > image.width or rows > image.height or columns * rows > MAX_TILES:
        raise PermanentError(
            f"A {image.width}x{image.height} image cannot be cut into {columns} by {rows} tiles. "
            f"Ask for at most {MAX_TILES:,}, each of a pixel or more."
        )
    picture = decoded(image)
    return [
        encoded(
            picture.crop((left, top, right, bottom)),
            image,
            grid={"column": column, "row": row, "columns": columns, "rows": rows},
        )
        for row, (top, bottom) in enumerate(pairwise(cuts(image.height, rows)))
        for column, (left, right) in enumerate(pairwise(cuts(image.width, columns)))
    ]


def _natural_columns(tiles: list[Image]) -> int:
    grid = tiles[0].metadata.get("grid")
    if isinstance(grid, dict) and grid.get("columns", 0) * grid.get("rows", 0) == len(tiles):
        return int(grid["columns"])
    return math.isqrt(len(tiles))


@pixel_node("lib.grid.CombineImageGrid")
def combine_grid(tiles: list[Image] = NO_ITEMS, columns: Count = 0) -> Image:
    """Lay images out row by row.

    With `columns` at 0, tiles from SliceImageGrid take their old places, and other images form a near square.
    """
    import PIL.Image

    if not tiles:
        raise PermanentError('"tiles" is empty. Connect a list of images, such as the output of a Collect.')
    columns = min(columns or _natural_columns(tiles), len(tiles))
    widths = [max(tile.width for tile in tiles[column::columns]) for column in range(columns)]
    heights = [max(tile.height for tile in tiles[first : first + columns]) for first in range(0, len(tiles), columns)]
    lefts, tops = [0, *accumulate(widths)], [0, *accumulate(heights)]
    sheet = PIL.Image.new("RGBA", require_size(lefts[-1], tops[-1]))
    profile = None
    for position, tile in enumerate(tiles):
        picture = in_colour(decoded(tile))
        profile = profile if position else picture.info.get("icc_profile")
        place = lefts[position % columns], tops[position // columns]
        sheet.paste(in_profile(picture, profile).convert("RGBA"), place)
    sheet.info["icc_profile"] = profile
    notes = [tile.metadata for tile in tiles]
    shared = {
        name: value
        for name, value in notes[0].items()
        if name not in ("grid", "width", "height") and all(other.get(name) == value for other in notes)
    }
    return encoded(sheet.convert("RGB") if sheet.getchannel("A").getextrema() == (255, 255) else sheet, **shared)
