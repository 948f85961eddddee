"""Labels in any script: each character is drawn in a font of this machine that has it, or else as an empty box."""

import functools
import itertools
import re
import unicodedata

import PIL.ImageDraw
import PIL.ImageFont

from flowq.nodes.pixels.glyphs import Font, has_character, installed_with

_USUAL_FONTS = (
    "DejaVuSans.ttf", "NotoSans-Regular.ttf", "LiberationSans-Regular.ttf", "Arial.ttf", "Arial Unicode.ttf",
    "NotoSansCJK-Regular.ttc", "Hiragino Sans GB.ttc", "AppleSDGothicNeo.ttc",
)  # fmt: skip
_LONGEST = 1000
"""More than any label has room for, so that a huge prompt costs no time."""


@functools.cache
def _load(name: str, size: int) -> Font | None:
    try:
        return PIL.ImageFont.truetype(name, size)
    except OSError:  # It is not installed, or is a bitmap font without this size.
        return None


class LabelFont:
    """Measures, wraps and draws text at one size, falling back from font to font for each character."""

    def __init__(self, size: int) -> None:
        self.line_height = round(size * 1.3)
        self._size = size
        self._fonts = [font for name in _USUAL_FONTS if (font := _load(name, size))]
        if isinstance(bundled := PIL.ImageFont.load_default(size), Font):
            self._fonts.append(bundled)
        self._chosen: dict[str, Font] = {}

    def _font_for(self, character: str) -> Font:
        if character not in self._chosen:
            font = next((font for font in self._fonts if has_character(font, character)), None)
            if font is None:
                others = (_load(file, self._size) for file in installed_with(character))
                if font := next((other for other in others if other and has_character(other, character)), None):
                    self._fonts.append(font)  # It will have the rest of that script too.
            self._chosen[character] = font or self._fonts[0]
        return self._chosen[character]

    def _runs(self, line: str) -> list[tuple[Font, str]]:
        """Spaces and marks stay with the letter before them, so that a script's words are shaped together."""
        fonts: list[Font] = []
        for character in line:
            follows = fonts and unicodedata.category(character)[0] in "ZMC"
            fonts.append(fonts[-1] if follows else self._font_for(character))
        runs = itertools.groupby(zip(fonts, line, strict=True), key=lambda pair: pair[0])
        return [(font, "".join(character for _, character in run)) for font, run in runs]

    def width(self, line: str) -> float:
        return sum(font.getlength(run) for font, run in self._runs(line))

    def wrap(self, text: str, width: int, most: int) -> list[str]:
        """At most `most` lines that fit the width, the last ending in an ellipsis if there was more."""
        lines: list[str] = []
        for paragraph in text[:_LONGEST].splitlines():
            rest = " ".join(re.sub("[\0-\x1f\x7f-\x9f\ud800-\udfff]", " ", paragraph).split())
            while rest and len(lines) <= most:
                end = self._fitting(rest, width)
                if end < len(rest) and (space := rest.rfind(" ", 0, end + 1)) > 0:
                    end = space
                lines.append(rest[:end])
                rest = rest[end:].lstrip()
        if len(lines) > most:
            last = lines[most - 1]
            lines[most - 1 :] = [last[: self._fitting(last, width - self.width("…"))] + "…"]
        return lines

    def _fitting(self, text: str, width: float) -> int:
        """How many characters fit, and at least one."""
        low, high = 1, min(len(text), int(width))
        while low < high:
            middle = (low + high + 1) // 2
            low, high = (middle, high) if self.width(text[:middle]) <= width else (low, middle - 1)
        return low

    def write(self, pen: PIL.ImageDraw.ImageDraw, corner: tuple[int, int], lines: list[str], colour: str) -> None:
        for number, line in enumerate(lines):
            x, baseline = float(corner[0]), corner[1] + number * self.line_height + self._size
            for font, run in self._runs(line):
                pen.text((x, baseline), run, colour, font, anchor="ls")
                x += font.getlength(run)
