"""Annotations and defaults that the built-in nodes share."""

import math
from typing import Annotated, Any, TypeAlias

from pydantic import SkipValidation

Items: TypeAlias = Annotated[list[Any], SkipValidation]
"""A list to the graph, but handed over uncopied and unchecked. Read it through `as_list`."""

NO_ITEMS: list[Any] = []
"""The default of list inputs. Sharing it is safe because these nodes never change an input."""


def as_list(value: object) -> list[Any]:
    """Anything but a list is one item, None included."""
    return value if isinstance(value, list) else [value]


def whole(value: object) -> int:
    """A count for a `size=` hook, which sees inputs before they are validated and must not raise."""
    return int(value) if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)) else 0
