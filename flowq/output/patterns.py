"""`--name` patterns, such as `{sku}/{n:04}`."""

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from flowq.output.paths import DEEPEST, UNSAFE, safe_path
from flowq.protocol.errors import FlowqError
from flowq.protocol.models import model_name
from flowq.protocol.values import json_line

OUTPUT_NAME = "output_name"
"""The entry of an asset's metadata that holds its filled pattern."""

Fields = Mapping[str, object]

_TOKEN = re.compile(r"\{\{|\}\}|\{([^{}]*)\}|[{}]|[^{}]+")
_FORMAT = re.compile(r"(?:0(?P<digits>[0-9]{1,2})d?|\.(?P<decimals>[0-9])f|\.(?P<length>[1-9][0-9]{0,2}))")
_NUMBER = re.compile(r"-?[0-9]{1,100}(\.[0-9]{1,100})?")
_WEIGHTS = re.compile(r"\.(safetensors|ckpt|gguf|json|pt|bin)(?=$|:)")
_EXTENSIONS = ("png", "jpg", "jpeg", "webp", "gif", "avif", "mp4", "webm")
_ALIASES = {"negative": "negative_prompt", "cfg": "guidance"}


class Field(NamedTuple):
    """A name in braces, with its format."""

    name: str
    digits: int = 0
    decimals: int | None = None
    length: int | None = None

    def text(self, settings: Fields, columns: Fields) -> str:
        """Empty where the image has no such value."""
        text = _text(_look_up(self.name, settings, columns)).strip()
        if self.digits and _NUMBER.fullmatch(text):
            return text.zfill(self.digits)
        if self.decimals is not None and _NUMBER.fullmatch(text):
            return f"{Decimal(text):.{self.decimals}f}"
        return text[: self.length].rstrip()


def _look_up(name: str, settings: Fields, columns: Fields) -> object:
    """What the image was drawn with comes before its row's cell, which a sweep or a second seed may have replaced."""
    if (value := settings.get(name)) not in (None, "", []):
        return _short_names(value) if name in ("model", "lora") else value
    if name in columns:
        return columns[name]
    if name == "size" and settings.get("width") and settings.get("height"):
        return f"{settings['width']}x{settings['height']}"
    if name in _ALIASES:
        return settings.get(_ALIASES[name])
    return _nested(columns, name.removeprefix("columns."))


def _nested(value: object, path: str) -> object:
    if not isinstance(value, Mapping):
        return None
    first, _, rest = path.partition(".")
    return value[path] if path in value else _nested(value.get(first), rest) if rest else None


def _short_names(weights: object) -> str:
    """Without their folders and extensions. A LoRA keeps its weight."""
    if isinstance(weights, list):
        return "+".join(map(_short_names, weights))
    name = model_name(weights) if isinstance(weights, dict) else str(weights)
    parts = (re.split(r"[/\\]", part.rstrip("/"))[-1].removeprefix("comfyui:") for part in name.split(" + "))
    return "+".join(_WEIGHTS.sub("", part).replace(":", "_") for part in parts)


def _text(value: object) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return "+".join(map(_text, value)) if isinstance(value, list | tuple) else json_line(value)


@dataclass(frozen=True, slots=True)
class NamePattern:
    """Gives each image a path under `images/`. Only the pattern's own slashes make folders, and never a value's."""

    text: str
    pieces: tuple[str | Field, ...]

    @property
    def fields(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(piece.name for piece in self.pieces if isinstance(piece, Field)))

    def texts(self, settings: Fields, columns: Fields) -> list[str]:
        """Of each piece, as they are before any is made safe."""
        return [piece if isinstance(piece, str) else piece.text(settings, columns) for piece in self.pieces]

    def join(self, texts: list[str]) -> str:
        pairs = zip(self.pieces, texts, strict=True)
        return "".join(text if isinstance(piece, str) else text.replace("/", "_") for piece, text in pairs)

    def fill(self, settings: Fields, columns: Fields) -> str:
        """The path, without an extension. It is safe whatever the values are."""
        return safe_path(self.join(self.texts(settings, columns)))


@functools.lru_cache(maxsize=64)
def read_pattern(text: str) -> NamePattern:
    try:
        pieces = tuple(map(_piece, _TOKEN.finditer(text)))
        _check_outline("".join(piece if isinstance(piece, str) else "{}" for piece in pieces))
    except ValueError as error:
        raise FlowqError(f"--name {text!r:.200}: {error}") from None
    return NamePattern(text, pieces)


def _piece(token: re.Match[str]) -> str | Field:
    if token[0] in ("{", "}"):
        raise ValueError("a brace has no partner. Write a field as {sku}, and a brace itself twice.")
    if token[1] is None:
        return token[0][0] if token[0] in ("{{", "}}") else token[0]
    name, colon, written = token[1].rpartition(":")
    if not colon or written[:1].isalpha():  # A column may be called dc:title.
        name, written = token[1], ""
    if not name.strip():
        raise ValueError("a field has no name. Write a column or a setting in it, as in {sku}.")
    if written and not _FORMAT.fullmatch(written):
        raise ValueError(
            f"{token[0]} has a format that flowq does not know. "
            "Write {n:04} for four digits, {guidance:.1f} for one decimal, or {prompt:.40} for 40 characters."
        )
    given = found.groupdict() if (found := _FORMAT.fullmatch(written)) else {}
    return Field(name.strip(), **{option: int(number) for option, number in given.items() if number})


def _check_outline(outline: str) -> None:
    parts = outline.split("/")
    if found := UNSAFE.search("".join(parts)):
        raise ValueError(f"some systems allow no {found[0]!r} in a file's name. Leave it out; / makes a folder.")
    if any(not part.strip() or part.strip().startswith(".") for part in parts):
        raise ValueError(
            "it is a path under images/, so no part of it can be empty or start with a point. "
            "Write it like {sku}/{n:04}, and choose the folder with --out."
        )
    if len(parts) > DEEPEST:
        raise ValueError(f"it has more than {DEEPEST - 1} folders. Join some of them with a dash.")
    if "." in parts[-1] and (extension := outline.rpartition(".")[2]).lower() in _EXTENSIONS:
        raise ValueError(f"flowq adds the extension. Leave out .{extension}, and choose the format with --format.")
