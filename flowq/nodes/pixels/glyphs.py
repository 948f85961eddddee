"""Finds out whether a font has a character, and which installed fonts do."""

import functools
import shutil
import subprocess

import PIL.ImageFont

Font = PIL.ImageFont.FreeTypeFont

_IN_NO_FONT = "\U0010fffd"


@functools.cache
def _shape(font: Font, character: str) -> tuple[tuple[int, int], bytes]:
    mask = font.getmask(character)
    return mask.size, bytes(mask)


def has_character(font: Font, character: str) -> bool:
    return _shape(font, character) != _shape(font, _IN_NO_FONT)


@functools.cache
def installed_with(character: str) -> list[str]:
    """The files of the fonts that have it, plainest first. Empty without fontconfig."""
    if not (program := shutil.which("fc-list")):
        return []
    command = [program, "--format=%{file}\n", f":charset={ord(character):x}"]
    try:
        found = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=10).stdout
    except (OSError, subprocess.TimeoutExpired):
        return []
    return sorted(found.splitlines(), key=lambda file: ("Sans" not in file, "Regular" not in file, len(file), file))
