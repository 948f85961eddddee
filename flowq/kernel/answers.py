"""What the kernel is told about an invocation that runs elsewhere.

Each says something that is committed. They may be repeated, late or out of order: the first ending counts.
"""

from typing import NamedTuple, TypeAlias

from flowq.protocol.values import Frame, Trail


class Returned(NamedTuple):
    """A plain function's one frame."""

    node: str
    trail: Trail
    frame: Frame


class Yielded(NamedTuple):
    """A generator has made its frames up to this one. Without `frame`, the kernel asks for it in its turn."""

    node: str
    trail: Trail
    position: int
    frame: Frame | None = None


class Finished(NamedTuple):
    """A generator has ended with that many frames, or any invocation has failed for good."""

    node: str
    trail: Trail
    frames: int
    failed: bool = False


class Supplied(NamedTuple):
    """The frames that a `FramesWanted` asked for."""

    node: str
    trail: Trail
    start: int
    frames: list[Frame]


Answer: TypeAlias = Returned | Yielded | Finished | Supplied
