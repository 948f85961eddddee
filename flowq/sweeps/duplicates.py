"""Finds the rows that would draw the very same image as an earlier one."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing

from flowq.output.scratch import open_scratch

_IN_MEMORY = 20_000
_SIGNED = 2**63
"""SQLite's integers have a sign, and seeds have none."""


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
