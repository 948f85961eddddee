"""The five kinds of output. A kind says under which keys an output's values travel."""

from dataclasses import dataclass
from typing import Any

from flowq.protocol.descriptors import EXECUTION, Collapse, OutputKind


@dataclass(frozen=True, slots=True)
class Output:
    """One output of a node, as the functions below declare it."""

    kind: OutputKind
    source: str = EXECUTION
    group: str | None = None
    collapse: Collapse | None = None
    type: Any = None


def single(*, type: Any = None) -> Output:
    """Declare an output with at most one value for each call, which is sent when the call ends.

    If no frame holds it, the item is dropped on this output. For this and the other kinds, `type` is the type of the
    values. Without it, the type comes from a frame that is annotated as a `TypedDict` or as `dict[str, T]`.
    """
    return Output("single", type=type)


def iteration(group: str | None = None, *, type: Any = None) -> Output:
    """Declare an output that makes a new item, one level below the node's own, from each frame that holds it.

    Outputs of one `group` share their items' keys, and one that a frame leaves out is dropped for that item. flowq
    fills a grouped output named `index` with the item's position.
    """
    return Output("iteration", group=group, type=type)


def chunk(*, type: Any = None) -> Output:
    """Declare an output that carries ordered pieces of one item, all under that item's key."""
    return Output("chunk", type=type)


def forward(source: str, *, type: Any = None) -> Output:
    """Declare an output on which a stream node passes on items of the input `source`, under their own keys.

    In any other node it is a `single` output, and `source` may have only one edge.
    """
    return Output("forward", source, type=type)


def aggregate(source: str, *, collapse: Collapse = "innermost", type: Any = None) -> Output:
    """Declare an output on which a stream node gives one value for all of a parent's items on the input `source`.

    With `collapse="chunks"`, it gives one value for all of an item's chunks.
    """
    return Output("aggregate", source, collapse=collapse, type=type)
