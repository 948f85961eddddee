"""Finds the rows that would draw the very same image as an earlier one."""

import hashlib
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from flowq.output.scratch import open_scratch

_IN_MEMORY = 20_000
_SIGNED = 2**63
"""SQLite's integers have a sign, and seeds have none."""


class FileContents:
    """Tells copies of a file from other files. It reads only those that have the size of an earlier one."""

    def __init__(self) -> None:
        self._firsts = open_scratch()
        self._firsts.execute("CREATE TABLE firsts (size INTEGER PRIMARY KEY, path, digest)")

    def close(self) -> None:
        self._firsts.close()

    def key(self, path: Path) -> tuple[int, bytes]:
        """The same for two files exactly if their bytes are."""
        size, name = path.stat().st_size, os.fsencode(path)
        self._firsts.execute("INSERT OR IGNORE INTO firsts VALUES (?, ?, NULL)", (size, name))
        first, digest = self._firsts.execute("SELECT path, digest FROM firsts WHERE size = ?", (size,)).fetchone()
        if first == name:
            return size, b""
        if digest is None:
            digest = _digest(Path(os.fsdecode(first)))
            self._firsts.execute("UPDATE firsts SET digest = ? WHERE size = ?", (digest, size))
        return size, b"" if (own := _digest(path)) == digest else own


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


class Duplicates:
    """Keeps a hash of each row's inputs, with its run of seeds. Beyond a few thousand, they wait on disk."""

    def __init__(self) -> None:
        self._entries: list[tuple[int, int, int, int]] = []
        self._stored: sqlite3.Connection | None = None

    def add(self, inputs: object, seed: int, seeds: int, row: int) -> None:
        """`inputs` are all that decide the row's images, but for their seeds."""
        self._entries.append((hash(repr(inputs)), seed - _SIGNED, row, seeds))
        if len(self._entries) == _IN_MEMORY:
            self._store()

    def _store(self) -> None:
        if self._stored is None:
            self._stored = open_scratch()
            self._stored.execute("CREATE TABLE entries (inputs, seed, row, seeds)")
        self._stored.executemany("INSERT INTO entries VALUES (?, ?, ?, ?)", self._entries)
        self._entries = []

    def _sorted(self) -> Iterator[tuple[int, int, int, int]]:
        if self._stored is None:
            yield from sorted(self._entries)
            return
        self._store()
        with closing(self._stored) as stored:
            yield from stored.execute("SELECT * FROM entries ORDER BY 1, 2, 3")

    def found(self) -> tuple[int, int, int] | None:
        """How many seeds are drawn again, the first row that repeats another, and that other. Ask only once."""
        repeated, first = 0, None
        inputs, end, holder = None, 0, 0
        for own, seed, row, seeds in self._sorted():
            if own != inputs:
                inputs, end = own, seed
            if seed < end and seeds:
                repeated += min(end - seed, seeds)
                pair = max(row, holder), min(row, holder)
                first = min(first or pair, pair)
            if seed + seeds > end:
                end, holder = seed + seeds, row
        return (repeated, *first) if first else None
