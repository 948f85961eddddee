"""Nodes that build and read lists. A list's length is checked before any of it is allocated."""

import itertools
from collections.abc import Iterator
from typing import Any

from flowq.nodes.arguments import MAX_ELEMENTS, NO_ITEMS, Items, as_list, whole
from flowq.protocol.errors import PermanentError
from flowq.protocol.values import Values
from flowq.sdk.decorators import builtin

_MAX_LENGTH = 10_000
# NodeTool's ListRange has no limit, so its workflows need a generous one.
_MAX_LIST_RANGE = 1_000_000
_MAX_CHARACTERS = 1_000_000_000


def _require_fit(length: int, max_output_length: int) -> None:
    if length > MAX_ELEMENTS:
        raise PermanentError(
            f"The list would hold more than the limit of {MAX_ELEMENTS:,} elements. "
            "Make items instead, with nodetool.list.GenerateSequence or nodetool.control.RepeatCount."
        )
    if length > max_output_length:
        raise PermanentError(
            f"The list would hold {length:,} elements, and max_output_length is {max_output_length:,}. "
            "Raise max_output_length, or ask for fewer."
        )


def _range(start: int, stop: int, step: int) -> range:
    if step == 0:
        raise PermanentError('"step" is 0, so the range would never end. Use a positive or a negative step.')
    return range(start, stop, step)


def _length(start: int, stop: int, step: int) -> int:
    """As `len(range(...))`, which overflows on the very ranges that must be refused."""
    return max(-((start - stop) // step), 0) if step else 0


@builtin("nodetool.list.ListRange", plain=True)
def list_range(start: int = 0, stop: int = 0, step: int = 1, max_output_length: int = _MAX_LIST_RANGE) -> list[int]:
    """List the integers from `start` up to, but not including, `stop`."""
    _require_fit(_length(start, stop, step), max_output_length)
    return list(_range(start, stop, step))


@builtin("nodetool.list.Range", plain=True)
def range_or_count(
    start: int = 0, stop: int = -1, count: int = 10, step: int = 1, max_output_length: int = _MAX_LENGTH
) -> list[int]:
    """List the integers from `start` up to `stop`, or the first `count` from 0 when `stop` is -1."""
    if stop == -1:
        return list_range(0, count, 1, max_output_length)
    return list_range(start, stop, step, max_output_length)


def _sequence_size(inputs: Values) -> int:
    return _length(whole(inputs.get("start", 0)), whole(inputs.get("stop", 0)), whole(inputs.get("step", 1)))


@builtin("nodetool.list.GenerateSequence", plain=True, size=_sequence_size)
def generate_sequence(start: int = 0, stop: int = 0, step: int = 1) -> Iterator[int]:
    """Make an item of each integer from `start` up to, but not including, `stop`."""
    yield from _range(start, stop, step)


def _require_content_fits(elements: list[Any], times: int) -> None:
    """Repeats share their memory, but each is written out whenever the list is measured, hashed or sent."""
    level, count, characters = elements, len(elements), 0
    while level:
        characters += sum(len(each) for each in level if isinstance(each, str | bytes))
        nested = [each for each in level if isinstance(each, list | dict)]
        count += sum(map(len, nested))
        _require_fit(count * times, MAX_ELEMENTS)
        level = [part for each in nested for part in ([*each, *each.values()] if isinstance(each, dict) else each)]
    if characters * times > _MAX_CHARACTERS:
        raise PermanentError(
            f"The list would hold more than the limit of {_MAX_CHARACTERS:,} characters. "
            "Make items instead, with nodetool.control.RepeatCount."
        )


def _repeats(elements: list[Any], times: int, max_output_length: int) -> int:
    """An empty list fits however often it is repeated, so its `times` must not be acted on."""
    times = max(times, 0) if elements else 0
    _require_fit(len(elements) * times, max_output_length)
    if times > 1:
        _require_content_fits(elements, times)
    return times


@builtin("nodetool.list.Tile", plain=True)
def tile(input_list: Items = NO_ITEMS, times: int = 1, max_output_length: int = _MAX_LENGTH) -> list[Any]:
    """Repeat a whole list: a, b, a, b."""
    elements = as_list(input_list)
    return elements * _repeats(elements, times, max_output_length)


@builtin("nodetool.list.RepeatEach", plain=True)
def repeat_each(input_list: Items = NO_ITEMS, times: int = 1, max_output_length: int = _MAX_LENGTH) -> list[Any]:
    """Repeat each element of a list: a, a, b, b."""
    elements = as_list(input_list)
    repeats = range(_repeats(elements, times, max_output_length))
    return [element for element in elements for _ in repeats]


@builtin("nodetool.list.RepeatValue", plain=True)
def repeat_value(value: Any = None, times: int = 1, max_output_length: int = _MAX_LENGTH) -> list[Any]:
    """List one value several times."""
    return tile([value], times, max_output_length)


@builtin("nodetool.list.GetElement", plain=True)
def get_element(values: Items = NO_ITEMS, index: int = 0) -> Any:
    """Give one element of a list. A negative index counts from the end."""
    elements = as_list(values)
    if not elements:
        raise PermanentError(f'"values" is empty, so it has no element {index}. Filter out empty lists first.')
    if not -len(elements) <= index < len(elements):
        raise PermanentError(
            f'"index" is {index}, which is outside the list. Use one from {-len(elements)} to {len(elements) - 1}.'
        )
    return elements[index]


@builtin("nodetool.list.Length", plain=True)
def length(values: Items = NO_ITEMS) -> int:
    """Count the elements of a list."""
    return len(as_list(values))


def _leaves(elements: list[Any], depth: int) -> Iterator[Any]:
    for element in elements:
        if depth and isinstance(element, list):
            yield from _leaves(element, depth - 1)
        else:
            yield element


@builtin("nodetool.list.Flatten", plain=True)
def flatten(values: Items = NO_ITEMS, max_depth: int = -1) -> list[Any]:
    """Replace the lists in a list by their elements, `max_depth` levels down, or all the way if that is -1."""
    flat = list(itertools.islice(_leaves(as_list(values), max_depth), MAX_ELEMENTS + 1))
    _require_fit(len(flat), MAX_ELEMENTS)
    return flat
