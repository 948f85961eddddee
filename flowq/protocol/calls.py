"""What the log lacks of a job's calls: those that have not ended, and who has asked for them."""

import getpass
import socket
from collections.abc import Iterable
from contextvars import ContextVar
from typing import Final, NamedTuple

from typing_extensions import TypedDict  # Pydantic takes no other before Python 3.12.

from flowq.protocol.values import Trail, Values, pack, unpack

MOST_OPEN_CALLS: Final = 20_000
_MOST_BYTES = 16 << 20
_LONGEST_TEXT = 2000


class Identity(TypedDict):
    id: str
    """`USER@HOST` for a command that reaches the database itself, and `token@ADDRESS` for a request."""
    scopes: list[str]
    """`direct`, or the role of the token."""


CALLER: ContextVar[Identity] = ContextVar("caller")
"""The server sets it for each request."""


def caller() -> Identity:
    if (known := CALLER.get(None)) is not None:
        return known
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # A container's user need have no name.
        user = "unknown"
    return {"id": f"{user}@{socket.gethostname()}", "scopes": ["direct"]}


class OpenCall(NamedTuple):
    """An invocation that the kernel has asked for, and that has neither succeeded nor failed."""

    node: str
    trail: Trail
    inputs: Values
    attempts: int
    """Those that are over."""
    requested: float
    slot: str | None
    """The one that has it now."""
    sent: float | None
    """When that got it. A leader does not know this of an earlier leader's task."""


class OpenCalls(NamedTuple):
    time: float
    calls: list[OpenCall]
    """Those on a slot come first."""
    total: int
    """With those that did not fit in the list."""


def small_values(values: Iterable[tuple[str, object]]) -> Values:
    """The numbers, booleans and short texts among them."""
    return {
        name: value
        for name, value in values
        if isinstance(value, int | float) or (isinstance(value, str) and 0 < len(value) <= _LONGEST_TEXT)
    }


def encode_open_calls(found: OpenCalls) -> bytes:
    calls, room = [], _MOST_BYTES
    for node, trail, inputs, *rest in found.calls:
        calls.append(packed := pack((node, trail, small_values(inputs.items()), *rest)))
        if (room := room - len(packed)) < 0:
            break
    return pack((found.time, calls, found.total))


def decode_open_calls(data: bytes) -> OpenCalls:
    time, packed, total = unpack(data)
    return OpenCalls(time, [OpenCall(node, tuple(trail), *rest) for node, trail, *rest in map(unpack, packed)], total)
