"""The leader's picture of the farm, for `flowq workers`, the dashboard and the metrics.

It travels as JSON, which cannot hold a path that is not UTF-8. So what users have named is made `storable`.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

from flowq.coordinator.core.commits import Committer
from flowq.coordinator.core.context import LeaderContext
from flowq.coordinator.core.lifecycle.tasks import TaskTable
from flowq.coordinator.core.runs.estimate import items_left
from flowq.coordinator.core.runs.jobs import ActiveJobs
from flowq.coordinator.core.runs.run import Run
from flowq.coordinator.core.slots.registry import Slot, SlotRegistry
from flowq.coordinator.core.slots.servers import SlotServers
from flowq.placement.queues import Requirements
from flowq.protocol.farm import Backlog, FarmView, SlotView
from flowq.protocol.servers import Need, in_words
from flowq.protocol.tasks import Claim, SlotSeconds
from flowq.protocol.workers import names_of
from flowq.store.rows import storable

_MEMORY_SECONDS = 60
_UNMEASURED_SECONDS = 1.0
_LISTING_SECONDS = 3.0
"""With an older listing, there may be jobs that this leader does not know of."""


class ViewBuilder:
    """Builds a `FarmView`, and samples where each slot's time goes as it does."""

    def __init__(
        self, context: LeaderContext, tasks: TaskTable, registry: SlotRegistry, jobs: ActiveJobs, committer: Committer
    ) -> None:
        self._context, self._tasks, self._registry = context, tasks, registry
        self._jobs, self._committer = jobs, committer
        self.listed_at = -math.inf
        """When SQL last said which jobs there are."""

    def doing(self) -> dict[Slot, Claim]:
        """Each slot's earliest task that has not ended."""
        return {task.slot: task.claim for task in reversed(self._tasks.by_id.values())}

    def view(self, doing: Mapping[Slot, Claim]) -> FarmView:
        context, runs = self._context, list(self._jobs.runs.values())
        needs = {queue.requirements for run in runs for queue in run.lifecycle.share.queued}
        slots = [slot for _, slot in sorted(self._registry.slots.items())]
        lacked: dict[str, dict[Need, None]] = defaultdict(dict)
        for run in runs:
            for inventory, things in run.lifecycle.matches.lacked.items():
                lacked[inventory] |= things
        if exiting := [slot for slot in slots if slot.heartbeat and slot.heartbeat.exits_when_idle]:
            from flowq.coordinator.core.monitoring.idleness import note_needed

            note_needed(exiting, self._jobs, context.now)
        return FarmView(
            leader=context.leadership.name,
            slots=[self._slot(slot, doing.get(slot), needs, lacked) for slot in slots],
            backlog=_backlog(runs, context),
            counters={**context.counters, "commit_seconds": self._committer.seconds},
            commit_seconds=self._committer.histogram(),
            drained=dict(self._registry.drains.names),
            work=context.node_metrics.view(),
        )

    def _slot(
        self, slot: Slot, doing: Claim | None, needs: set[Requirements], lacked: Mapping[str, dict[Need, None]]
    ) -> SlotView:
        """`lacked` has, by inventory, what jobs want that it lacks."""
        now, beat, placement = self._context.now, slot.heartbeat, slot.placement
        shares = _recent_shares(slot.recent_seconds, beat.seconds if beat else SlotSeconds())
        notes = [slot.refusal, *((beat.error, beat.trouble) if beat else ())]
        vram_gb = placement.vram_gb
        if slot.servers:
            notes += _server_notes(slot.servers, lacked)
            vram_gb = vram_gb or max(server.vram_gb for server in placement.servers.values())
        if slot.drained_by:
            notes.append(f"It is drained, and gets no work until `flowq drain {slot.drained_by} --undo`.")
        if beat and beat.download:
            notes.append(f"It is downloading {beat.download[0]}: {beat.download[1]:.0%}.")
        notes += [note for note, until in slot.notes.items() if until > now]
        notes += sorted(
            f"It gets no {need.node_type} work: it has {found}, unlike the job ({need.revision.signature})."
            for need in needs
            if (found := placement.revisions.get(need.node_type, need.revision).difference(need.revision))
        )
        view = SlotView(
            name=slot.name,
            state="busy" if doing else "set aside" if slot.is_quarantined else "idle",
            tags=sorted(map(storable, placement.tags)),
            device=beat.device if beat else "",
            vram_gb=vram_gb if 0 < vram_gb < math.inf else None,
            models=list(map(storable, placement.models)),
            job=doing.job if doing else None,
            node=doing.node if doing else None,
            busy_share=shares.busy,
            loading_share=shares.loading,
            waiting_share=shares.waiting,
            line_share=shares.line,
            done=slot.done,
            failed=slot.failed,
            loads=slot.loads,
            notes=[storable(note) for note in dict.fromkeys(notes) if note],
            host=names_of(slot.name)[0],
            drained_by=slot.drained_by,
        )
        if beat and beat.exits_when_idle and now - self.listed_at < _LISTING_SECONDS:
            view.idle_seconds = round(now - slot.needed_at, 2)
        if slot.drained_by:
            view.state = "draining" if doing or (beat and beat.tasks) else "drained"
        elif slot.refusal or beat is None:
            view.state = "refused"
        elif beat.state != "ready":
            view.state = beat.state
        elif slot.servers and slot.servers.troubles:
            view.state = "paused"
        elif (beat.catalog and not placement.revisions) or (slot.servers and not slot.servers.is_known):
            view.state = "starting"
        return view


