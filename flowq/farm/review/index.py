"""A job's columns, read from SQL, or made from its assets and stored there for the next reader."""

import hashlib
import logging
from array import array
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

from flowq.farm.queries import QueryRunner
from flowq.farm.review.cache import Cache, lazy
from flowq.farm.review.columns import OWN, PROMPT, SEARCHED, TRAIL, Column, columns_of
from flowq.farm.review.values import Value, searchable
from flowq.protocol.errors import NotFound
from flowq.protocol.values import pack, unpack
from flowq.store import image_index
from flowq.store.database import Database, Unavailable, reason
from flowq.store.image_index import JobState, StoredAsset

log = logging.getLogger(__name__)

BLOCK = 1024
"""Assets. Those after the last full block are read as they are, so a small job has no stored index at all."""
_EDITION = 2
"""Raise it when the columns or `BLOCK` change. Jobs are then indexed anew."""
_DERIVED_BLOCK = 32 * BLOCK
_BYTES_PER_COMMIT = 500_000

_Names = tuple[str, ...]


def _key(name: str | None) -> bytes:
    """A name may be too long for a database's key. None stands for the list of a block's names."""
    return hashlib.blake2b(pack([_EDITION, name]), digest_size=8).digest()


def is_constant(columns: Sequence[Column]) -> bool:
    """As most settings are, which then need no pass over the assets."""
    filled = [column for column in columns if column.codes]
    return all(len(column.values) == 1 and column.values == filled[0].values for column in filled)


def size_of(columns: Sequence[Column]) -> int:
    return sum(column.size for column in columns)


