"""A field's values: how they are kept, written, read as numbers and put in order."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any, TypeAlias

from flowq.protocol.values import json_line

Value: TypeAlias = str | int | float | bytes | None
"""Only the index's own columns hold bytes."""
Number: TypeAlias = int | float

_NUMBER = re.compile(r"[-+]?(?:([0-9]{1,400})|(?:[0-9]{1,400}\.[0-9]*|\.?[0-9]{1,400})(?:[eE][-+]?[0-9]{1,3})?)")
_NUMBERS = frozenset({int, float})
_LONGEST_INTEGER = 1000
"""Bits."""


def value_of(plain: object) -> Value:
    """Whatever is empty is no value. What is neither a number nor text is its JSON, as in manifest.csv."""
    if type(plain) is str:
        return plain or None
    if type(plain) is int and plain.bit_length() <= _LONGEST_INTEGER:
        return plain
    if type(plain) is float and math.isfinite(plain):
        return plain
    return None if plain is None or plain in ([], {}) else json_line(plain).strip('"')


def text_of(value: Value) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return "" if value is None else str(value)


def number_of(value: Value) -> Number | None:
    """A CSV file's cells are all text, so text that is a number counts as one."""
    if isinstance(value, (int, float)):
        return value
    if isinstance(value, str) and (found := _NUMBER.fullmatch(value)):
        return int(value) if found[1] else float(value)
    return None


def folded(value: Value) -> str:
    """Its text, equal for texts that differ only in case, in width or in how an accent is encoded."""
    if (text := value if type(value) is str else text_of(value)).isascii():
        return text.lower()
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())


def searchable(value: Value) -> bytes:
    """Its folded text as UTF-8. As a string, one curly quote would double the size of a whole prompt."""
    return folded(value).encode(errors="surrogatepass")


def is_numeric(values: Iterable[Value]) -> bool:
    return all(type(value) in _NUMBERS or value is None or number_of(value) is not None for value in values)


def in_order(distinct: Iterable[Value]) -> list[Value]:
    """For a menu or an axis: no value first, and then numbers from the lowest. Texts keep their order."""
    values = list(distinct)
    present: list[Any] = [value for value in values if value is not None]
    if _NUMBERS.issuperset(map(type, present)):
        present.sort()
    elif is_numeric(present):
        present.sort(key=lambda value: number_of(value) or 0)
    return [*[None] * (len(values) - len(present)), *present]
