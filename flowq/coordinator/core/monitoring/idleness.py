"""For how long no work has come or waited for a slot. Only those of `flowq worker --exit-when-idle` are followed."""

from collections.abc import Iterable, Iterator

from flowq.coordinator.core.invocations.invocation import NodeState
from flowq.coordinator.core.runs.jobs import ActiveJobs
from flowq.coordinator.core.runs.run import Run
from flowq.coordinator.core.slots.registry import Slot
from flowq.placement.queues import Requirements


def note_needed(slots: Iterable[Slot], jobs: ActiveJobs, now: float) -> None:
    """Moves `needed_at` for each slot that a job could use, now or later. In doubt, it could."""
    is_unknown = bool(jobs.requests.keys() - jobs.runs.keys())
    needs = {need for run in jobs.runs.values() if not run.stopping for need in _needs(run)}
    for slot in slots:
        is_usable = not (slot.refusal or slot.drained_by)
        has_work = slot.placement.tasks or slot.inherited or (slot.heartbeat and slot.heartbeat.tasks)
        if has_work or (is_usable and (is_unknown or any(_could_take(slot, need) for need in needs))):
            slot.needed_at = now


def _needs(run: Run) -> Iterator[Requirements]:
    """Of each node on workers that has not ended, whether or not any of its items has come yet."""
    seen: dict[str, set[frozenset[str]]] = {}
    for queue in run.lifecycle.share.queues.values():
        seen.setdefault(queue.node, set()).add(queue.requirements.tags)
    for node in run.lifecycle.nodes.values():
        if node.descriptor.runs_on == "worker" and node.status in ("", "running"):
            tags = frozenset((*node.descriptor.tags, *node.step.node.flowq.tags))
            own = Requirements(node.descriptor.type, node.revision, tags, node.descriptor.min_vram_gb)
            if node.id in seen and not _model_may_change(node):
                # Its engine's tags are known only from an item.
                yield from (own._replace(tags=each) for each in seen[node.id])
            else:
                yield own


def _model_may_change(node: NodeState) -> bool:
    """A later row may then need another engine's slots."""
    return any(link.handle == node.descriptor.model or link.role == "control" for link in node.step.links)


def _could_take(slot: Slot, need: Requirements) -> bool:
    """A server that is away or lacks a file may be mended, and a slot that is starting has yet to name its nodes."""
    placement = slot.placement
    if not placement.revisions:
        return placement.has_tags(need.tags)
    return placement.can(need._replace(vram_gb=0) if placement.servers else need)
