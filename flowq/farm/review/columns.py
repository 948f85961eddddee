"""A block of assets as one column for each field."""

import hashlib
import zlib
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple, TypeVar

from flowq.farm.review.values import Value, value_of
from flowq.output.layouts import Layouts, path_of
from flowq.protocol.assets import AssetRecord
from flowq.protocol.values import pack, unpack
from flowq.store.image_index import StoredAsset

T = TypeVar("T")

OWN = "\0"
"""Starts the names of the columns that are no field."""
TRAIL, PICTURE, CELLS, KEPT_FROM = (f"{OWN}{name}" for name in ("trail", "picture", "cells", "kept from"))
FILE = "file"

_OF_RECORD = ("node", "worker", "chunk", "result", "width", "height")
_UNLESS_IN_METADATA = ("seconds", "format", "position")
ABOUT_FILE = frozenset({FILE, *_OF_RECORD, *_UNLESS_IN_METADATA}) - {"width", "height"}

_ANY_LAYOUT: Layouts = ("captions",)
"""Under a layout, a file's path tells a contact sheet from an image."""

MOST_FIELDS = 1000
_DEEPEST = 4
_HASHABLE = frozenset({str, int, float, type(None)})
"""Without bool, since True is 1 to a dict."""
_NOTHING: Mapping[Any, Any] = {}


class Column(NamedTuple):
    """One field of consecutive assets. Each distinct value is kept, and tested, once."""

    values: Sequence[Value]
    codes: Sequence[int]
    """For each asset, the place of its value."""

    @classmethod
    def of(cls, cells: Sequence[Any]) -> "Column":
        places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
        return cls(list(places), array("H", map(places.__getitem__, cells)))

    @classmethod
    def empty(cls, length: int) -> "Column":
        return cls([None], bytes(length))

    @classmethod
    def decode(cls, data: bytes) -> "Column":
        values, codes = unpack(zlib.decompress(data))
        return cls(values, array("H", codes))

    def encode(self) -> bytes:
        return zlib.compress(pack([self.values, list(self.codes)]), 1)

    def spread(self, each: Sequence[T]) -> Iterable[T]:
        """From something for each distinct value, the same for each asset."""
        return [each[0]] * len(self.codes) if len(each) == 1 else map(each.__getitem__, self.codes)

    def mapped(self, change: Callable[[Any], Value]) -> "Column":
        return Column(list(map(change, self.values)), self.codes)

    @property
    def size(self) -> int:
        """In memory, about."""
        sample = self.values[:: len(self.values) // 16 + 1]
        length = sum(len(value) for value in sample if isinstance(value, str)) // max(len(sample), 1)
        return 2 * len(self.codes) + (60 + length) * len(self.values)


def _column(cells: Sequence[Any]) -> Column:
    if _HASHABLE.issuperset(map(type, cells)):
        return Column.of(cells).mapped(value_of)
    return Column.of(list(map(value_of, cells)))


def _fields(objects: Sequence[Mapping[Any, Any]], prefix: str = "", depth: int = 1) -> Iterator[tuple[str, Column]]:
    """The entries of an inner object are fields too, such as `columns.meta.tag`."""
    for name in dict.fromkeys(chain.from_iterable(objects)):
        cells = [each.get(name) for each in objects]
        if depth < _DEEPEST and dict in set(map(type, cells)):
            inner = [cell if type(cell) is dict else _NOTHING for cell in cells]
            yield from _fields(inner, f"{prefix}{name}.", depth + 1)
            cells = [None if type(cell) is dict else cell for cell in cells]
            if cells.count(None) == len(cells):
                continue
        yield f"{prefix}{name}", _column(cells)


def _picture(record: AssetRecord) -> bytes:
    """The same for an image that is saved again, and not for one that is drawn again with another seed."""
    what = record["node"], record["position"], record["sha256"], record["metadata"].get("seed")
    return hashlib.blake2b(pack(what), digest_size=8).digest()


def columns_of(assets: Sequence[StoredAsset]) -> dict[str, Column]:
    """The fields have the names and values of the manifest's."""
    records = [unpack(asset.record) for asset in assets]
    metadata = [record["metadata"] for record in records]
    columns = {name: column for name, column in islice(_fields(metadata), MOST_FIELDS) if not name.startswith(OWN)}
    for name in (*_OF_RECORD, *_UNLESS_IN_METADATA):
        cells = [record.get(name) for record in records]
        if name in columns:
            pairs = zip(records, metadata, strict=True)
            ranked = pairs if name in _OF_RECORD else ((own, record) for record, own in pairs)
            cells = [first[name] if name in first else second.get(name) for first, second in ranked]
        if cells.count(None) < len(cells):
            columns[name] = _column(cells)
    return columns | {
        FILE: Column.of([path_of(record, _ANY_LAYOUT) for record in records]),
        TRAIL: Column.of([asset.trail for asset in assets]),
        PICTURE: Column.of(list(map(_picture, records))),
        CELLS: Column.of([zlib.crc32(pack(own.get("columns"))) for own in metadata]),
        KEPT_FROM: Column.of([record.get("kept_from") for record in records]),
    }
