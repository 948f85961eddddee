"""Finds an installed font by its name, or else the one that is most like it and has the text's characters."""

import functools
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import PIL.ImageFont

from flowq.nodes.pixels.glyphs import Font, has_character, installed_with
from flowq.protocol.roots import CONFINED

_SUFFIXES = (".ttf", ".otf", ".ttc")
_NAME = re.compile(r"\w[\w .,\[\]-]{0,199}")
_KINDS = {
    "mono": r"mono(?!type)|courier|consol|menlo|monaco|\bcode\b|typewriter",
    "sans": r"sans|grotes|gothic",
    "serif": r"serif|times|roman|georgia|garamond|baskerville|bodoni|didot|palatino|cambria|caslon|playfair|lora\b"
    r"|merriweather|cormorant|cinzel|crimson|slab|rockwell|bookman|antiqua|century|mincho|simsun",
}
"""By the words of a font's name. The first that matches counts, and any other font is taken to be a sans."""
_BOLD = r"bold|black|heavy|impact|anton\b|bebas|(arial|times|cour)b[di]\b|\b[6-9]00\b"
_ITALIC = r"italic|oblique|(arial|times|cour)b?i\b"

_USUAL_STYLES = ("-Regular", "-Bold", "-Italic", "-BoldItalic")
_OBLIQUE_STYLES = ("", "-Bold", "-Oblique", "-BoldOblique")
_MAC_STYLES = ("", " Bold", " Italic", " Bold Italic")
_FAMILIES = {
    "sans": {
        "LiberationSans": _USUAL_STYLES, "Arial": _MAC_STYLES, "DejaVuSans": _OBLIQUE_STYLES, "NotoSans": _USUAL_STYLES,
    },
    "serif": {
        "LiberationSerif": _USUAL_STYLES, "Times New Roman": _MAC_STYLES,
        "DejaVuSerif": ("", *_USUAL_STYLES[1:]), "NotoSerif": _USUAL_STYLES,
    },
    "mono": {
        "LiberationMono": _USUAL_STYLES, "Courier New": _MAC_STYLES,
        "DejaVuSansMono": _OBLIQUE_STYLES, "NotoSansMono": _USUAL_STYLES,
    },
}  # fmt: skip
"""With the endings of their files. Liberation has the widths of Arial, Times and Courier, so a layout holds."""
_MOST_CHARACTERS = 200
"""Of a text's different characters, the most that are looked for."""
_MOST_OTHERS = 10
_PROBE_SIZE = 16
"""Fonts are compared at this size, since finding out whether one has a character means drawing it."""


class ChosenFont(NamedTuple):
    font: Font
    warning: str = ""


def _opened(file: str) -> Font | None:
    try:
        return PIL.ImageFont.truetype(file, _PROBE_SIZE)
    except OSError:
        return None


def installed(name: str) -> Font | None:
    """By the name of its file, which may be written with spaces and without "-Regular"."""
    return _found(name, CONFINED.get())


@functools.lru_cache(maxsize=128)
def _found(name: str, confined: bool) -> Font | None:
    if not _NAME.fullmatch(name):  # Pillow opens any path, and a workflow may not read a worker's files.
        return None
    stem = name[:-4] if name.lower().endswith(_SUFFIXES) else name
    stems = dict.fromkeys([stem, joined := stem.replace(" ", ""), f"{joined}-Regular"])
    # Pillow tries the path as it is, and then looks for its last part among the system's fonts.
    start = f"{os.devnull}/" if confined else ""
    return next((font for each in stems for suffix in _SUFFIXES if (font := _opened(start + each + suffix))), None)


@functools.lru_cache(maxsize=32)
def _other(file: str) -> Font | None:
    """An installed file, or without one Pillow's own font."""
    font = _opened(file) if file else PIL.ImageFont.load_default(_PROBE_SIZE)
    return font if isinstance(font, Font) else None


@functools.lru_cache(maxsize=32)
def _sized(font: Font, size: int) -> Font | None:
    try:
        return font.font_variant(size=size)
    except OSError:  # A bitmap font has only some sizes.
        return None


def _alike(description: str, characters: list[str]) -> Iterator[Font | None]:
    """The most like first: of its kind and style, then with less of its style, then any that has the script."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", description).lower()
    kind = next((kind for kind, pattern in _KINDS.items() if re.search(pattern, words)), "sans")
    bold, italic = bool(re.search(_BOLD, words)), bool(re.search(_ITALIC, words))
    for families in (_FAMILIES[kind], _FAMILIES["sans"]):
        for style in dict.fromkeys([bold + 2 * italic, int(bold), 0]):
            yield from (installed(family + styles[style]) for family, styles in families.items())
    yield (bundled := _other(""))
    if rare := [each for each in characters if not (bundled and has_character(bundled, each))]:
        # The last may be an emoji among words of another script.
        for character in dict.fromkeys([rare[-1], rare[(len(rare) - 1) // 2]]):
            files = sorted(installed_with(character), key=lambda file: ("Bold" in file) != bold)
            yield from (_other(file) for file in files[:_MOST_OTHERS])


def _lacking(font: Font, characters: list[str]) -> int:
    return sum(not has_character(font, character) for character in characters)


def _shown(font: Font) -> str:
    family, style = font.getname()
    name = f"{family} {style}" if style not in (None, "Regular", "Book") else str(family)
    return name if isinstance(font.path, str) else f"Pillow's own ({name})"


def font_for(text: str, name: str, size: int, weight: str = "") -> ChosenFont:
    """The named font if it is here and can write the text. Otherwise the nearest, with a warning that names it."""
    characters = sorted({each for each in text if unicodedata.category(each)[0] not in "ZMC"})[-_MOST_CHARACTERS:]
    named = installed(name)
    chosen, lacking = None, len(characters) + 1
    for font in filter(None, itertools.chain([named], _alike(f"{name} {weight}", characters))):
        if (count := _lacking(font, characters)) < lacking and (sized := _sized(font, size)):
            chosen, is_named, lacking = sized, font is named, count
        if not lacking:
            break
    assert chosen, "Pillow was built without FreeType."
    if is_named and not lacking:
        return ChosenFont(chosen)
    fault = "lacks some characters of the text" if named else "is not installed on this worker"
    instead = "" if is_named else f", so {_shown(chosen)} is used"
    boxes = " No font here has all of the text's characters, and the others come out as boxes." if lacking else ""
    remedy = 'To choose one, set "font" to the path of a .ttf or .otf file, which travels with the job.'
    return ChosenFont(chosen, f'The font "{name:.80}" {fault}{instead}.{boxes} {remedy}')
