"""Deep JSON equality: true is not 1, 1 equals 1.0, and the order of a dict's keys does not matter."""

import math
from collections.abc import Hashable


def canonical(value: object) -> Hashable:
    """A hashable stand-in for plain data. Two values are equal exactly when their stand-ins are."""
    if isinstance(value, bool):
        return ("bool", value)
    if isinstance(value, list | tuple):
        return ("list", *map(canonical, value))
    if isinstance(value, dict):
        return frozenset((name, canonical(item)) for name, item in value.items())
    # Python would match a NaN only with the same object, which a resumed job need not have.
    if isinstance(value, float) and math.isnan(value):
        return ("nan",)
    return value
