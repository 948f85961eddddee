"""Finds the choices, wildcards and variables in a prompt, and parses each. The text between them stays as it is."""

import functools
import re
import threading
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from flowq.protocol.errors import FlowqError

if TYPE_CHECKING:
    from dynamicprompts.commands import Command

_WILDCARD = r"__[!~@]?(?=[^\W_]|[*{$])(?:\{[^{}]*\}|\([^()]*\)|[\w*?/.$&'+ -]){1,200}?__"
_OPENING = re.compile(rf"\\.|(?P<brace>[$%]?\{{)|(?P<wildcard>{_WILDCARD})", re.DOTALL)
_BRACES = re.compile(r"\\.|[{}]", re.DOTALL)
_TELLTALE = re.compile(r"\{[^{}|]*\|[^{}]*\}|(?<![^\W_])__[^\W_][\w*/.-]{0,200}?__")

# The library knows no escapes, drops what follows # or //, and stops at a price or a percentage. So it is given
# noncharacters in their place, which Unicode keeps for such private use.
_PROTECTED = re.compile(r"\$\$|[$%]\{|(\\[{}|_\\]|[#$%]|/(?=[/*]))")
_STAND_INS = {text: chr(0xFDD0 + at) for at, text in enumerate((r"\{", r"\}", r"\|", r"\_", "\\\\", *"#$%/"))}
_RESTORED = {ord(stand_in): text for text, stand_in in _STAND_INS.items()}
_parsing = threading.Lock()


class Piece(NamedTuple):
    text: str
    is_dynamic: bool


def sign_of_choices(text: str) -> str | None:
    """A part of the text that hardly anyone writes but as a choice or a wildcard."""
    return found[0] if ("|" in text or "__" in text) and (found := _TELLTALE.search(text)) else None


def has_choices(text: str) -> bool:
    return ("{" in text or "__" in text) and any(piece.is_dynamic for piece in pieces(text))


def pieces(text: str) -> Iterator[Piece]:
    start = position = 0
    while found := _OPENING.search(text, position):
        position = found.end()
        if found["brace"] and (end := _closing(text, position)):
            position = end
        elif found["brace"] and "|" in text[position:]:
            raise FlowqError(f"The choice {text[found.start() :][:40]!r} is never closed. Add }}, or write \\{{.")
        elif found["brace"]:
            if "}" not in text[position:] and "__" not in text[position:]:
                break
            continue
        elif not found["wildcard"]:
            continue
        yield from (Piece(text[start : found.start()], False), Piece(text[found.start() : position], True))
        start = position
    yield Piece(text[start:], False)


def _closing(text: str, position: int) -> int | None:
    depth = 1
    for brace in _BRACES.finditer(text, position):
        if not (depth := depth + {"{": 1, "}": -1}.get(brace[0], 0)):
            return brace.end()
    return None


@functools.lru_cache(maxsize=4096)
def parsed(piece: str) -> "Command":
    """Its texts are to go through `restored`."""
    protected = _PROTECTED.sub(lambda found: _STAND_INS.get(found[1], found[0]), piece)
    with _parsing, warnings.catch_warnings(action="ignore"):  # It calls pyparsing by names that are deprecated.
        from dynamicprompts.parser.parse import parse
        from pyparsing import ParseBaseException

        try:
            return parse(protected)
        except (ParseBaseException, ValueError, KeyError, AttributeError, AssertionError):
            raise FlowqError(
                f"{piece[:60]!r} is not a choice or a wildcard that can be read. "
                "Write {a|b} or __name__, or put a backslash before a brace or an underscore that is text."
            ) from None


def restored(text: str) -> str:
    return text if text.isascii() else text.translate(_RESTORED)


def without_escapes(text: str) -> str:
    """For an engine that reads no syntax, and would draw the backslashes that kept these from being choices."""
    return re.sub(r"\\([{}|_])|(\\\\)", lambda found: found[1] or found[2], text) if "\\" in text else text
