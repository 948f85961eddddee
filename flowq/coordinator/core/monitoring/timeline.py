"""Records where each slot's time goes, from the totals in its heartbeats. No task costs anything for it."""

from collections.abc import Mapping

from flowq.coordinator.core.context import LeaderContext
from flowq.coordinator.core.slots.registry import Slot, SlotRegistry
from flowq.protocol.tasks import Claim, SlotSeconds
from flowq.protocol.values import pack
from flowq.store.rows import TICKS, TimelineRow, storable

STEP_SECONDS = 10.0
_ROW_SECONDS, _ROW_SPANS = 3600.0, 120
_JITTER_SECONDS = 2.0
"""Heartbeats come unevenly. A gap that is shorter than this is no absence."""
_STEADY_SHARE = 0.9


def _steady_phase(ticks: list[int]) -> int | None:
    most = max(ticks)
    return ticks.index(most) if most >= _STEADY_SHARE * sum(ticks) else None


class _Track:
    """One start of one slot: its time in the current step, by job, and the row that it is filling."""

    def __init__(self, totals: SlotSeconds, wall: float) -> None:
        self._totals, self._sampled_at = totals, wall
        self._step: dict[str, list[float]] = {}
        self._began = self._ended = wall
        self._jobs: list[str] = []
        self._spans: list[list[int]] = []

    def sample(self, totals: SlotSeconds, job: str, last_job: str, wall: float) -> None:
        """`job` is the one whose task it has. Work without one was a task that came and went between two samples."""
        spent = [max(now - then, 0) for now, then in zip(totals, self._totals, strict=True)]
        if any(spent):
            self._totals, self._sampled_at = totals, wall
            seconds = self._step.setdefault(job or (last_job if any(spent[:2]) else ""), [0.0] * len(spent))
            seconds[:] = map(sum, zip(seconds, spent, strict=True))

    def end_step(self, slot: Slot) -> TimelineRow | None:
        """The jobs of one step are laid out one after another, each for as long as it had the slot."""
        if not (total := sum(map(sum, self._step.values()))):
            return None
        start = self._sampled_at - total
        start = self._ended if start < self._ended + _JITTER_SECONDS else start
        if not 0 < len(self._spans) < _ROW_SPANS or start - self._began >= _ROW_SECONDS:
            self._began, self._jobs, self._spans = start, [], []
        stretch = max(self._sampled_at - start, 0) / total
        for job, seconds in self._step.items():
            start, earlier = start + sum(seconds) * stretch, start
            self._add(earlier, start, job, [round(each * TICKS) for each in seconds])
        self._ended, self._step = start, {}
        price = slot.heartbeat.price_per_hour if slot.heartbeat else None
        return TimelineRow(self._began, storable(slot.name), self._ended, price, pack([self._jobs, self._spans]))

    def _add(self, start: float, end: float, job: str, ticks: list[int]) -> None:
        """A span that goes on as the last did only lengthens it."""
        if job not in self._jobs:
            self._jobs.append(job)
        span = [round((start - self._began) * TICKS), round((end - self._began) * TICKS), self._jobs.index(job)]
        last, phase = self._spans[-1] if self._spans else None, _steady_phase(ticks)
        if last and last[1:3] == span[::2] and phase is not None and phase == _steady_phase(last[3:]):
            last[1], last[3:] = span[1], map(sum, zip(last[3:], ticks, strict=True))
        else:
            self._spans.append(span + ticks)


class TimelineRecorder:
    """Samples every slot with each view of the farm, and adds what it has to the pending commit once in a step."""

    def __init__(self, context: LeaderContext, registry: SlotRegistry) -> None:
        self._context, self._registry = context, registry
        self._tracks: dict[Slot, _Track] = {}
        self._step_ends = context.now + STEP_SECONDS

    def sample(self, doing: Mapping[Slot, Claim], is_last: bool = False) -> None:
        context, alive = self._context, self._registry.slots
        for slot in alive.values():
            if slot.heartbeat and slot not in self._tracks:
                self._tracks[slot] = _Track(slot.heartbeat.seconds, context.wall)
        if step_is_over := is_last or context.now >= self._step_ends:
            self._step_ends = context.now + STEP_SECONDS
        for slot, track in list(self._tracks.items()):
            if slot.heartbeat:
                job = claim.job if (claim := doing.get(slot)) else ""
                track.sample(slot.heartbeat.seconds, job, slot.last_job, context.wall)
            if is_gone := alive.get(slot.name) is not slot:
                del self._tracks[slot]
            if (step_is_over or is_gone) and (row := track.end_step(slot)):
                context.pending.changes.timeline.append(row)
