"""Annotations, defaults and limits that the built-in nodes share."""

import math
from collections.abc import Iterable
from typing import Annotated, Any, TypeAlias

from pydantic import SkipValidation

from flowq.protocol.errors import PermanentError

MAX_TEXT = 100_000_000
MAX_ELEMENTS = 10_000_000
"""No node that runs in the coordinator makes a longer text or list, whatever a workflow asks for."""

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


def require_text_length(length: int) -> None:
    if length > MAX_TEXT:
        raise PermanentError(f"The text would pass the limit of {MAX_TEXT:,} characters. Keep its parts as items.")


def joined(pieces: Iterable[str], separator: str = "") -> str:
    """As `str.join`, but it stops at MAX_TEXT instead of filling the coordinator's memory."""
    kept, length = [], -len(separator)
    for piece in pieces:
        length += len(piece) + len(separator)
        require_text_length(length)
        kept.append(piece)
    return separator.join(kept)
