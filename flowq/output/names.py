"""An asset's file name: what `--name` gave it, or else its node, key and position, which no other asset has."""

import functools
import re
import unicodedata
from collections.abc import Callable

from flowq.output.paths import digest, safe_path
from flowq.output.patterns import OUTPUT_NAME
from flowq.protocol.assets import AssetRecord

_PLAIN = re.compile(r"[a-z0-9_]{1,40}")
_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d")
_EXTENSIONS = {"jpeg": "jpg", "mpo": "jpg"}
_LONGEST_STEM = 150


def _word(text: str, length: int) -> str:
    return re.sub(r"\W+", "_", text).strip("_").encode()[:length].decode(errors="ignore")


def _title(text: str, length: int) -> str:
    """Like `_word`, and keeps accents and vowel signs, which are no letters to a regular expression."""
    if not text.isascii():
        text = "".join(c if c.isalnum() or c == "_" or unicodedata.category(c)[0] == "M" else " " for c in text)
        text = re.sub(" +", "_", unicodedata.normalize("NFC", text)).strip("_")
        return text.encode()[:length].decode(errors="ignore")
    return _word(text, length)


def extension_of(asset: AssetRecord) -> str:
    return _extension(str(asset["format"]))


@functools.lru_cache(maxsize=64)
def _extension(format: str) -> str:
    extension = _word(format, 8).lower() or "bin"
    return _EXTENSIONS.get(extension, extension)


def file_name(asset: AssetRecord, keeps_accents: bool = True) -> str:
    """Relative to the output folder. Without `keeps_accents` it is as flowq 0.1.0 had it, with no combining marks.

    Any node can write metadata, so a given name is made safe here once more.
    """
    if isinstance(name := asset["metadata"].get(OUTPUT_NAME), str) and name:
        stem = "-".join([safe_path(name), *_within_item(asset)])
    else:
        stem = _own_stem(asset, _title if keeps_accents else _word)
    return f"images/{stem}.{extension_of(asset)}"


def _within_item(asset: AssetRecord) -> list[str]:
    if not asset["position"] and asset.get("chunk") is None and asset.get("frame") is None:
        return []
    numbers = {"c": asset.get("chunk"), "f": asset.get("frame"), "p": asset["position"] or None}
    return [f"{letter}{number:03d}" for letter, number in numbers.items() if number is not None]


def _own_stem(asset: AssetRecord, title: Callable[[str, int], str]) -> str:
    source = asset["node"] + ("" if asset["handle"] in ("", "output") else f"\0{asset['handle']}")
    # Two ids that differ only in case or punctuation must not meet in one name.
    plain = _PLAIN.fullmatch(source) and not _DEVICES.fullmatch(source)
    parts = [source if plain else f"{_word(source, 30).lower()}+{digest(source)}"]
    parts += [f"{token:06d}" if depth == 0 else f"{token:03d}" for depth, token in enumerate(asset["key"])]
    stem = "-".join(parts + _within_item(asset))
    if len(stem) > _LONGEST_STEM:
        stem = f"{stem[:_LONGEST_STEM]}+{digest(stem)}"
    if isinstance(name := asset["metadata"].get("name"), str) and (word := title(re.sub(r"\.\w{3,4}$", "", name), 60)):
        stem += f"--{word}"
    return stem
