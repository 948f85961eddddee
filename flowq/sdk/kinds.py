"""The five kinds of output. A kind says under which keys an output's values travel."""

from dataclasses import dataclass
from typing import Any

from flowq.protocol.descriptors import EXECUTION, Collapse, OutputKind


@dataclass(frozen=True, slots=True)
class Output:
    kind: OutputKind
    source: str = EXECUTION
    group: str | None = None
    collapse: Collapse | None = None
    type: Any = None


def single(*, type: Any = None) -> Output:
    """At most one value per invocation, under the invocation's key. Leaving it out drops the key."""
    return Output("single", type=type)


def iteration(group: str | None = None, *, type: Any = None) -> Output:
    """A new item per frame, one level below the invocation.

    Outputs of one group share their item's token. flowq fills a grouped output named "index" with that token.
    """
    return Output("iteration", group=group, type=type)


def chunk(*, type: Any = None) -> Output:
    """Ordered pieces of one item, all under the invocation's key."""
    return Output("chunk", type=type)


def forward(source: str, *, type: Any = None) -> Output:
    """An item of the input `source`, passed on under its own key or dropped."""
    return Output("forward", source, type=type)


def aggregate(source: str, *, collapse: Collapse = "innermost", type: Any = None) -> Output:
    """One value for all of a parent's items on the stream input `source`, or for all of a key's chunks."""
    return Output("aggregate", source, collapse=collapse, type=type)
