"""Conditions such as `seed=7` and `score>=0.5`, and which values meet them."""

import math
import operator
import re
from collections.abc import Callable, Container, Iterable
from decimal import Decimal
from typing import Any, NamedTuple

from flowq.farm.review.values import Value, number_of, searchable
from flowq.protocol.errors import FlowqError

_OPERATOR = re.compile(r"!=|<=|>=|[=<>~]")
_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]*))(?:\.0+)?")
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
CONTAINS = "~"


class Condition(NamedTuple):
    name: str
    operator: str
    text: str


class Test(NamedTuple):
    """What one field's value must pass."""

    name: str
    passes: Callable[[Any], bool]
    is_folded: bool = False
    """It takes the value as `searchable` gives it."""


def read_condition(written: str, fields: Container[str]) -> Condition:
    """A name or a value may itself hold an operator, so the first one that follows a field's name counts."""
    first = None
    for found in _OPERATOR.finditer(written[:2000]):
        name, text = written[: found.start()], written[found.end() :]
        if name not in fields and name != name.strip():
            name, text = name.strip(), text.strip()  # As in "steps >= 20".
        if name in fields:
            return Condition(name, found[0], text)
        first = first or Condition(name, found[0], text)
    if first is None or not first.name:
        raise FlowqError(
            f"{written!r:.100} is not a condition. Write NAME=VALUE, or use !=, <, <=, >, >= or ~ (contains). "
            "In a shell, put quotes around one that has < or >."
        )
    return first


def _equals(text: str) -> set[Value]:
    """Every value that the text stands for. Python compares integers and floats exactly, and a set does too."""
    equal: set[Value] = {text or None}
    if text.lower() in ("true", "false"):
        equal.add(text.lower())
    if whole := _WHOLE.fullmatch(text):
        equal |= {whole[1], f"{whole[1]}.0", f"{whole[1]}.00"}
    if (number := number_of(text)) is not None:
        if (exact := Decimal(text)) == exact.to_integral_value():
            equal.add(int(exact))
        if isinstance(number, float) and math.isfinite(number) and Decimal(repr(number)) == exact:
            equal.add(number)
    return equal


def _comparison(condition: Condition) -> Callable[[Value], bool]:
    compare = _COMPARISONS[condition.operator]
    if (bound := number_of(condition.text)) is None:
        raise FlowqError(
            f"{''.join(condition)!r:.100} compares numbers, and {condition.text!r:.60} is none. "
            "For text, use = or ~ (contains)."
        )
    return lambda value: (number := number_of(value)) is not None and compare(number, bound)


def containing(name: str, text: str) -> Test:
    wanted = searchable(text)
    return Test(name, lambda value: value.find(wanted) >= 0, is_folded=True)  # For bytes, `in` is slower.


def _none_of(values: set[Value]) -> Callable[[Value], bool]:
    return lambda value: value not in values


def tests_of(conditions: Iterable[Condition]) -> list[Test]:
    """An image must pass them all. Several `=` of one field make one test, which any of the values passes."""
    tests: list[Test] = []
    listed: dict[tuple[str, str], set[Value]] = {}
    for condition in dict.fromkeys(conditions):
        name, sign, text = condition
        if sign in _COMPARISONS:
            tests.append(Test(name, _comparison(condition)))
        elif sign == CONTAINS:
            tests.append(containing(name, text))
        else:
            listed.setdefault((name, sign), set()).update(_equals(text))
    return [
        *(Test(name, each.__contains__ if sign == "=" else _none_of(each)) for (name, sign), each in listed.items()),
        *tests,
    ]
