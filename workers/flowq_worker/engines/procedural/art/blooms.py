"""A bed of flowers, as if cut from paper."""

import math

from flowq_worker.engines.procedural.art.canvas import Canvas, Point
from flowq_worker.engines.procedural.art.dice import Dice
from flowq_worker.engines.procedural.art.palettes import Colour, Palette, mix


def _outline(belly: float, fullness: float) -> list[Point]:
    """A blade from (0, 0) to (1, 0). A lower `belly` moves its widest part towards the base."""
    stations = [(1 - math.cos(math.pi * i / 9)) / 2 for i in range(10)]
    side = [(u, abs(math.sin(math.pi * u**belly)) ** fullness) for u in stations]
    return side + [(u, -v) for u, v in side[-2:0:-1]]


_LEAF = _outline(0.85, 1)
_PETAL = _outline(1.7, 0.6)
_UP = -math.pi / 2


def blooms(canvas: Canvas, palette: Palette, dice: Dice, detail: float) -> None:
    on_dark = palette.nocturnal or dice.chance(0.3)
    ground = palette.dark if on_dark else palette.paper
    green = palette.depth(0.3 if on_dark else 0.75)
    canvas.fill(ground)
    halo = canvas.width * dice.between(0.35, 0.65), canvas.height * dice.between(0.36, 0.48)
    canvas.disc(
        *halo,
        dice.between(0.3, 0.38),
        mix(ground, palette.depth(0.4) if on_dark else palette.sky[2], 0.3 if on_dark else 0.6),
    )
    ferns = dice.fork("ferns")
    for _ in range(round((2 + 10 * detail) * canvas.width)):
        tip = ferns.between(0, canvas.width), canvas.height * ferns.between(0.25, 0.75)
        colour = mix(ground, green, ferns.between(0.2, 0.45))
        stem = _stem(canvas, tip, ferns.between(-0.2, 0.2), 0.003, colour)
        for place in range(4, len(stem)):
            for side in (-1, 1):
                _blade(canvas, _LEAF, stem[place], _UP + side * 0.8, 0.1 - 0.0045 * place, 0.17, colour)
    count = round(dice.pick((5, 6, 7)) * canvas.width)
    # Tall and short flowers alternate, which keeps their heads apart.
    heads = []
    for flower in range(count):
        level = (0.24, 0.62, 0.42)[flower % 3] + dice.between(-0.07, 0.07)
        heads.append((0.14 + (canvas.width - 0.28) * flower / (count - 1), canvas.height * level))
    if dice.chance(0.5):
        heads = [(canvas.width - x, y) for x, y in heads]
    for head in heads:
        stem = _stem(canvas, head, dice.between(-0.12, 0.12), 0.006, green)
        for place, side in ((1, 1), (3, -1), (5, 1), (7, -1)):
            colour = mix(green, ground, dice.pick((0, 0, 0.25)))
            _blade(
                canvas, _LEAF, stem[place], _UP + side * dice.between(0.6, 1), dice.between(0.09, 0.16), 0.18, colour
            )
    for flower, head in enumerate(heads):
        _flower(canvas, palette, dice.fork(flower), detail, head)


def _stem(canvas: Canvas, tip: Point, lean: float, width: float, colour: Colour) -> list[Point]:
    x, y = tip
    points = [(x + lean * (1 - (i / 12) ** 2), canvas.height + (y - canvas.height) * i / 12) for i in range(13)]
    canvas.line(points, width, colour)
    return points


def _blade(
    canvas: Canvas, outline: list[Point], base: Point, angle: float, length: float, girth: float, colour: Colour
) -> None:
    (x, y), cos, sin = base, length * math.cos(angle), length * math.sin(angle)
    canvas.polygon([(x + u * cos - v * girth * sin, y + u * sin + v * girth * cos) for u, v in outline], colour)


def _flower(canvas: Canvas, palette: Palette, dice: Dice, detail: float, head: Point) -> None:
    outer, inner = dice.shuffled(palette.inks)[:2]
    radius, turn = dice.between(0.095, 0.145), dice.between(0, math.tau)
    kind = dice.pick(("daisy", "poppy", "dahlia", "tulip"))
    if kind == "tulip":
        base = head[0], head[1] + 0.01
        for angle, pale in ((0, 0.4), (-0.42, 0.15), (0.42, 0)):
            _blade(canvas, _LEAF, base, _UP + angle, radius * 1.25, 0.27, mix(outer, palette.paper, pale))
        return
    outline, petals, girth = {"daisy": (_PETAL, 14, 0.13), "poppy": (_PETAL, 6, 0.4), "dahlia": (_LEAF, 12, 0.22)}[kind]
    for ring, colour in enumerate((outer, mix(outer, palette.paper, 0.4))):
        for petal in range(petals):
            angle = turn + math.tau * (petal + ring / 2) / petals
            _blade(canvas, outline, head, angle, radius * (0.95 * detail if ring else 1), girth, colour)
    canvas.disc(*head, radius * 0.27, palette.dark)
    canvas.disc(*head, radius * 0.12, inner)
    for stamen in range(10):
        angle = turn + math.tau * stamen / 10
        at = head[0] + radius * 0.195 * math.cos(angle), head[1] + radius * 0.195 * math.sin(angle)
        canvas.disc(*at, radius * 0.022, palette.paper)
