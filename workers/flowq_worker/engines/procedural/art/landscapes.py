"""Three styles under one sky: mountain ridges, the open sea and a city by the water."""

import math
from itertools import pairwise

from flowq_worker.engines.procedural.art.canvas import Canvas, Point
from flowq_worker.engines.procedural.art.dice import Dice
from flowq_worker.engines.procedural.art.palettes import WHITE, Colour, Palette, mix


def ridges(canvas: Canvas, palette: Palette, dice: Dice, detail: float) -> None:
    horizon = canvas.height * dice.between(0.44, 0.56)
    _sky(canvas, palette, dice.fork("sky"), detail, horizon)
    layers = dice.pick((5, 6, 7))
    roughness = dice.between(0.45, 0.58)
    crest: list[Point] = []
    for layer in range(layers):
        nearness = layer / (layers - 1)
        base = horizon + (canvas.height * 0.92 - horizon) * nearness**1.25
        rise, rough = 0.17 - 0.09 * nearness, (roughness - 0.12 * nearness) * (0.55 + 0.68 * detail)
        crest = _crest(canvas.width, base, rise, rough, dice.fork(layer))
        colour = palette.depth(nearness)
        mist = mix(colour, palette.sky[-1], 0.6 * (1 - nearness))
        if layer == layers - 2:
            _pines(canvas, crest, colour, dice.fork("far pines"), round(60 * detail * canvas.width), 0.05)
        top = min(y for _, y in crest)
        floor = min(base + canvas.height * 0.4, canvas.height)
        outline = [*crest, (canvas.width, floor), (0, floor)]
        canvas.wash(top, floor, (colour, mix(colour, mist, 0.6), mist, mist), outline)
    _pines(canvas, crest, palette.dark, dice.fork("pines"), round(22 * detail * canvas.width), 0.15)


def sea(canvas: Canvas, palette: Palette, dice: Dice, detail: float) -> None:
    horizon = canvas.height * dice.between(0.54, 0.66)
    sun = _sky(canvas, palette, dice.fork("sky"), detail, horizon)
    for layer in range(3):
        # Headlands come in from the side away from the sun and leave its path on the water open.
        reach = canvas.width * dice.between(0.5, 0.62) * (1 - 0.22 * layer)
        crest = _crest(reach, 0.13 + 0.035 * layer, 0.08, 0.35 + 0.3 * detail, dice.fork(layer))
        outline = [(0.0, horizon), *((x, horizon - max(y, 0) * (1 - (x / reach) ** 1.6)) for x, y in crest)]
        if sun < canvas.width / 2:
            outline = [(canvas.width - x, y) for x, y in outline]
        canvas.polygon(outline, palette.depth(0.1 + 0.3 * layer))
    canvas.reflect(horizon, palette.depth(0.4), 0.42)
    _ripples(canvas, palette, dice.fork("ripples"), detail, horizon, sun)
    x = sun + dice.pick((-1, 1)) * dice.between(0.08, 0.18)
    _boat(canvas, palette, x, horizon + (canvas.height - horizon) * dice.between(0.3, 0.55), dice.between(0.13, 0.2))


def skyline(canvas: Canvas, palette: Palette, dice: Dice, detail: float) -> None:
    horizon = canvas.height * dice.between(0.72, 0.8)
    sun = _sky(canvas, palette, dice.fork("sky"), detail, horizon * 0.72, horizon)
    centre = canvas.width - sun
    lamps = dice.fork("windows")
    lit = mix(palette.sky[-1], (255, 224, 150), 0.6)
    for layer, nearness in enumerate((0.05, 0.35, 0.68, 0.97)):
        colour = palette.depth(nearness)
        x = -dice.between(0, 0.05)
        while x < canvas.width:
            width = dice.between(0.045, 0.085) + 0.008 * layer
            downtown = 0.5 + 0.7 * math.exp(-(((x - centre) / canvas.width * 3.2) ** 2))
            height = horizon * downtown * dice.between(0.45, 1) * (0.66 - 0.115 * layer)
            _tower(canvas, dice, x, horizon, width, height, colour)
            if layer >= 2:
                columns = int(width / 0.017)
                for row in range(int(height / 0.024) - 1):
                    for column in range(columns):
                        if lamps.chance(0.55 * detail):
                            left = x + (column + 0.5) * (width - 0.01) / columns + 0.0015
                            canvas.box(left, horizon - height + 0.014 + row * 0.024, 0.007, 0.011, lit, nearness * 0.9)
            x += width + dice.between(-0.006, 0.016)
    canvas.reflect(horizon, palette.depth(0.55), 0.5)
    canvas.box(0, horizon - 0.006, canvas.width, 0.01, palette.dark)
    _ripples(canvas, palette, dice.fork("ripples"), detail * 0.6, horizon, sun)


