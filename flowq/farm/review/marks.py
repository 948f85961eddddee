"""Each asset's mark, from the job's log of changes, and from the earlier asset whose image it has taken over."""

from array import array
from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import compress

from flowq.farm.review.columns import CELLS, KEPT_FROM, PICTURE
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
        return MarkLog(self.length + len(changes), standing, bytes(codes), given_at)

    @property
    def size(self) -> int:
        return 5 * len(self.codes) + sum(300 + 36 * len(change.bounds) for change in self.standing.values())

    def own_codes(self, count: int) -> bytes:
        return self.codes[: count + 1].ljust(count + 1, b"\0")

    def with_inherited(self, count: int, predecessors: Iterable[tuple[int, int]]) -> bytes:
        """A mark passes only to an asset that was saved after it was given, and has none of its own."""
        codes, given_at = bytearray(self.own_codes(count)), self.given_at + array("I", [0]) * count
        for heir, earlier in predecessors:
            if codes[earlier] and not codes[heir] and heir > given_at[earlier]:
                codes[heir], given_at[heir] = codes[earlier], given_at[earlier]
        return bytes(codes)


def predecessors(index: ImageIndex, retired: Mask) -> list[tuple[int, int]]:
    """Each asset that has saved an earlier one's image again, with that one, from the lowest number.

    An update that moves or relabels an image, and a run that brings one back, make a new asset and retire the old.
    `kept_from` is not enough to pair them: a result's images lack it, and equal rows' images all name the same one.
    """
    pictures, cells, kept_from = map(index.values, (PICTURE, CELLS, KEPT_FROM))
    numbers = range(len(pictures))
    repeated = {*compress(pictures, retired), *compress(pictures, kept_from)}
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for number in compress(numbers, map(repeated.__contains__, pictures)):
        alike[pictures[number]].append(number)
    found: dict[int, int] = {}
    for group in alike.values():
        if len(group) > 2:
            found |= _paired(group, retired, cells, kept_from)
        elif len(group) == 2 and (retired[group[0]] or kept_from[group[1]]):
            found[group[1]] = group[0]
    return sorted(found.items())


def _paired(group: list[int], retired: Mask, cells: Sequence[Hashable], kept: Sequence[object]) -> dict[int, int]:
    """Of assets with equal images, each retired one has one heir at most. The likeliest heirs choose first."""
    found: dict[int, int] = {}
    for needs_kept, needs_cells in ((True, True), (True, False), (False, True), (False, False)):
        taken = set(found.values())
        waiting: dict[Hashable, deque[int]] = defaultdict(deque)
        for number in group:
            queue = waiting[cells[number] if needs_cells else None]
            if queue and number not in found and (kept[number] or not needs_kept):
                found[number] = queue.popleft()
            if retired[number] and number not in taken:
                queue.append(number)
    # Until an update ends, the asset that an image has left is not yet retired.
    latest: dict[Hashable, int] = {}
    for before, number in zip([0, *group], group, strict=False):
        if before and kept[number] and number not in found:
            found[number] = latest.get(cells[number], before)
        latest[cells[number]] = number
    return found
