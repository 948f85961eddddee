"""The files that a table's rows name. There may be millions, so their hashes and paths wait in a temporary file."""

import os
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import sqlite3


class ListedFiles:
    """The hash and path of each content, in the order of the hashes. One with no path must be in the store already."""

    def __init__(self) -> None:
        self._is_empty = True

    @cached_property
    def _table(self) -> "sqlite3.Connection":
        from flowq.output.scratch import open_scratch

        table = open_scratch()
        weakref.finalize(self, table.close)
        table.execute("CREATE TABLE files (sha256 BLOB PRIMARY KEY, path BLOB) WITHOUT ROWID")
        return table

    def add(self, sha256: str, path: Path | None) -> None:
        self._is_empty = False
        entry = bytes.fromhex(sha256), path and os.fsencode(path)
        self._table.execute("INSERT OR IGNORE INTO files VALUES (?, ?)", entry)

    def __iter__(self) -> Iterator[tuple[str, Path | None]]:
        for sha256, path in () if self._is_empty else self._table.execute("SELECT * FROM files ORDER BY sha256"):
            yield sha256.hex(), path and Path(os.fsdecode(path))


@dataclass(frozen=True, slots=True)
class HeldBlobs:
    """The hashes of all the blobs that a job needs. It can be read again, and may give a hash twice."""

    named: frozenset[str]
    listed: ListedFiles

    def __iter__(self) -> Iterator[str]:
        yield from self.named
        yield from (sha256 for sha256, _ in self.listed)


def named_blobs(blobs: Iterable[str]) -> list[str]:
    """Those that a server must be told of. It reads the others from the listings that it has been sent."""
    return sorted(blobs.named if isinstance(blobs, HeldBlobs) else blobs)
