"""An expression's text as tokens, each with its position."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

_TOKEN = re.compile(
    r"""
      (?P<space>\s+)
    | (?P<number>(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    | (?P<name>(?:[^\W\d]|\$)[\w$]*)
    | (?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    | (?P<symbol>===|!==|==|!=|<=|>=|=>|&&|\|\||\?\?|\?\.(?![0-9])|\+\+|--|\*\*|[^"'])
    """,
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"\\(?:u\{(10[0-9a-fA-F]{4}|[0-9a-fA-F]{1,5})\}|u([0-9a-fA-F]{4})|x([0-9a-fA-F]{2})|(.))", re.S)
_ESCAPED = {"n": "\n", "t": "\t", "r": "\r", "b": "\b", "f": "\f", "v": "\v", "0": "\0", "\n": ""}


class Fault(Exception):
    """A cause and its remedy, at an offset in the expression."""

    def __init__(self, position: int, message: str) -> None:
        super().__init__(message)
        self.position = position


@dataclass(frozen=True, slots=True)
class Token:
    kind: str
    """A group of `_TOKEN`, or "end"."""
    text: str
    position: int


def tokenize(source: str) -> Iterator[Token]:
    """Any unknown character is a symbol, so that the parser can say what to write instead."""
    position = 0
    while position < len(source):
        found = _TOKEN.match(source, position)
        if found is None:
            raise Fault(position, f"this string is never closed. End it with {source[position]}.")
        if found.lastgroup != "space":
            yield Token(str(found.lastgroup), found[0], position)
        position = found.end()
    yield Token("end", "", position)


def unquoted(token: Token) -> str:
    """The text that a string token stands for."""

    def character(escape: re.Match[str]) -> str:
        if digits := escape[1] or escape[2] or escape[3]:
            return chr(int(digits, 16))
        if escape[4] in "ux":
            raise Fault(token.position + 1 + escape.start(), r"this escape is incomplete. Write it like \u00e9.")
        return _ESCAPED.get(escape[4], escape[4])

    text = _ESCAPE.sub(character, token.text[1:-1])
    # JavaScript spells an emoji as two escapes, which must become one character here.
    return text.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "surrogatepass")