class ImageIndex:
    """The columns of all the assets that a job had at one moment, retired or not."""

    def __init__(self, ask: QueryRunner, database: Database, cache: Cache, job: JobState) -> None:
        self._ask, self._database, self._cache, self._job = ask, database, cache, job
        self._blocks = job.assets // BLOCK
        self._few: dict[tuple[int, ...], dict[str, Column]] = {}

    def stored_assets(self, numbers: Sequence[int]) -> list[StoredAsset]:
        found = self._ask(image_index.assets, self._job.serial, numbers) if numbers else {}
        try:
            return [found[number] for number in numbers]
        except KeyError:
            raise NotFound(f'The job "{self._job.id}" has just been pruned. `flowq jobs` lists the others.') from None

    def _build(self, block: int) -> dict[str, Column]:
        last = min((block + 1) * BLOCK, self._job.assets)
        return columns_of(self.stored_assets(range(block * BLOCK + 1, last + 1)))

    def _store(self, rows: list[tuple[bytes, int, bytes]]) -> None:
        """A database that is full or read-only can still be searched, if slowly."""
        try:
            image_index.add(self._database, self._job.serial, rows)
        except Unavailable as error:
            log.warning("The index of %s cannot be stored: %s.", self._job.id, reason(error))

    def _catch_up(self, first: int) -> Iterator[_Names]:
        """The names in each full block from that one. A commit is short, and far shorter than the work between two."""
        stored = self._ask(image_index.read, self._job.serial, _key(None), first) if first < self._blocks else {}
        rows: list[tuple[bytes, int, bytes]] = []
        for block in range(first, self._blocks):
            if block in stored:
                yield tuple(unpack(stored[block]))
                continue
            columns = self._build(block)
            rows += [(_key(name), block, column.encode()) for name, column in columns.items()]
            rows.append((_key(None), block, pack(list(columns))))
            if sum(len(data) for _, _, data in rows) > _BYTES_PER_COMMIT:
                self._store(rows)
                rows = []
                stored = self._ask(image_index.read, self._job.serial, _key(None), block)  # Another may be ahead.
            yield tuple(columns)
        if rows:
            self._store(rows)

    @lazy
    def contents(self) -> Sequence[_Names]:
        """The names in each full block, all of which are indexed by asking for this."""

        def extend(known: list[_Names] | None) -> list[_Names]:
            shared: dict[_Names, _Names] = {}
            return [*(known or ()), *(shared.setdefault(names, names) for names in self._catch_up(len(known or ())))]

        name = "contents", self._job.serial
        return self._cache.get(name, self._blocks, extend, lambda blocks: 100 * len(blocks))[: self._blocks]

    @lazy
    def _tail(self) -> dict[str, Column]:
        if not self._job.assets % BLOCK:
            return {}
        name, version = ("tail", self._job.serial), self._job.assets
        return self._cache.get(name, version, lambda _: self._build(self._blocks), lambda t: size_of([*t.values()]))

    @lazy
    def names(self) -> dict[str, None]:
        """In the order in which they first came."""
        return dict.fromkeys(chain(*dict.fromkeys(self.contents), self._tail))

    def _read(self, name: str, first: int) -> Iterator[Column]:
        contents = self.contents
        stored = self._ask(image_index.read, self._job.serial, _key(name), first) if first < self._blocks else {}
        for block in range(first, self._blocks):
            if name not in contents[block]:
                yield Column.empty(BLOCK)
            else:
                yield Column.decode(stored[block]) if block in stored else self._build(block)[name]

    def columns(self, name: str, *, fold: bool = False) -> list[Column]:
        """One for each block. With `fold`, they hold the values' texts as a search compares them."""
        if is_searched := fold and name == PROMPT:
            name = SEARCHED

        def prepared(column: Column) -> Column:
            is_ready = not fold or (is_searched and column.values != [None])
            return column if is_ready else column.mapped(searchable)

        def extend(known: list[Column] | None) -> list[Column]:
            return [*(known or ()), *map(prepared, self._read(name, len(known or ())))]

        key = "columns", self._job.serial, name, fold
        full = self._cache.get(key, self._blocks, extend, size_of, resident=is_searched)
        return [*full[: self._blocks], prepared(self._tail.get(name) or Column.empty(self._job.assets % BLOCK))]

    def derived(self, name: str, version: str, make: Callable[[], list[Value]]) -> list[Value]:
        """A value for each asset that comes from elsewhere, stored until its `version` changes."""
        if not self._blocks:
            return make()
        key, stamp, starts = _key(f"{OWN}{name}"), f"{version}\n".encode(), range(0, self._job.assets, _DERIVED_BLOCK)
        stored = self._ask(image_index.read, self._job.serial, key, 0)
        parts = [stored.get(block, b"") for block in range(len(starts))]
        if all(part.startswith(stamp) for part in parts):
            return list(chain.from_iterable(Column.decode(part[len(stamp) :]).values for part in parts))
        values = make()
        for block, start in enumerate(starts):
            self._store([(key, block, stamp + Column.plain(values[start : start + _DERIVED_BLOCK]).encode())])
        return values

    def values(self, name: str) -> list[Value]:
        return by_number(self.columns(name))

    def values_of_few(self, name: str, numbers: tuple[int, ...]) -> list[Value]:
        """From their own records."""
        if numbers not in self._few:
            self._few[numbers] = columns_of(self.stored_assets(numbers)) if numbers else {}
        column = self._few[numbers].get(name) or Column.empty(len(numbers))
        return list(column.spread(column.values))

    @lazy
    def key_order(self) -> Sequence[int]:
        """The numbers as the manifest has them: by trail, then by node."""

        def make(_: object) -> Sequence[int]:
            numbers = list(range(1, self._job.assets + 1))
            for name in (TRAIL,) if is_constant(self.columns("node")) else ("node", TRAIL):
                keys: Sequence[Any] = self.values(name)
                numbers.sort(key=keys.__getitem__)
            return array("I", numbers)

        return self._cache.get(("key order", self._job.serial), self._job.assets, make, lambda order: 4 * len(order))


def by_number(columns: Sequence[Column]) -> list[Value]:
    """Each asset's value, at the place of its number."""
    values: list[Value] = [None]
    for column in columns:
        values += column.spread(column.values)
    return values
