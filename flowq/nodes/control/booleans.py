"""Nodes that compare values and combine conditions."""

import operator
from collections.abc import Callable
from typing import Any, Literal

from flowq.nodes.arguments import NO_ITEMS, Items, as_list
from flowq.nodes.equality import canonical
from flowq.protocol.errors import PermanentError
from flowq.sdk.decorators import builtin

_ORDERINGS: dict[str, Callable[[Any, Any], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@builtin("nodetool.boolean.Compare", plain=True)
def compare(a: Any = None, b: Any = None, comparison: Literal["==", "!=", "<", "<=", ">", ">="] = "==") -> bool:
    """Compare two values. Any two can be tested for equality, but only like values have an order."""
    if comparison not in _ORDERINGS:
        return (canonical(a) == canonical(b)) == (comparison == "==")
    try:
        return _ORDERINGS[comparison](a, b)
    except TypeError:
        raise PermanentError(
            f"{a!r:.40} {comparison} {b!r:.40} has no answer. Give two numbers or two texts."
        ) from None


@builtin("nodetool.boolean.LogicalOperator", plain=True)
def logical_operator(
    a: bool = False, b: bool = False, operation: Literal["and", "or", "xor", "nand", "nor"] = "and"
) -> bool:
    """Combine two conditions."""
    return {"and": a and b, "or": a or b, "xor": a != b, "nand": not (a and b), "nor": not (a or b)}[operation]


@builtin("nodetool.boolean.Not", plain=True)
def negation(value: bool = False) -> bool:
    """Turn true to false and false to true."""
    return not value


@builtin("nodetool.boolean.ConditionalSwitch", plain=True)
def conditional_switch(condition: bool = False, if_true: Any = None, if_false: Any = None) -> Any:
    """Choose one of two values.

    Both are computed first. To skip the work of one, use `nodetool.control.If`.
    """
    return if_true if condition else if_false


@builtin("nodetool.boolean.IsNone", plain=True)
def is_none(value: Any = None) -> bool:
    """Say whether a value is null."""
    return value is None


@builtin("nodetool.boolean.IsIn", plain=True)
def is_in(value: Any = None, options: Items = NO_ITEMS) -> bool:
    """Say whether a value equals one of the options."""
    return canonical(value) in map(canonical, as_list(options))


@builtin("nodetool.boolean.All", plain=True)
def every(values: list[bool] = NO_ITEMS) -> bool:
    """Say whether all the values are true. An empty list gives true."""
    return all(values)


@builtin("nodetool.boolean.Some", plain=True)
def some(values: list[bool] = NO_ITEMS) -> bool:
    """Say whether at least one value is true."""
    return any(values)
