"""Pages that continue from a cursor, so that the millionth costs what the first does and none repeats an item."""

import base64
from collections.abc import Iterable
from itertools import islice
from typing import Annotated, Any, Generic, TypeVar

from fastapi import Query
from pydantic import Field, TypeAdapter

from flowq.protocol.errors import FlowqError
from flowq.protocol.values import pack, unpack
from flowq.server import limits
from flowq.server.wire.models import Answer

T = TypeVar("T")

MAX_NUMBER = 2**53
Limit = Annotated[int, Query(ge=1, le=limits.PAGE, description="The most items in the page.")]
Cursor = Annotated[str | None, Query(description="The `next` of the page before.")]

# The parts of a cursor. A caller can forge one, so each is held to what a database accepts.
Number = Annotated[int, Field(ge=0, le=MAX_NUMBER)]
Int32 = Annotated[int, Field(ge=0, lt=2**31)]
Name = Annotated[str, Field(pattern=r"^[^\x00]*$")]


class Page(Answer, Generic[T]):
    items: list[T]
    next: str | None
    """The cursor of the following page, or null on the last."""


def read_cursor(cursor: str | None, shape: TypeAdapter[T]) -> T | None:
    """The place after which a page starts, or None for the first page."""
    if not cursor:
        return None
    try:
        return shape.validate_python(unpack(base64.urlsafe_b64decode(cursor + "==")))
    except (ValueError, TypeError, OverflowError):
        raise FlowqError("The cursor is not one of this list's. Give the `next` of the page before.") from None


def page(placed: Iterable[tuple[Any, Any]], limit: int) -> dict[str, Any]:
    """`placed` gives each item after its place, and one more than `limit` if there is a following page."""
    some = list(islice(placed, limit + 1))
    cursor = base64.urlsafe_b64encode(pack(some[limit - 1][0])).decode().rstrip("=") if len(some) > limit else None
    return {"items": [item for _, item in some[:limit]], "next": cursor}
