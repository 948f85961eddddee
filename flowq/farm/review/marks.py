"""Each asset's mark, from the job's log of changes, and from the earlier asset whose image it has taken over."""

from array import array
from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress, count, pairwise
from typing import NamedTuple

from flowq.farm.review.columns import CELLS, KEPT_FROM, PICTURE, RUN
from flowq.farm.review.index import ImageIndex
from flowq.farm.review.masks import Mask
from flowq.protocol.review import Mark
from flowq.store.marks import Change

CODES: dict[Mark, int] = {"none": 1, "picked": 2, "rejected": 3}
"""An asset that no change has named has 0. It is unmarked too, unless it inherits a mark."""


def having(codes: bytes, marks: Iterable[Mark]) -> Mask:
    wanted = {CODES[mark] for mark in marks}
    return codes.translate(bytes((code or CODES["none"]) in wanted for code in range(256)))


@dataclass(frozen=True, slots=True)
class MarkLog:
    """The changes that have not been undone, and the marks that they give when they are applied in turn."""

    length: int = 0
    standing: dict[int, Change] = field(default_factory=dict)
    codes: bytes = b"\0"
    """By number."""
    given_at: "array[int]" = field(default_factory=lambda: array("I", [0]))
    """By number, how many assets the job had when that one got its mark."""
    requests: dict[str, Change] = field(default_factory=dict)
    """By its request's id, each change that has one, whether or not it stands."""

    def extended(self, changes: Sequence[Change]) -> "MarkLog":
        standing = dict(self.standing)
        for change in changes:
            if change.undoes:
                standing.pop(change.undoes, None)
            else:
                standing[change.number] = change
        start, applied = (MarkLog(), [*standing.values()]) if any(c.undoes for c in changes) else (self, changes)
        codes, given_at = bytearray(start.codes), start.given_at[:]
        for change in applied:
            codes += bytes(more := max(change.assets + 1 - len(codes), 0))
            given_at += array("I", [0]) * more
            code, moment = bytes([CODES[change.mark or "none"]]), array("I", [change.assets])
            for first, stop in zip(change.bounds[::2], change.bounds[1::2], strict=True):
                codes[first:stop], given_at[first:stop] = code * (stop - first), moment * (stop - first)
        requests = self.requests | {change.request_id: change for change in changes if change.request_id}
        return MarkLog(self.length + len(changes), standing, bytes(codes), given_at, requests)

    @property
    def size(self) -> int:
        return 5 * len(self.codes) + 500 * self.length + sum(36 * len(each.bounds) for each in self.standing.values())

    def own_codes(self, assets: int) -> bytes:
        return self.codes[: assets + 1].ljust(assets + 1, b"\0")

    def with_inherited(self, assets: int, predecessors: Mapping[int, int]) -> bytes:
        """An asset with no mark of its own has the one that its predecessor had when it was saved."""
        codes = bytearray(self.own_codes(assets))
        for heir in predecessors:
            later = heir
            while not codes[heir] and later in predecessors:
                codes[heir], later = self._code_before(predecessors[later], later), predecessors[later]
        return bytes(codes)

    def _code_before(self, number: int, later: int) -> int:
        """The asset's own, as it was when the later one was saved."""
        if number >= len(self.codes):
            return 0
        if self.given_at[number] < later:
            return self.codes[number]
        for change in reversed(self.standing.values()):
            if change.assets < later and bisect_right(change.bounds, number) % 2:
                return CODES[change.mark or "none"]
        return 0


class _Saved(NamedTuple):
    number: int
    run: Hashable
    cells: Hashable
    is_kept: bool
    is_retired: bool


def predecessors(index: ImageIndex, retired: Mask) -> dict[int, int]:
    """For each asset that has saved an earlier one's image again, that one, from the lowest number.

    An update that moves or relabels an image, and a run that brings one back, make a new asset and retire the old.
    `kept_from` is not enough to pair them: a result's images lack it, and equal rows' images all name the same one.
    """
    pictures, cells, kept_from, runs = map(index.values, (PICTURE, CELLS, KEPT_FROM, RUN))
    repeated = {*compress(pictures, retired), *compress(pictures, kept_from)}
    alike: dict[Hashable, list[_Saved]] = defaultdict(list)
    for number in compress(count(), map(repeated.__contains__, pictures)):
        saved = _Saved(number, runs[number], cells[number], bool(kept_from[number]), bool(retired[number]))
        alike[pictures[number]].append(saved)
    return dict(sorted(pair for group in alike.values() if len(group) > 1 for pair in _paired(group).items()))


def _paired(group: Sequence[_Saved]) -> dict[int, int]:
    """Of assets with equal images, each retired one has one heir at most: one of its own row, if there is any."""
    found: dict[int, int] = {}
    for by_cells in (True, False) if len(group) > 2 else (False,):
        taken = set(found.values())
        waiting: dict[Hashable, deque[_Saved]] = defaultdict(deque)
        for saved in group:
            queue = waiting[saved.cells if by_cells else None]
            if queue and saved.number not in found and (saved.is_kept or saved.run != queue[0].run):
                found[saved.number] = queue.popleft().number
            if saved.is_retired and saved.number not in taken:
                queue.append(saved)
    # Until an update ends, the asset that an image has left is not yet retired.
    latest: dict[Hashable, int] = {}
    for before, saved in pairwise(group):
        latest[before.cells] = before.number
        if saved.is_kept:
            found.setdefault(saved.number, latest.get(saved.cells, before.number))
    return found
