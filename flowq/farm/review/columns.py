"""A block of assets as one column for each field."""

import hashlib
import sys
import zlib
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import chain, count, islice, repeat
from typing import Any, NamedTuple, TypeVar

from flowq.farm.review.values import Value, searchable, value_of
from flowq.output.layouts import Layouts, path_of
from flowq.protocol.assets import AssetRecord
from flowq.protocol.values import pack, unpack
from flowq.store.image_index import StoredAsset

T = TypeVar("T")

OWN = "\0"
"""Starts the names of the columns that are no field."""
TRAIL, PICTURE, CELLS, KEPT_FROM, RUN = (OWN + name for name in ("trail", "picture", "cells", "kept from", "run"))
FILE, PROMPT = "file", "prompt"
SEARCHED = OWN + PROMPT
"""The prompt as a search compares it. Folding any text but ASCII takes far longer than searching it."""

_OF_RECORD = ("node", "worker", "chunk", "result", "width", "height")
_UNLESS_IN_METADATA = ("seconds", "format", "position")
ABOUT_FILE = frozenset({FILE, *_OF_RECORD, *_UNLESS_IN_METADATA}) - {"width", "height"}

_ANY_LAYOUT: Layouts = ("captions",)
"""Under a layout, a file's path tells a contact sheet from an image."""

MOST_FIELDS = 1000
_DEEPEST = 4
_HASHABLE = frozenset({str, int, float, type(None)})
"""Without bool, since True is 1 to a dict."""
_NOTHING: dict[Any, Any] = {}


class Column(NamedTuple):
    """One field of consecutive assets. Each distinct value is kept, and tested, once."""

    values: Sequence[Value]
    codes: Sequence[int]
    """For each asset, the place of its value."""

    @classmethod
    def of(cls, cells: Sequence[Any]) -> "Column":
        if cells.count(cells[0]) == len(cells):
            return cls(cells[:1], bytes(len(cells)))
        if len(distinct := dict.fromkeys(cells)) == len(cells):
            return cls.plain(cells)
        places = dict(zip(distinct, count()))
        return cls(list(places), array("H", map(places.__getitem__, cells)))

    @classmethod
    def plain(cls, cells: Sequence[Value]) -> "Column":
        return cls(cells, range(len(cells)))

    @classmethod
    def empty(cls, length: int) -> "Column":
        return cls([None], bytes(length))

    @classmethod
    def decode(cls, data: bytes) -> "Column":
        values, codes = unpack(zlib.decompress(data))
        return cls.plain(values) if codes is None else cls(values, array("H", codes))

    def encode(self) -> bytes:
        return zlib.compress(pack([self.values, None if self._is_plain else list(self.codes)]), 1)

    @property
    def _is_plain(self) -> bool:
        return isinstance(self.codes, range)

    def spread(self, each: Sequence[T]) -> Iterable[T]:
        """From something for each distinct value, the same for each asset."""
        if self._is_plain:
            return each
        return [each[0]] * len(self.codes) if len(each) == 1 else map(each.__getitem__, self.codes)

    def mapped(self, change: Callable[[Any], Value]) -> "Column":
        return Column(list(map(change, self.values)), self.codes)

    @property
    def size(self) -> int:
        """In memory, about."""
        sample = self.values[:: len(self.values) // 16 + 1]
        each = sum(map(sys.getsizeof, sample)) // max(len(sample), 1)
        return 2 * len(self.codes) + (16 + each) * len(self.values)


def unpack_all(packed: Collection[bytes]) -> list[Any]:
    """In one call, as the items of a msgpack array."""
    values: list[Any] = unpack(b"".join([b"\xdd", len(packed).to_bytes(4), *packed]))
    return values


def _column(cells: Sequence[Any], types: set[type]) -> Column:
    if not _HASHABLE.issuperset(types):
        return Column.of(list(map(value_of, cells)))
    column = Column.of(cells)
    return column if types == {str} and "" not in column.values else column.mapped(value_of)


def _cells(objects: Iterable[dict[Any, Any]], name: object) -> list[Any]:
    return list(map(dict.get, objects, repeat(name)))


def _fields(objects: Sequence[dict[Any, Any]], prefix: str = "", depth: int = 1) -> Iterator[tuple[str, Column]]:
    """The entries of an inner object are fields too, such as `columns.meta.tag`."""
    for name in dict.fromkeys(chain.from_iterable(objects)):
        types = set(map(type, cells := _cells(objects, name)))
        if depth < _DEEPEST and dict in types:
            inner = [cell if type(cell) is dict else _NOTHING for cell in cells]
            yield from _fields(inner, f"{prefix}{name}.", depth + 1)
            if types <= {dict, type(None)}:
                continue
            cells = [None if type(cell) is dict else cell for cell in cells]
        yield f"{prefix}{name}", _column(cells, types)


def picture_of(record: AssetRecord) -> bytes:
    """The same for an image that is saved again, and not for one that is drawn again with another seed."""
    what = record["node"], record["position"], record["sha256"], record["metadata"].get("seed")
    return hashlib.blake2b(pack(what), digest_size=8).digest()


def columns_of(assets: Sequence[StoredAsset]) -> dict[str, Column]:
    """The fields have the names and values of the manifest's."""
    records = unpack_all([asset.record for asset in assets])
    metadata = [record["metadata"] for record in records]
    columns = {name: column for name, column in islice(_fields(metadata), MOST_FIELDS) if not name.startswith(OWN)}
    for name in (*_OF_RECORD, *_UNLESS_IN_METADATA):
        cells = _cells(records, name)
        if name in columns and (name in _UNLESS_IN_METADATA or None in cells):
            pairs = zip(records, metadata, strict=True)
            ranked = pairs if name in _OF_RECORD else ((own, record) for record, own in pairs)
            cells = [first[name] if name in first else second.get(name) for first, second in ranked]
        if cells.count(None) < len(cells):
            columns[name] = _column(cells, set(map(type, cells)))
    if PROMPT in columns:
        columns[SEARCHED] = columns[PROMPT].mapped(searchable)
    return columns | {
        FILE: Column.of([path_of(record, _ANY_LAYOUT) for record in records]),
        TRAIL: Column.of([asset.trail for asset in assets]),
        PICTURE: Column.of(list(map(picture_of, records))),
        CELLS: Column.of([zlib.crc32(pack(own.get("columns"))) for own in metadata]),
        RUN: Column.of([record.get("run", 1) for record in records]),
        KEPT_FROM: Column.of(_cells(records, "kept_from")),
    }
