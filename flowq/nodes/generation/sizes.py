"""The size that a generator's settings ask for."""

import math

SIDES = ("width", "height", "target_width", "target_height")
SHORT_EDGES = {"1K": 1024, "2K": 2048, "4K": 4096}


def ratio_of(text: str) -> float | None:
    try:
        across, down = map(float, text.split(":"))
        ratio = across / down
    except (ValueError, ZeroDivisionError):
        return None
    return ratio if 1 / 16 <= ratio <= 16 else None


def rounded(side: float, multiple: int) -> int:
    return max(1, round(side / multiple)) * multiple


def size_of(
    width: int | None, height: int | None, aspect_ratio: str, resolution: str, usual: tuple[int, int], multiple: int
) -> tuple[int, int]:
    """Sides that are given stand. The others follow the ratio and resolution, or else the usual size."""
    ratio = ratio_of(aspect_ratio) or usual[0] / usual[1]
    across: float
    down: float
    if width or height:
        across, down = (width, width / ratio) if width else ((height or 0) * ratio, height or 0)
    else:
        short = SHORT_EDGES.get(resolution.upper())
        down = short / min(ratio, 1) if short else math.sqrt(usual[0] * usual[1] / ratio)
        across = down * ratio
    return width or rounded(across, multiple), height or rounded(down, multiple)
