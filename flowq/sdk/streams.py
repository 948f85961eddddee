"""What a stream node reads from and writes to. The kernel implements both."""

from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from flowq.protocol.values import Key, Trail


@dataclass(frozen=True, slots=True)
class Envelope:
    """One item of a stream input, with its lineage."""

    value: Any
    key: Key
    chunk: int | None = None
    status: Literal["value", "dropped", "failed"] = "value"


class Inputs(Protocol):
    """One parent's items, in token order whenever they finished. Each item can be read once."""

    def stream(self, handle: str) -> AsyncIterator[Any]:
        """The values on one input."""

    def envelopes(self, handle: str, *, gaps: bool = False) -> AsyncIterator[Envelope]:
        """The values with their keys.

        With `gaps`, dropped and failed items are included, and a failed one no longer fails the node's aggregates.
        """

    def any(self) -> AsyncIterator[tuple[str, Any]]:
        """(handle, value) from all stream inputs, by token and then in the order that the inputs were declared."""


class Outputs(Protocol):
    async def emit(self, handle: str, value: Any) -> None:
        """Set an aggregate or single output, or add to a chunk or ungrouped iteration output."""

    async def emit_group(self, group: str, values: Mapping[str, Any]) -> None:
        """Make one item of an iteration group. Handles that are left out are dropped for that item."""

    async def forward(self, handle: str, envelope: Envelope, value: Any = ...) -> None:
        """Pass an item on under its own key, with its own value unless another is given."""

    async def drop(self, handle: str, envelope: Envelope) -> None:
        """Drop an item now. Whatever is neither forwarded nor dropped is dropped when the node returns."""

    async def fail(self, handle: str, envelope: Envelope, error: str | Exception) -> None:
        """Fail one item and go on with the others."""


class TellingOutputs(Outputs, Protocol):
    """For a built-in node that sorts its items, where the call graph could only guess which went into which."""

    async def emit_from(self, handle: str, value: Any, items: Sequence[tuple[str, Trail]]) -> None:
        """As `emit` on an iteration output. `items` has the input and the trail of each that the value is made of."""
