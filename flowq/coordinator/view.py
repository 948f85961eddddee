"""The leader's picture of the farm, for `flowq workers`, the dashboard and the metrics.

It travels as JSON, which cannot hold a path that is not UTF-8. So what users have named is made `storable`.
"""

import bisect
import math
from collections import Counter, defaultdict
from collections.abc import Iterable

from flowq.coordinator.context import LeaderContext
from flowq.coordinator.dispatch import Dispatch
from flowq.coordinator.run import Run
from flowq.coordinator.slots import Slot, SlotRegistry
from flowq.placement.queues import Requirements
from flowq.protocol.farm import Backlog, FarmView, SlotView
from flowq.store.jobs import storable

_COMMIT_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, math.inf)
_MEMORY_SECONDS = 60
_UNMEASURED_SECONDS = 1.0


class Viewer:
    def __init__(self, name: str, context: LeaderContext, registry: SlotRegistry, dispatch: Dispatch) -> None:
        self._name, self._context, self._registry, self._dispatch = name, context, registry, dispatch
        self._commits = [0] * len(_COMMIT_BOUNDS)
        self._commit_seconds = 0.0
        self._viewed = context.now

    def committed(self, seconds: float) -> None:
        self._commits[bisect.bisect_left(_COMMIT_BOUNDS, seconds)] += 1
        self._commit_seconds += seconds

    def view(self, runs: Iterable[Run]) -> FarmView:
        runs, now = list(runs), self._context.now
        needs = {lane.requirements for run in runs for lane in run.share.queues.values() if lane.waiting}
        doing = {d.slot: (d.job, d.node) for d in reversed(self._dispatch.deliveries.values())}
        elapsed, self._viewed = now - self._viewed, now
        return FarmView(
            leader=self._name,
            slots=[
                self._slot(slot, doing.get(slot), needs, elapsed) for _, slot in sorted(self._registry.slots.items())
            ],
            backlog=_backlog(runs),
            counters={**self._context.counters, "commit_seconds": self._commit_seconds},
            commit_seconds={str(bound): sum(self._commits[: i + 1]) for i, bound in enumerate(_COMMIT_BOUNDS)},
        )

    def _slot(self, slot: Slot, doing: tuple[str, str] | None, needs: set[Requirements], elapsed: float) -> SlotView:
        now, beat, seat = self._context.now, slot.heartbeat, slot.seat
        slot.observed_seconds = min(slot.observed_seconds + elapsed, _MEMORY_SECONDS)
        slot.busy_share += ((doing is not None) - slot.busy_share) * min(elapsed / (slot.observed_seconds or 1), 1)
        notes = [slot.refusal, beat.error if beat else "", *(note for note, until in slot.notes.items() if until > now)]
        notes += sorted(
            f"It gets no {need.node_type} work: it has version {found}, and the job needs {need.signature}."
            for need in needs
            if (found := seat.signatures.get(need.node_type, need.signature)) != need.signature
        )
        view = SlotView(
            name=slot.name,
            state="busy" if doing else "set aside" if slot.resting_until > now else "idle",
            tags=sorted(map(storable, seat.tags)),
            device=beat.device if beat else "",
            vram_gb=seat.vram_gb if 0 < seat.vram_gb < math.inf else None,
            models=list(map(storable, seat.models)),
            job=doing[0] if doing else None,
            node=doing[1] if doing else None,
            busy_share=round(slot.busy_share, 3),
            done=slot.done,
            failed=slot.failed,
            loads=slot.loads,
            notes=[storable(note) for note in dict.fromkeys(notes) if note],
        )
        if slot.refusal or beat is None:
            view.state = "refused"
        elif beat.state != "ready":
            view.state = beat.state
        return view


def _backlog(runs: list[Run]) -> list[Backlog]:
    totals: dict[tuple[str, str], list[float]] = defaultdict(lambda: [0, 0.0])
    for run in runs:
        left = {
            n.node_id: (n.total or 0) - n.done - n.failed - n.dropped - n.aborted for n in run.reporter.latest.nodes
        }
        present: Counter[str] = Counter()
        for lane in run.share.queues.values():
            present[lane.node] += lane.waiting + lane.running
        for lane in run.share.queues.values():
            if (items := lane.waiting + lane.running) and not run.stopping:
                # What a paused source has yet to make is taken to need the same models as what is here.
                expected = items * max(left.get(lane.node, 0) / present[lane.node], 1)
                total = totals[storable(",".join(sorted(lane.requirements.tags))), storable(lane.model)]
                total[0] += expected
                total[1] += expected * (lane.timing.seconds if lane.timing.samples else _UNMEASURED_SECONDS)
    return [
        Backlog(pool=pool, model=model, items=round(n), seconds=s) for (pool, model), (n, s) in sorted(totals.items())
    ]