def _server_notes(servers: SlotServers, lacked: Mapping[str, dict[Need, None]]) -> Iterator[str]:
    for why in servers.troubles.values():
        yield f"It is paused until its server is back. {why}"
    for server in servers.placement.servers.values():
        if things := lacked.get(server.inventory):
            yield f"Its server lacks {in_words(things)}, so it gets no work that needs that."


def _recent_shares(samples: list[SlotSeconds], latest: SlotSeconds) -> SlotSeconds:
    """Each part's share of about the last minute, by the slot's own clock. Keeps `samples` up to date."""
    age = sum(latest)
    if not samples or age < sum(samples[-1]):
        samples[:] = [latest if age > _MEMORY_SECONDS else SlotSeconds()]
    if age - sum(samples[-1]) >= 1:
        samples.append(latest)
    while len(samples) > 1 and age - sum(samples[1]) >= _MEMORY_SECONDS:
        del samples[0]
    spent = [max(now - then, 0) for now, then in zip(latest, samples[0], strict=True)]
    # Until a new leader has heard the slot twice, its whole life is the best guess.
    parts = spent if any(spent) else list(latest)
    total = sum(parts) or 1
    return SlotSeconds(*(round(part / total, 3) for part in parts))


def _backlog(runs: list[Run], context: LeaderContext) -> list[Backlog]:
    totals: dict[tuple[str, str], list[float]] = defaultdict(lambda: [0, 0.0])
    for run in runs:
        counts, queues = run.progress.latest.nodes, run.lifecycle.share.queues.values()
        left = {n.node_id: items_left(n) for n in counts}
        present: Counter[str] = Counter()
        for queue in queues:
            present[queue.node] += queue.waiting + queue.running
        for queue in queues:
            if (items := queue.waiting + queue.running) and not run.stopping:
                # What a paused source has yet to make is taken to need the same models as what is here.
                expected = items * max(left.get(queue.node, 0) / present[queue.node], 1)
                total = totals[storable(",".join(sorted(queue.requirements.tags))), storable(queue.model)]
                total[0] += expected
                total[1] += expected * (queue.timing.seconds if queue.timing.samples else _UNMEASURED_SECONDS)
    label = context.node_metrics.backlog_label
    return [
        Backlog(pool=pool, model=model, items=round(items), seconds=seconds, label=label(model, context.now))
        for (pool, model), (items, seconds) in sorted(totals.items())
    ]
