"""An asset's file name: from its node, key and position, so that none overwrites another, on any file system."""

import hashlib
import re

from flowq.protocol.assets import AssetRecord

_PLAIN = re.compile(r"[a-z0-9_]{1,40}")
_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d")
_EXTENSIONS = {"jpeg": "jpg", "mpo": "jpg"}
_LONGEST_STEM = 150


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:8]


def _word(text: str, length: int) -> str:
    return re.sub(r"\W+", "_", text).strip("_").encode()[:length].decode(errors="ignore")


def file_name(asset: AssetRecord) -> str:
    source = asset["node"] + ("" if asset["handle"] in ("", "output") else f"\0{asset['handle']}")
    # Two ids that differ only in case or punctuation must not meet in one name.
    plain = _PLAIN.fullmatch(source) and not _DEVICES.fullmatch(source)
    parts = [source if plain else f"{_word(source, 30).lower()}+{_digest(source)}"]
    parts += [f"{token:06d}" if depth == 0 else f"{token:03d}" for depth, token in enumerate(asset["key"])]
    numbers = {"c": asset.get("chunk"), "f": asset.get("frame")}
    parts += [f"{letter}{number:03d}" for letter, number in numbers.items() if number is not None]
    parts += [f"p{asset['position']:03d}"] if asset["position"] else []
    stem = "-".join(parts)
    if len(stem) > _LONGEST_STEM:
        stem = f"{stem[:_LONGEST_STEM]}+{_digest(stem)}"
    if isinstance(name := asset["metadata"].get("name"), str) and (word := _word(re.sub(r"\.\w{3,4}$", "", name), 60)):
        stem += f"--{word}"
    extension = _word(str(asset["format"]), 8).lower() or "bin"
    return f"images/{stem}.{_EXTENSIONS.get(extension, extension)}"
