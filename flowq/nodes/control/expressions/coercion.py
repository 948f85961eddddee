"""Plain data seen as JavaScript values: their types, and the conversions between them.

Integers stay exact where JavaScript would round them, so that a 64-bit seed can be compared.
"""

import enum
import math
import re
import sys
from decimal import Decimal
from typing import Any, TypeAlias

from flowq.nodes.arguments import joined

Number: TypeAlias = int | float


class _Undefined(enum.Enum):
    UNDEFINED = enum.auto()


UNDEFINED = _Undefined.UNDEFINED

_TYPES: dict[type, str] = {bool: "boolean", int: "number", float: "number", str: "string", _Undefined: "undefined"}
_DECIMAL = re.compile(r"[+-]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|Infinity)")
# Longer integers are beyond a float's range, and Python refuses to parse very long ones.
_INTEGER = re.compile(r"[+-]?[0-9]{1,308}")


def type_of(value: object) -> str:
    return _TYPES.get(type(value), "object")


def is_nullish(value: object) -> bool:
    return value is None or value is UNDEFINED


def truthy(value: object) -> bool:
    """Unlike in Python, an empty list or dict is true and NaN is false."""
    if isinstance(value, bool | int | float | str):
        return bool(value) and value == value
    return not is_nullish(value)


def to_primitive(value: Any) -> Any:
    return to_text(value) if value is not None and type_of(value) == "object" else value


def to_number(value: object) -> Number:
    """Always within a float's range, so that arithmetic on the result cannot overflow Python's conversions."""
    value = to_primitive(value)
    if isinstance(value, float):
        return value
    if isinstance(value, int):
        if abs(value) > sys.float_info.max:
            return math.inf if value > 0 else -math.inf
        return int(value)
    if isinstance(value, str):
        text = value.strip() or "0"
        if _INTEGER.fullmatch(text):
            return int(text)
        return float(text) if _DECIMAL.fullmatch(text) else math.nan
    return 0 if value is None else math.nan


def to_text(value: object) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int | float):
        return _number_text(to_number(value))
    if isinstance(value, list):
        return joined(("" if is_nullish(element) else to_text(element) for element in value), ",")
    if is_nullish(value):
        return "null" if value is None else "undefined"
    return "[object Object]"


def _number_text(number: Number) -> str:
    if isinstance(number, int) or number == 0:
        return str(int(number))
    if not math.isfinite(number):
        return "NaN" if math.isnan(number) else "Infinity" if number > 0 else "-Infinity"
    digits = Decimal(repr(number)).normalize()
    return format(digits, "f" if 1e-6 <= abs(number) < 1e21 else "e")
