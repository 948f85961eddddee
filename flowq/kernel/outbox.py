"""What the kernel leaves for its caller. It is all plain data, so the caller may be in another process."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from flowq.kernel.ancestry import Ancestor
from flowq.protocol.events import NodeNotice
from flowq.protocol.values import Frame, Trail


class Ready(NamedTuple):
    """An invocation for a slot to run, or for a client to push into."""

    node: str
    trail: Trail
    inputs: Frame
    ancestors: Sequence[Ancestor] = ()
    """Of the images that it will give, if its node saves them."""


class FramesWanted(NamedTuple):
    """A generator's committed frames that were not kept, and whose turn has come."""

    node: str
    trail: Trail
    start: int
    stop: int


class Result(NamedTuple):
    """A value that has reached an Output node, or has left a node that feeds nothing."""

    node: str
    trail: Trail
    handle: str
    value: Any


class Failure(NamedTuple):
    """An item that failed in a node that the kernel runs."""

    node: str
    trail: Trail
    inputs: Frame
    error: str
    handle: str = ""
    """Where a node fails items one by one, the output on which it did."""
    traceback: str = ""
    """Only from a user's node."""


class Pairing(NamedTuple):
    """What a Cross joined, or a stream node put into an item, for the call graph.

    Under a Cross's parent: its held sides' trails. Under a pair: the left trail from there on. Under a stream node's
    item: what it read for that, by the name of its series. Under a Loop's key: its last pass.
    """

    node: str
    trail: Trail
    sides: dict[str, Any]


class NodeEnded(NamedTuple):
    """The node has ended every key."""

    node: str
    done: int
    failed: int
    dropped: int
    aborted: int
    values: dict[str, int]
    """How many each output has sent."""
    result: Frame | None = None
    """Each output's value at its highest key, if that is small. Inputs and constants have none."""


@dataclass(slots=True)
class Outbox:
    """All that an evaluation has produced since its caller last took this."""

    ready: list[Ready] = field(default_factory=list)
    wanted: list[FramesWanted] = field(default_factory=list)
    results: list[Result] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    pairings: list[Pairing] = field(default_factory=list)
    notices: list[NodeNotice] = field(default_factory=list)
    started: list[str] = field(default_factory=list)
    """The nodes that have had their first invocation."""
    ended: list[NodeEnded] = field(default_factory=list)