def _sky(canvas: Canvas, palette: Palette, dice: Dice, detail: float, horizon: float, floor: float = 0) -> float:
    """Paint a sky whose sun stands above `horizon`, and return the sun's x."""
    canvas.fill(palette.sky[-1])
    canvas.wash(0, floor or horizon, palette.sky)
    x = canvas.width * (0.5 + dice.pick((-1, 1)) * dice.between(0.08, 0.24))
    y, radius = horizon * dice.between(0.42, 0.72), dice.between(0.06, 0.13)
    light = mix(palette.sky[-1], WHITE, 0.65)
    if palette.nocturnal:
        stars = dice.fork("stars")
        for _ in range(round(110 * detail * canvas.width)):
            at = stars.between(0, canvas.width), horizon * stars.between(0, 0.85) ** 2
            canvas.disc(*at, stars.between(0.0007, 0.0022), light, stars.between(0.3, 0.9))
    canvas.glow(x, y, radius * 4.5, palette.sky[-1], 0.8)
    canvas.disc(x, y, radius * 1.3, light, 0.14)
    # A pale sun would be lost in a pale sky.
    canvas.disc(x, y, radius, palette.inks[0] if sum(palette.sky[1]) > 590 else light)
    clouds = dice.fork("clouds")
    for _ in range(round(7 * detail * canvas.width)):
        left, level = clouds.between(-0.2, canvas.width - 0.1), horizon * clouds.between(0.15, 0.8)
        length, depth = clouds.between(0.25, 0.55), clouds.between(0.008, 0.02)
        upper = [(left + length * i / 12, level - depth * math.sin(math.pi * (i / 12) ** 1.3) ** 2) for i in range(13)]
        canvas.polygon([*upper, (left + length / 2, level + depth / 4)], light, clouds.between(0.14, 0.34))
    if not palette.nocturnal:
        birds = dice.fork("birds")
        for _ in range(round(7 * detail)):
            u, v = canvas.width - x + birds.between(-0.13, 0.13), horizon * birds.between(0.18, 0.45)
            span, lift = birds.between(0.009, 0.017), birds.between(0.2, 0.6)
            wings = (
                (-1, -lift),
                (-0.4, -0.45),
                (0, -0.1),
                (0.4, -0.5),
                (1, -lift - 0.1),
                (0.4, -0.25),
                (0, 0.22),
                (-0.4, -0.2),
            )
            canvas.polygon([(u + span * a, v + span * b) for a, b in wings], palette.depth(0.8))
    return x


def _crest(width: float, base: float, rise: float, roughness: float, dice: Dice) -> list[Point]:
    """A mountain line, by midpoint displacement."""
    heights = [dice.between(-rise, rise) * 0.7 for _ in range(round(3 * width) + 2)]
    for _ in range(5):
        rise *= roughness
        finer = heights[:1]
        for left, right in pairwise(heights):
            finer += ((left + right) / 2 + dice.between(-rise, rise) * 0.7, right)
        heights = finer
    step = width / (len(heights) - 1)
    return [(i * step, base + height) for i, height in enumerate(heights)]


_PINE = (
    (0.09, 0.24),
    (0.04, 0.23),
    (0.15, 0.46),
    (0.07, 0.44),
    (0.21, 0.68),
    (0.1, 0.65),
    (0.26, 0.9),
    (0.03, 0.86),
    (0.03, 1.2),
)


def _pines(canvas: Canvas, crest: list[Point], colour: Colour, dice: Dice, count: int, tallest: float) -> None:
    groves = [dice.between(0, 1) for _ in range(3)]
    for _ in range(count):
        x, y = crest[int((dice.pick(groves) + dice.between(-0.13, 0.13)) % 1 * (len(crest) - 1))]
        height = tallest * dice.between(0.4, 1)
        top = y - height * 0.85
        right = [(x + height * across, top + height * down) for across, down in _PINE]
        canvas.polygon([(x, top), *right, *((2 * x - u, v) for u, v in reversed(right))], colour)


def _ripples(canvas: Canvas, palette: Palette, dice: Dice, detail: float, horizon: float, sun: float) -> None:
    light = mix(palette.sky[-1], WHITE, 0.5)
    for ripple in range(round((30 + 260 * detail) * canvas.width)):
        nearness = dice.between(0.08, 1) ** 1.7
        y = horizon + (canvas.height - horizon) * nearness
        reach, depth = dice.between(0.02, 0.07) * (0.5 + 1.6 * nearness), 0.0012 + 0.004 * nearness
        if ripple % 3 == 0:
            x = sun + dice.between(-1, 1) * dice.between(0, 0.08 + 0.16 * nearness)
            colour, opacity, reach = light, 0.7, reach * 0.6
        else:
            x = dice.between(0, canvas.width)
            colour, opacity = (palette.depth(0.4 + 0.4 * nearness), 0.45) if ripple % 3 == 1 else (palette.sky[2], 0.25)
        canvas.polygon(((x - reach, y), (x, y - depth), (x + reach, y), (x, y + depth)), colour, opacity)


def _boat(canvas: Canvas, palette: Palette, x: float, y: float, height: float) -> None:
    parts = (
        (((-0.36, -0.09), (0.38, -0.11), (0.25, 0), (-0.29, 0)), palette.dark),
        (((0, -1), (0, -0.14), (-0.34, -0.14), (-0.21, -0.55)), palette.paper),
        (((0.03, -0.88), (0.22, -0.5), (0.35, -0.15), (0.03, -0.14)), palette.inks[0]),
        (((0, -1.04), (0.02, -1.04), (0.025, -0.05), (0, -0.05)), palette.dark),
    )
    for outline, colour in parts:
        canvas.polygon([(x + u * height, y - v * height * 0.6) for u, v in outline], colour, 0.22)
        canvas.polygon([(x + u * height, y + v * height) for u, v in outline], colour)


def _tower(canvas: Canvas, dice: Dice, x: float, ground: float, width: float, height: float, colour: Colour) -> None:
    top, middle = ground - height, x + width / 2
    canvas.box(x, top, width, height, colour)
    roof = dice.pick(("flat", "flat", "stepped", "stepped", "spire", "slanted"))
    if roof in ("stepped", "spire"):
        canvas.box(x + width * 0.2, top - 0.016, width * 0.6, 0.018, colour)
    if roof == "spire":
        canvas.polygon(((middle - 0.006, top), (middle, top - 0.085), (middle + 0.006, top)), colour)
    if roof == "slanted":
        canvas.polygon(((x, top + 0.002), (x, top - 0.03), (x + width, top + 0.002)), colour)
