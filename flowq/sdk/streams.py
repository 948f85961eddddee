"""What a stream node reads from and writes to. The kernel implements both."""

from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from flowq.protocol.values import Key, Trail


@dataclass(frozen=True, slots=True)
class Envelope:
    """One item of a stream input, with its key."""

    value: Any
    key: Key
    chunk: int | None = None
    """The chunk's position, if the stream carries chunks."""
    status: Literal["value", "dropped", "failed"] = "value"
    """Only `envelopes(handle, gaps=True)` gives dropped and failed items. Their `value` is None."""


def trail_of(envelope: Envelope) -> Trail:
    return envelope.key if envelope.chunk is None else (*envelope.key, envelope.chunk)


class Inputs(Protocol):
    """A stream node's first argument: one parent's items, in the order of their keys. Each item can be read once."""

    def stream(self, handle: str) -> AsyncIterator[Any]:
        """Yield the values on one input."""

    def envelopes(self, handle: str, *, gaps: bool = False) -> AsyncIterator[Envelope]:
        """Yield the items on one input, with their keys.

        With `gaps`, dropped and failed items are included, and a failed one does not fail the node's aggregates.
        """

    def any(self) -> AsyncIterator[tuple[str, Any]]:
        """Yield `(handle, value)` from all streams, by key and then in the order in which the streams were declared."""


class Outputs(Protocol):
    """A stream node's second argument, through which it gives its results."""

    async def emit(self, handle: str, value: Any) -> None:
        """Set an aggregate or single output, or add to a chunk or ungrouped iteration output."""

    async def emit_group(self, group: str, values: Mapping[str, Any]) -> None:
        """Make one item of an iteration group. Handles that are left out are dropped for that item."""

    async def forward(self, handle: str, envelope: Envelope, value: Any = ...) -> None:
        """Pass an item on under its own key, with its own value unless another is given."""

    async def drop(self, handle: str, envelope: Envelope) -> None:
        """Drop an item.

        An item that is neither forwarded nor dropped is dropped only when the node returns, and holds up later nodes
        until then.
        """

    async def fail(self, handle: str, envelope: Envelope, error: str | Exception) -> None:
        """Fail one item and go on with the others."""


class BuiltinOutputs(Outputs, Protocol):
    """What the kernel offers flowq's own stream nodes, beyond the public `Outputs`."""

    @property
    def has_missed_items(self) -> bool:
        """Whether something has failed for which the node got no gap, such as a generator that stopped short."""

    async def emit_from(self, handle: str, value: Any, items: Sequence[tuple[str, Trail]]) -> None:
        """As `emit` on an iteration output. `items` tells the call graph the input and trail of each item in it."""

    async def forward_scored(self, handle: str, envelope: Envelope, score: float) -> None:
        """As `forward`, and the item's images get the score in their manifest lines."""

    async def abort(self, handle: str, envelope: Envelope) -> None:
        """Give up an item that depends on one whose failure is already recorded."""
