"""Contrast-limited adaptive histogram equalization (CLAHE) with Pillow alone, which spares workers OpenCV."""

from itertools import accumulate, pairwise

from flowq.nodes.pixels.conversion import Picture, cuts


def equalized_by_tile(picture: Picture, grid: int, clip_limit: float) -> Picture:
    """Takes L or RGB, and changes only its brightness."""
    import PIL.Image

    if picture.mode == "L":
        return _equalized(picture, grid, clip_limit)
    luma, *chroma = picture.convert("YCbCr").split()
    return PIL.Image.merge("YCbCr", [_equalized(luma, grid, clip_limit), *chroma]).convert("RGB")


def _curve(tile: Picture, clip_limit: float) -> list[int]:
    counts, area = tile.histogram(), tile.width * tile.height
    ceiling = clip_limit * area / 256 or area
    spread = sum(max(count - ceiling, 0) for count in counts) / 256
    return [round(total * 255 / area) for total in accumulate(min(count, ceiling) + spread for count in counts)]


def _spans(edges: list[int]) -> list[tuple[int, int, int, int]]:
    """(start, end, tile before, tile after) for each stretch between the middles of neighbouring tiles."""
    stops = [0, *((start + end) // 2 for start, end in pairwise(edges)), edges[-1]]
    last = len(edges) - 2
    return [(start, end, max(n - 1, 0), min(n, last)) for n, (start, end) in enumerate(pairwise(stops)) if end > start]


def _equalized(grey: Picture, grid: int, clip_limit: float) -> Picture:
    """Each pixel blends the curves of the four nearest tiles, so that no seam shows."""
    import PIL.Image

    xs, ys = cuts(grey.width, min(grid, grey.width)), cuts(grey.height, min(grid, grey.height))
    curves = [
        [_curve(grey.crop((left, top, right, bottom)), clip_limit) for left, right in pairwise(xs)]
        for top, bottom in pairwise(ys)
    ]
    down = PIL.Image.linear_gradient("L")
    across = down.transpose(PIL.Image.Transpose.TRANSPOSE)
    result = PIL.Image.new("L", grey.size)
    for top, bottom, above, below in _spans(ys):
        for left, right, before, after in _spans(xs):
            cell = grey.crop((left, top, right, bottom))
            sideways = across.resize(cell.size)
            upper, lower = (
                PIL.Image.composite(cell.point(curves[row][after]), cell.point(curves[row][before]), sideways)
                for row in (above, below)
            )
            result.paste(PIL.Image.composite(lower, upper, down.resize(cell.size)), (left, top))
    return result
