"""All the properties, methods and functions that an expression can reach. No Python attribute is among them."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from flowq.nodes.control.expressions.coercion import UNDEFINED, Number, to_number, to_text, type_of
from flowq.nodes.control.expressions.operators import strictly_equal

_INDEX = re.compile(r"0|-?[1-9][0-9]{0,18}")


@dataclass(frozen=True, slots=True)
class Function:
    call: Callable[..., Any]
    arity: range = range(1, 2)
    receivers: tuple[type, ...] = (str,)
    """For a method, the types that have it."""


def property_of(value: object, key: object) -> Any:
    """A missing property is undefined."""
    name = to_text(key)
    index = int(name) if _INDEX.fullmatch(name) else None
    if isinstance(value, dict):
        return value.get(name, value.get(index, UNDEFINED))
    if isinstance(value, str | list):
        if name == "length":
            return len(value)
        if index is not None and 0 <= index < len(value):
            return value[index]
    return UNDEFINED


def _index_of(whole: str | list[Any], part: object) -> int:
    if isinstance(whole, str):
        return whole.find(to_text(part))
    return next((index for index, element in enumerate(whole) if strictly_equal(element, part)), -1)


def _includes(whole: str | list[Any], part: object) -> bool:
    if isinstance(whole, list) and isinstance(part, float) and math.isnan(part):
        return any(element != element for element in whole)
    return _index_of(whole, part) >= 0


def _offset(value: object, length: int) -> int:
    number = to_number(value)
    return 0 if math.isnan(number) else int(max(-length, min(number, length)))


def _slice(whole: str | list[Any], start: object, end: object = UNDEFINED) -> str | list[Any]:
    return whole[_offset(start, len(whole)) : None if end is UNDEFINED else _offset(end, len(whole))]


def _split(text: str, separator: object) -> list[str]:
    if separator is UNDEFINED:
        return [text]
    return text.split(between) if (between := to_text(separator)) else list(text)


def _rounding(to_integer: Callable[[Number], int]) -> Function:
    return Function(lambda value: to_integer(number) if math.isfinite(number := to_number(value)) else number)


def _round_half_up(number: Number) -> int:
    below = math.floor(number)
    return below + (number - below >= 0.5)


def _extreme(pick: Callable[[list[Number]], Number]) -> Function:
    def extreme(*values: object) -> Number:
        numbers = [to_number(value) for value in values]
        return math.nan if any(map(math.isnan, numbers)) else pick(numbers)

    return Function(extreme, range(1, 101))


METHODS = {
    "includes": Function(_includes, receivers=(str, list)),
    "indexOf": Function(_index_of, receivers=(str, list)),
    "slice": Function(_slice, range(1, 3), receivers=(str, list)),
    "startsWith": Function(lambda text, part: text.startswith(to_text(part))),
    "endsWith": Function(lambda text, part: text.endswith(to_text(part))),
    "split": Function(_split),
    "toLowerCase": Function(str.lower, range(1)),
    "toUpperCase": Function(str.upper, range(1)),
    "trim": Function(str.strip, range(1)),
}

FUNCTIONS = {
    "Math.abs": Function(lambda value: abs(to_number(value))),
    "Math.floor": _rounding(math.floor),
    "Math.ceil": _rounding(math.ceil),
    "Math.round": _rounding(_round_half_up),
    "Math.min": _extreme(min),
    "Math.max": _extreme(max),
    "Array.isArray": Function(lambda value: isinstance(value, list)),
    "Number.isInteger": Function(lambda value: type_of(value) == "number" and value % 1 == 0),
    "Number": Function(to_number),
    "String": Function(to_text),
}

CONSTANTS = {"true": True, "false": False, "null": None, "undefined": UNDEFINED, "NaN": math.nan, "Infinity": math.inf}
