"""JavaScript's operators on plain data. What has no answer is NaN or false."""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from flowq.nodes.arguments import joined
from flowq.nodes.control.expressions.coercion import (
    Number,
    is_nullish,
    to_number,
    to_primitive,
    to_text,
    truthy,
    type_of,
)

Operation: TypeAlias = Callable[[Any, Any], Any]


def strictly_equal(left: object, right: object) -> bool:
    kind = type_of(left)
    return kind == type_of(right) and (left is right if kind == "object" else left == right)


def _loosely_equal(left: object, right: object) -> bool:
    if is_nullish(left) or is_nullish(right):
        return is_nullish(left) and is_nullish(right)
    if type_of(left) == type_of(right):
        return strictly_equal(left, right)
    return bool(_ordering(operator.eq)(left, right))


def _ordering(compare: Operation) -> Operation:
    def ordered(left: Any, right: Any) -> Any:
        left, right = to_primitive(left), to_primitive(right)
        if isinstance(left, str) and isinstance(right, str):
            return compare(left, right)
        return compare(to_number(left), to_number(right))

    return ordered


def _arithmetic(calculate: Operation) -> Operation:
    return lambda left, right: to_number(calculate(to_number(left), to_number(right)))


def _add(left: Any, right: Any) -> str | Number:
    left, right = to_primitive(left), to_primitive(right)
    if isinstance(left, str) or isinstance(right, str):
        return joined((to_text(left), to_text(right)))
    return to_number(to_number(left) + to_number(right))


def _divide(left: Number, right: Number) -> Number:
    return left / right if right else left * math.copysign(math.inf, right)


def _remainder(left: Number, right: Number) -> Number:
    """It takes the sign of the left side, where Python's takes that of the right."""
    if right == 0 or math.isinf(left):
        return math.nan
    if isinstance(left, int) and isinstance(right, int):
        return abs(left) % abs(right) * (-1 if left < 0 else 1)
    return math.fmod(left, right)


UNARY: dict[str, Callable[[Any], Any]] = {
    "!": lambda value: not truthy(value),
    "-": lambda value: -to_number(value),
    "+": to_number,
    "typeof": type_of,
}

BINARY: dict[str, Operation] = {
    "===": strictly_equal,
    "!==": lambda left, right: not strictly_equal(left, right),
    "==": _loosely_equal,
    "!=": lambda left, right: not _loosely_equal(left, right),
    "<": _ordering(operator.lt),
    "<=": _ordering(operator.le),
    ">": _ordering(operator.gt),
    ">=": _ordering(operator.ge),
    "+": _add,
    "-": _arithmetic(operator.sub),
    "*": _arithmetic(operator.mul),
    "/": _arithmetic(_divide),
    "%": _arithmetic(_remainder),
}

SHORT_CIRCUIT: dict[str, Callable[[Any], bool]] = {
    "&&": truthy,
    "||": UNARY["!"],
    "??": is_nullish,
}
"""Whether, given the left side, the right side is the result."""

_LEVELS = ("|| ??", "&&", "=== !== == !=", "< <= > >=", "+ -", "* / %")
PRECEDENCE = {symbol: level for level, symbols in enumerate(_LEVELS) for symbol in symbols.split()}
