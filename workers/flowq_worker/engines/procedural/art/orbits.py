"""A banded planet with its rings and moons."""

import math

from flowq_worker.engines.procedural.art.canvas import Canvas, Point
from flowq_worker.engines.procedural.art.dice import Dice
from flowq_worker.engines.procedural.art.palettes import BLACK, WHITE, Colour, Palette, mix

_HALF_TURN = [(math.cos(math.pi * i / 40), math.sin(math.pi * i / 40)) for i in range(41)]


def orbits(canvas: Canvas, palette: Palette, dice: Dice, detail: float) -> None:
    night = mix(palette.dark, BLACK, 0.25)
    _space(canvas, palette, dice.fork("space"), detail, night)
    x, y = canvas.width * dice.between(0.4, 0.6), canvas.height * dice.between(0.42, 0.58)
    radius, flatness = dice.between(0.16, 0.23), dice.between(0.24, 0.42)
    tilt = dice.pick((-1, 1)) * dice.between(0.2, 0.65)
    cos, sin = math.cos(tilt), math.sin(tilt)
    inks = dice.shuffled(palette.inks)

    def place(u: float, v: float) -> Point:
        return x + u * cos - v * sin, y + u * sin + v * cos

    def arc(size: float, side: int) -> list[Point]:
        return [place(size * u, side * size * v * flatness) for u, v in _HALF_TURN]

    rings, edge = [], radius * 1.3
    for _ in range(dice.pick((2, 3, 4))):
        width = radius * dice.between(0.05, 0.22)
        rings.append((edge, edge + width, mix(dice.pick(inks), palette.paper, dice.between(0.2, 0.7))))
        edge += width + radius * 0.04
    moons, paths = dice.fork("moons"), []
    for _ in range(1 + round(7 * detail)):
        edge *= moons.between(1.14, 1.26)
        angle = moons.between(0, math.tau)
        # A moon that would fall outside the picture slides along its path until it is in.
        u, v = edge * math.cos(angle), edge * math.sin(angle) * flatness
        if abs(u) > canvas.width * 0.42:
            u *= canvas.width * 0.42 / edge
            v = math.copysign(math.sqrt(edge**2 - u**2) * flatness, v)
        paths.append((edge, u, v, moons.between(0.012, 0.04), moons.pick(inks)))

    canvas.glow(x, y, radius * 2.4, inks[0], 0.6)
    for side in (-1, 1):  # What is behind the planet, then the planet, then what is in front.
        if side == 1:
            canvas.disc(x, y, radius, inks[0])
            for outline, colour in _bands(dice.fork("bands"), inks, palette.paper, detail):
                canvas.polygon([place(u * radius, v * radius) for u, v in outline], colour)
            _shade(canvas, x, y, radius, night, 9)
        for inner, outer, colour in rings:
            canvas.polygon(arc(outer, side) + arc(inner, side)[::-1], colour)
        for size, *_ in paths:
            canvas.line(arc(size, side), 0.0016, palette.paper, 0.4)
        for _, u, v, size, colour in paths:
            if v * side > 0:
                canvas.disc(*place(u, v), size, colour)
                _shade(canvas, *place(u, v), size, night, 2)


def _space(canvas: Canvas, palette: Palette, dice: Dice, detail: float, night: Colour) -> None:
    canvas.wash(0, canvas.height, (night, mix(night, palette.depth(0.66), 0.45)))
    for colour in (palette.depth(0.33), palette.sky[1]):
        canvas.glow(dice.between(0, canvas.width), dice.between(0, canvas.height), 0.6, colour, 0.35)
    for star in range(round(220 * detail * canvas.width * canvas.height)):
        x, y = dice.between(0, canvas.width), dice.between(0, canvas.height)
        if star % 25:
            canvas.disc(x, y, dice.between(0.0007, 0.0022), WHITE, dice.between(0.2, 0.8))
        else:
            ray = dice.between(0.008, 0.018)
            points = ((0, -6), (1, -1), (6, 0), (1, 1), (0, 6), (-1, 1), (-6, 0), (-1, -1))
            canvas.polygon([(x + u * ray / 6, y + v * ray / 6) for u, v in points], palette.paper)


def _bands(dice: Dice, inks: list[Colour], paper: Colour, detail: float) -> list[tuple[list[Point], Colour]]:
    """Caps of a unit globe, each smaller than the last, which leave stripes when painted in order."""
    caps, latitude = [], -1.1
    while latitude < 1.2:
        half, level = math.cos(latitude), math.sin(latitude)
        parallel = [(half * u, level + 0.16 * half * half * v) for u, v in _HALF_TURN[::4]]
        angles = [math.pi - latitude - (math.pi - 2 * latitude) * i / 28 for i in range(29)]
        limb = [(math.cos(angle), math.sin(angle)) for angle in angles]
        caps.append((parallel + limb, mix(dice.pick(inks[:3]), paper, dice.pick((0, 0, 0.25, 0.6)))))
        latitude += dice.between(0.1, 0.4) * (1.5 - detail)
    return caps


def _shade(canvas: Canvas, x: float, y: float, radius: float, night: Colour, layers: int) -> None:
    """Crescents that deepen away from a light at the upper left."""
    cos, sin = radius * math.cos(0.6), radius * math.sin(0.6)
    limb = [(v, u) for u, v in _HALF_TURN[:: 1 if layers > 2 else 4]]
    for layer in range(layers):
        bulge = -0.15 + layer / layers
        crescent = limb + [(u * bulge, v) for u, v in reversed(limb)]
        canvas.polygon(
            [(x + u * cos - v * sin, y + u * sin + v * cos) for u, v in crescent], night, 0.75 / (layers + 1)
        )
