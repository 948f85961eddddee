"""How others watch an evaluation: the call graph, and the limit on a node that never returns."""

from collections.abc import Mapping, Sequence
from typing import Any

from flowq.graph.plan import Step
from flowq.kernel.item_sources import Read
from flowq.protocol.values import Frame, Trail


class Observer:
    """Override what you need. An observer changes nothing that it is given."""

    def entering(self, step: Step) -> None:
        """The node's own code is about to run, or to go on after a `yield` or an `await`."""

    def fired(self, step: Step, trail: Trail, values: list[Any]) -> None:
        """The node has what it needs for this trail: a value for each link, or ABSENT."""

    def read(self, step: Step, parent: Trail, handle: str, trail: Trail, value: Any) -> None:
        """A stream node has taken an item from an input."""

    def emitted(self, step: Step, series: str, trail: Trail, frame: Frame, reads: Sequence[Read] | None) -> None:
        """A stream node has made an item, and may have told of which."""

    def returned(self, step: Step, parent: Trail) -> None:
        """A stream node is done with this parent."""

    def released(self, step: Step, trail: Trail, counts: Mapping[str, int]) -> None:
        """All of an invocation's frames have gone out. `counts` is the next token of each series."""
