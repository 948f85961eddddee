"""Iteration sources and branches: the buffered `nodetool.control` nodes. Values only pass through them."""

from collections.abc import Iterator
from typing import Any

from flowq.nodes.arguments import NO_ITEMS, Items, as_list, whole
from flowq.nodes.equality import canonical
from flowq.protocol.values import Frame, Values
from flowq.sdk.decorators import builtin
from flowq.sdk.kinds import forward, iteration, single

_ITEMS = {"output": iteration("items"), "index": iteration("items")}


def _limited(length: int, limit: int) -> int:
    return length if limit < 0 else min(length, limit)


def _for_each_size(inputs: Values) -> int:
    return _limited(len(as_list(inputs.get("input_list", NO_ITEMS))), whole(inputs.get("limit", -1)))


def _collection_size(inputs: Values) -> int:
    return len(as_list(inputs.get("items", NO_ITEMS)))


def _repeat_size(inputs: Values) -> int:
    return max(whole(inputs.get("count", 1)), 0)


@builtin("nodetool.control.ForEach", outputs=_ITEMS, plain=True, size=_for_each_size)
def for_each(input_list: Items = NO_ITEMS, limit: int = -1) -> Iterator[Frame]:
    """Make an item of each element of a list, or of its first `limit` elements.

    Anything but a list counts as one element.
    """
    elements = as_list(input_list)
    for position in range(_limited(len(elements), limit)):
        yield {"output": elements[position]}


@builtin("nodetool.control.Collection", outputs=_ITEMS, plain=True, size=_collection_size)
def collection(items: Items = NO_ITEMS) -> Iterator[Frame]:
    """Make an item of each element of `items`."""
    yield from for_each(items)


@builtin("nodetool.control.RepeatCount", outputs=_ITEMS, plain=True, size=_repeat_size)
def repeat_count(count: int = 1) -> Iterator[dict[str, int]]:
    """Make `count` items that hold 0, 1, 2 and so on."""
    for number in range(count):
        yield {"output": number}


@builtin("nodetool.control.RepeatValue", outputs=_ITEMS, plain=True, size=_repeat_size)
def repeat_value(value: Any = None, count: int = 1) -> Iterator[Frame]:
    """Make `count` items that hold the same value."""
    for _ in range(count):
        yield {"output": value}


@builtin("nodetool.control.If", outputs={"if_true": forward("value"), "if_false": forward("value")}, plain=True)
def branch(condition: bool = False, value: Any = NO_ITEMS) -> Frame:
    """Send `value` to `if_true` or `if_false`, and drop it on the other output."""
    return {"if_true" if condition else "if_false": value}


@builtin(
    "nodetool.control.Switch",
    outputs={"matched": forward("input"), "default": forward("input"), "index": single(type=int)},
    plain=True,
)
def switch(value: Any = "", cases: Items = NO_ITEMS, input: Any = None) -> Frame:
    """Send `input` to `matched` when `value` equals one of the cases, and otherwise to `default`.

    `index` is the position of the first equal case, or -1.
    """
    wanted = canonical(value)
    for position, case in enumerate(as_list(cases)):
        if canonical(case) == wanted:
            return {"matched": input, "index": position}
    return {"default": input, "index": -1}


@builtin(
    "nodetool.control.TryCatch",
    outputs={"output": forward("value"), "error": single(type=str), "has_error": single(type=bool)},
    optional=["value"],
    plain=True,
)
def try_catch(value: Any = None, fallback: Any = None) -> Frame:
    """Use `fallback` for a value that is null or was dropped. A failed item stays failed."""
    if value is None:
        return {"output": fallback, "error": "The value is null or was dropped.", "has_error": True}
    return {"output": value, "error": "", "has_error": False}


@builtin("nodetool.control.Reroute", outputs={"output": forward("input_value")}, plain=True)
def reroute(input_value: Any = NO_ITEMS) -> Frame:
    """Pass a value on. Editors use it to bend an edge."""
    return {"output": input_value}


@builtin("nodetool.workflows.base_node.Preview", outputs={"output": forward("value")}, plain=True)
def preview(value: Any = None, name: str = "") -> Frame:
    """Pass a value on. With no outgoing edge it is a result, under its `name`."""
    return {"output": value}
