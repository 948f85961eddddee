"""Two flat styles: ribbons in a current, and Bauhaus tiles."""

import math
from collections.abc import Callable

from flowq_worker.engines.procedural.art.canvas import Canvas, Point
from flowq_worker.engines.procedural.art.dice import Dice
from flowq_worker.engines.procedural.art.palettes import Colour, Palette

_QUARTER = math.pi / 2
_STRIDE = 0.022
"""The length of the straight pieces that make up a ribbon's edge."""


def ribbons(canvas: Canvas, palette: Palette, dice: Dice, detail: float) -> None:
    """Straight lanes, bent by a map that never folds, so that no ribbon crosses another."""
    on_dark = palette.nocturnal or dice.chance(0.25)
    canvas.fill(palette.dark if on_dark else palette.paper)
    inks = (*palette.inks, palette.paper if on_dark else palette.dark)
    bend = _current(canvas, dice.fork("current"))
    reach = math.hypot(canvas.width, canvas.height) / 2 + 0.12
    across, lane = -reach, 0
    while across < reach:
        width = dice.pick((0.008, 0.014, 0.014, 0.026, 0.026, 0.044, 0.07))
        cuts = dice.fork(lane)
        along = -reach - cuts.between(0, 0.3)
        while along < reach:
            length = cuts.between(0.2, 0.9) * (1.5 - detail)
            # Some ribbons end in a run of short stripes.
            stripes = cuts.pick((2, 3, 5)) if cuts.chance(0.7 * detail) else 0
            for piece in (length, *[0.018] * stripes):
                colour = cuts.pick(inks)
                start, end = max(along, -reach), min(along + piece, reach)
                if start < end:
                    count = math.ceil((end - start) / _STRIDE)
                    stations = [start + (end - start) * i / count for i in range(count + 1)]
                    edge = [bend(station, across) for station in stations]
                    canvas.polygon(edge + [bend(station, across + width) for station in reversed(stations)], colour)
                along += piece + 0.005
            along += cuts.pick((0, 0, 0.03, 0.14))
        across += width + 0.009
        lane += 1


def _current(canvas: Canvas, dice: Dice) -> Callable[[float, float], Point]:
    """A swell along the lanes, then a twist about one point."""
    swell, frequency, phase = dice.between(0.05, 0.1), dice.between(4, 7), dice.between(0, math.tau)
    drift, heading = dice.between(-2.5, 2.5), dice.between(0, math.pi)
    twist, eye = dice.pick((-1, 1)) * dice.between(0.9, 2), dice.between(-0.22, 0.22)
    centre_x, centre_y = canvas.width / 2 + eye * math.cos(heading), canvas.height / 2 + eye * math.sin(heading)
    sin, cos, exp = math.sin, math.cos, math.exp

    def bend(along: float, across: float) -> Point:
        u, v = along - eye, across + swell * sin(frequency * along + drift * across + phase)
        angle = heading + twist * exp(-5.5 * (u * u + v * v))
        c, s = cos(angle), sin(angle)
        return centre_x + u * c - v * s, centre_y + u * s + v * c

    return bend


def tiles(canvas: Canvas, palette: Palette, dice: Dice, detail: float) -> None:
    canvas.fill(palette.paper)
    margin = 0.055
    side = (1 - 2 * margin) / dice.pick((3, 4, 4, 5))
    columns, rows = (int((length - 1.5 * margin) / side) for length in (canvas.width, canvas.height))
    left, top = (canvas.width - columns * side) / 2, (canvas.height - rows * side) / 2
    colours = (palette.paper, palette.dark, palette.inks[0], *dice.shuffled(palette.inks[1:])[:3])
    for row in range(rows):
        for column in range(columns):
            own = dice.fork(f"{row},{column}")
            x, y = left + column * side, top + row * side
            if own.chance(0.5 * detail**2):
                for right, down in ((0, 0), (1, 0), (0, 1), (1, 1)):
                    _tile(canvas, own, colours, x + right * side / 2, y + down * side / 2, side / 2, 0)
            else:
                _tile(canvas, own, colours, x, y, side, detail)


def _tile(
    canvas: Canvas, dice: Dice, colours: tuple[Colour, ...], x: float, y: float, side: float, detail: float
) -> None:
    ground, figure, accent = dice.shuffled(colours)[:3]
    canvas.box(x, y, side, side, ground)
    turn = dice.pick(range(4))
    square = [(x, y), (x + side, y), (x + side, y + side), (x, y + side)]
    a, b, c, d = square[turn:] + square[:turn]
    centre, facing = (x + side / 2, y + side / 2), turn * _QUARTER
    motif = dice.pick(("quarter", "quarter", "arcs", "disc", "domes", "triangle", "leaf", "bars"))
    ornate = dice.chance(detail)
    if motif in ("quarter", "arcs"):
        bands = (figure, ground, figure, ground, figure) if motif == "arcs" else (figure, accent)
        for band, colour in enumerate(bands if ornate else bands[:1]):
            canvas.sector(*a, side * (1 - band / len(bands)), facing, facing + _QUARTER, colour)
    elif motif == "disc":
        canvas.disc(*centre, side * 0.4, figure)
        if ornate:
            canvas.disc(*centre, side * 0.18, accent)
    elif motif == "domes":
        canvas.sector(*_along(a, b, 0.5), side / 2, facing, facing + math.pi, figure)
        canvas.sector(*centre, side / 2, facing, facing + math.pi, accent if ornate else figure)
    elif motif == "triangle":
        canvas.polygon((a, b, d), figure)
        if ornate:
            canvas.disc(*_along(a, c, 0.72), side * 0.14, accent)
    elif motif == "leaf":
        for (u, v), start, colour in ((a, facing, figure), (c, facing + math.pi, accent if ornate else figure)):
            angles = [start + _QUARTER * i / 20 for i in range(21)]
            canvas.polygon([(u + side * math.cos(angle), v + side * math.sin(angle)) for angle in angles], colour)
    else:
        count = 8 if ornate else 4
        for bar in range(0, count, 2):
            offset, thickness = side * bar / count, side / count
            if turn % 2:
                canvas.box(x + offset, y, thickness, side, figure)
            else:
                canvas.box(x, y + offset, side, thickness, figure)


def _along(start: Point, end: Point, share: float) -> Point:
    return start[0] + (end[0] - start[0]) * share, start[1] + (end[1] - start[1]) * share
