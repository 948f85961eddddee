"""An anti-aliased surface whose coordinates know nothing of pixels, so a composition is the same at any size."""

import functools
import math
from collections.abc import Iterable, Sequence

import PIL.Image
import PIL.ImageDraw
from PIL.Image import Resampling

from flowq_worker.engines.procedural.art.palettes import Colour

Point = tuple[float, float]

_MAX_ASPECT = 6
"""Beyond this a picture is stretched, which bounds the number of shapes."""

_MAX_SAMPLES = 4096 * 4096
"""Beyond this a picture is enlarged, which bounds the memory."""


class Canvas:
    """The shorter side is 1 long, y runs down, and angles are in radians."""

    def __init__(self, width: int, height: int) -> None:
        self.width = min(max(width / height, 1), _MAX_ASPECT)
        self.height = min(max(height / width, 1), _MAX_ASPECT)
        self._size = width, height
        # Pillow draws hard edges, so draw large and average down.
        pixels = width * height
        self._factor = 4 if pixels <= 256 * 256 else 3 if pixels <= 640 * 640 else 2
        samples = min(pixels * self._factor**2, _MAX_SAMPLES)
        self._scale = math.sqrt(samples / (self.width * self.height))
        self._image = PIL.Image.new("RGB", (round(self.width * self._scale), round(self.height * self._scale)))
        self._draw = PIL.ImageDraw.Draw(self._image, "RGBA")

    def finished(self) -> PIL.Image.Image:
        if self._image.size == (self._size[0] * self._factor, self._size[1] * self._factor):
            return self._image.reduce(self._factor)
        return self._image.resize(self._size, Resampling.BICUBIC)

    def fill(self, colour: Colour) -> None:
        self._image.paste(colour, (0, 0, *self._image.size))

    def polygon(self, points: Iterable[Point], colour: Colour, opacity: float = 1) -> None:
        scale = self._scale
        outline = [(x * scale, y * scale) for x, y in points]
        self._draw.polygon(outline, (*colour, round(255 * opacity)))

    def box(self, x: float, y: float, width: float, height: float, colour: Colour, opacity: float = 1) -> None:
        scale = self._scale
        left, top, right, bottom = round(x * scale), round(y * scale), (x + width) * scale, (y + height) * scale
        corners = left, top, max(round(right) - 1, left), max(round(bottom) - 1, top)
        self._draw.rectangle(corners, (*colour, round(255 * opacity)))

    def disc(self, x: float, y: float, radius: float, colour: Colour, opacity: float = 1) -> None:
        self._draw.ellipse(self._bounds(x, y, radius), (*colour, round(255 * opacity)))

    def sector(self, x: float, y: float, radius: float, start: float, end: float, colour: Colour) -> None:
        self._draw.pieslice(self._bounds(x, y, radius), math.degrees(start), math.degrees(end), colour)

    def line(self, points: Iterable[Point], width: float, colour: Colour, opacity: float = 1) -> None:
        scale = self._scale
        samples = max(round(width * scale), 1)
        # A line thinner than one sample is drawn fainter instead, and so keeps its weight in small pictures.
        alpha = round(255 * opacity * min(width * scale, 1))
        self._draw.line([(x * scale, y * scale) for x, y in points], (*colour, alpha), samples)

    def glow(self, x: float, y: float, radius: float, colour: Colour, opacity: float) -> None:
        left, top, right, bottom = self._bounds(x, y, radius)
        side = right - left + 1
        # Only the visible part is enlarged: a glow is often wider than the picture.
        box = max(left, 0), max(top, 0), min(right, self._image.width), min(bottom, self._image.height)
        if box[0] < box[2] and box[1] < box[3]:
            spot = _spot(opacity)
            x0, y0, x1, y1 = (
                (edge - start) * spot.width / side for edge, start in zip(box, (left, top) * 2, strict=True)
            )
            mask = spot.resize((box[2] - box[0], box[3] - box[1]), Resampling.BILINEAR, (x0, y0, x1, y1))
            self._image.paste(colour, box, mask)

    def wash(self, top: float, bottom: float, stops: Sequence[Colour], within: Sequence[Point] = ()) -> None:
        """A vertical gradient, across the canvas or inside a polygon."""
        scale = self._scale
        first, last = max(round(top * scale), 0), round(bottom * scale)
        if last <= first:
            return
        column = PIL.Image.frombytes("RGB", (1, len(stops)), bytes(part for stop in stops for part in stop))
        column = column.resize((1, last - first), Resampling.BILINEAR, (0, 0.5, 1, len(stops) - 0.5))
        gradient = column.resize((self._image.width, last - first), Resampling.NEAREST)
        mask = None
        if within:
            mask = PIL.Image.new("1", gradient.size)
            PIL.ImageDraw.Draw(mask).polygon([(x * scale, y * scale - first) for x, y in within], 1)
        self._image.paste(gradient, (0, first), mask)

    def reflect(self, horizon: float, water: Colour, opacity: float) -> None:
        """Mirror what is above the horizon into what is below, tinted by the water."""
        width, height = self._image.size
        line = round(horizon * self._scale)
        above = self._image.crop((0, max(2 * line - height, 0), width, line))
        self._image.paste(above.transpose(PIL.Image.Transpose.FLIP_TOP_BOTTOM), (0, line))
        self._draw.rectangle((0, line, width, height), (*water, round(255 * opacity)))

    def _bounds(self, x: float, y: float, radius: float) -> tuple[int, int, int, int]:
        scale = self._scale
        left, top = round((x - radius) * scale), round((y - radius) * scale)
        return left, top, max(round((x + radius) * scale) - 1, left), max(round((y + radius) * scale) - 1, top)


@functools.cache
def _spot(opacity: float) -> PIL.Image.Image:
    """A mask that fades from its centre to nothing at its edge."""
    # Pillow's radial gradient reaches 255 in its corners, and so 180 at the middle of a side.
    falloff = [round(255 * opacity * max(1 - distance / 178, 0) ** 2) for distance in range(256)]
    return PIL.Image.radial_gradient("L").point(falloff).reduce(2)
