"""Sets of assets, as one byte at the place of each number: 1 for those in the set. No asset has the number 0."""

import re
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from flowq.farm.review.columns import Column

Mask: TypeAlias = bytes

_STRETCH = re.compile(b"\x01+")
_INVERTED = bytes([1]) + bytes(255)


def of_numbers(numbers: Iterable[int], count: int) -> Mask:
    mask = bytearray(count + 1)
    for number in numbers:
        if 0 < number <= count:
            mask[number] = 1
    return bytes(mask)


def of_ranges(ranges: Iterable[range], count: int) -> Mask:
    mask, done = bytearray(count + 1), 1
    for each in sorted(ranges, key=lambda each: each.start):
        if (start := max(each.start, done)) < (stop := min(each.stop, count + 1)):
            mask[start:stop], done = b"\x01" * (stop - start), stop
    return bytes(mask)


def passing(columns: Iterable[Column], test: Callable[[Any], bool]) -> Mask:
    parts = [b"\0"]
    for column in columns:
        hits = bytes(map(test, column.values))
        parts.append(bytes(column.spread(hits)) if 1 in hits else bytes(len(column.codes)))
    return b"".join(parts)


def both(first: Mask, second: Mask) -> Mask:
    return (int.from_bytes(first) & int.from_bytes(second)).to_bytes(len(first))


def either(first: Mask, second: Mask) -> Mask:
    return (int.from_bytes(first) | int.from_bytes(second)).to_bytes(len(first))


def without(first: Mask, second: Mask) -> Mask:
    return both(first, second.translate(_INVERTED))


def bounds(mask: Mask) -> list[int]:
    """Where each stretch of numbers starts and stops, in turn."""
    return [bound for stretch in _STRETCH.finditer(mask) for bound in stretch.span()]
