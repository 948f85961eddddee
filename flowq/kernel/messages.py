"""What flows along an edge.

Every trail ends in exactly one message. A full trail has a value, or is dropped or failed. A shorter one, a parent,
is closed with the number of its children, or is dropped or failed with all its descendants. Messages come in any
order, and one about a child means that its ancestors will be closed.
"""

from collections.abc import Callable
from typing import Any, Final, NamedTuple, TypeAlias

from flowq.protocol.values import Trail

VALUE: Final = 0
DROPPED: Final = 1
FAILED: Final = 2
CLOSED: Final = 3


class Close(NamedTuple):
    """Ends a parent, and says how many children it has."""

    children: int
    failed: bool = False
    """There should have been more children. Those that there are stand, but no aggregate of them does."""


Message: TypeAlias = tuple[int, Trail, Any]
"""A kind, a trail, and the value or the Close."""

Receiver: TypeAlias = Callable[[int, int, Trail, Any], None]
"""Takes the number of the link, and then a message."""
