"""Turns the stored rows into a timeline that is small enough to draw, however long the night was."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from operator import itemgetter

from flowq.protocol.operating import SlotTimeline, Span, Timeline
from flowq.protocol.tasks import SlotSeconds
from flowq.protocol.values import unpack
from flowq.protocol.workers import names_of
from flowq.store.rows import TICKS, TimelineRow

_MOST_COLUMNS, _FEWEST_COLUMNS, _MOST_CELLS = 360, 60, 20_000
_STEADY_SHARE = 0.9
_SEAM_SECONDS = 0.1


@dataclass(slots=True)
class _Stretch:
    """Some of one slot's time."""

    start: float = math.inf
    end: float = -math.inf
    seconds: list[float] = field(default_factory=lambda: [0.0] * len(SlotSeconds._fields))
    jobs: dict[str, float] = field(default_factory=dict)

    def add(self, other: "_Stretch", start: float = -math.inf, end: float = math.inf) -> float:
        """The part of `other` that lies between these times. Returns its seconds."""
        start, end = max(start, other.start), min(end, other.end)
        if end <= start:
            return 0.0
        share = (end - start) / (other.end - other.start)
        self.start, self.end = min(self.start, start), max(self.end, end)
        self.seconds = [own + share * more for own, more in zip(self.seconds, other.seconds, strict=True)]
        for job, seconds in other.jobs.items():
            self.jobs[job] = self.jobs.get(job, 0) + share * seconds
        return share * sum(other.seconds)

    @property
    def steady_phase(self) -> int | None:
        most = max(self.seconds)
        return self.seconds.index(most) if most >= _STEADY_SHARE * sum(self.seconds) else None

    def goes_on_as(self, other: "_Stretch") -> bool:
        is_alike = self.steady_phase is not None and self.steady_phase == other.steady_phase
        return is_alike and self.jobs.keys() == other.jobs.keys() and other.start - self.end < _SEAM_SECONDS

    def phases(self) -> dict[str, float]:
        return {name: round(seconds, 2) for name, seconds in zip(SlotSeconds._fields, self.seconds, strict=True)}

    def longest_jobs(self) -> dict[str, float]:
        return {job: round(seconds, 2) for job, seconds in sorted(self.jobs.items(), key=lambda pair: -pair[1])}


def _stretches(row: TimelineRow, start: float, width: float) -> Iterator[_Stretch]:
    """The spans that lie within one column come as one. A night of a large farm has millions."""
    jobs, spans = unpack(row.spans)
    first = 0
    while first < len(spans):
        column = (row.began + spans[first][0] / TICKS - start) // width
        edge = (start + (column + 1) * width - row.began) * TICKS
        following = bisect_right(spans, edge, first + 1, key=itemgetter(1))
        yield _merged(row.began, jobs, spans[first:following])
        first = following


def _merged(began: float, jobs: list[str], spans: list[list[int]]) -> _Stretch:
    starts, ends, owners, *phases = zip(*spans, strict=True)
    seconds = [sum(ticks) / TICKS for ticks in phases]
    by_job = dict.fromkeys(owners, 0.0)
    if len(by_job) == 1:
        by_job[owners[0]] = sum(seconds)
    else:
        for span in spans:
            by_job[span[2]] += sum(span[3:]) / TICKS
    named = {jobs[job]: total for job, total in by_job.items() if jobs[job]}
    return _Stretch(began + starts[0] / TICKS, began + ends[-1] / TICKS, seconds, named)


def timeline_of(rows: Sequence[TimelineRow], since: float, present: Collection[str]) -> Timeline:
    """`present` are the names of the slots that the farm has now."""
    if not rows:
        return Timeline(start=since, end=since, slots=[])
    start, end = max(since, min(row.began for row in rows)), max(row.ended for row in rows)
    by_slot: dict[str, list[TimelineRow]] = defaultdict(list)
    for row in rows:
        by_slot[row.slot].append(row)
    width = max((end - start) / min(max(_MOST_CELLS // len(by_slot), _FEWEST_COLUMNS), _MOST_COLUMNS), 0.01)
    slots = [_slot(name, own, start, width, name in present) for name, own in by_slot.items()]
    # A host's slots stay together, and those of a worker that took another's place follow them.
    drawn = sorted((slot for slot in slots if slot.spans), key=lambda slot: (len(slot.name), slot.name))
    joined: dict[str, float] = {}
    for slot in drawn:
        worker = names_of(slot.name)[1]
        joined[worker] = min(joined.get(worker, math.inf), slot.spans[0].start)
    drawn.sort(key=lambda slot: (slot.host, joined[names_of(slot.name)[1]], names_of(slot.name)[1]))
    return Timeline(start=start, end=end, slots=drawn)


def _slot(name: str, rows: Iterable[TimelineRow], start: float, width: float, is_present: bool) -> SlotTimeline:
    columns: dict[int, _Stretch] = defaultdict(_Stretch)
    cost = None
    for row in rows:
        seconds = 0.0
        for stretch in _stretches(row, start, width):
            for column in range(max(int((stretch.start - start) / width), 0), math.ceil((stretch.end - start) / width)):
                seconds += columns[column].add(stretch, start + column * width, start + (column + 1) * width)
        if row.price_per_hour is not None:
            cost = (cost or 0) + seconds / 3600 * row.price_per_hour
    whole, joined = _Stretch(), list[_Stretch]()
    for stretch in (columns[column] for column in sorted(columns) if any(columns[column].seconds)):
        whole.add(stretch)
        if joined and joined[-1].goes_on_as(stretch):
            joined[-1].add(stretch)
        else:
            joined.append(stretch)
    spans = [
        Span(start=round(each.start, 2), end=round(each.end, 2), jobs=list(each.longest_jobs()), **each.phases())
        for each in joined
    ]
    jobs, host = whole.longest_jobs(), names_of(name)[0]
    return SlotTimeline(
        name=name, host=host, is_present=is_present, cost=cost, jobs=jobs, spans=spans, **whole.phases()
    )
