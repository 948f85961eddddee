"""Ends the deadlock in which a channel's subscribers hold every slot that its publisher could run on."""

from flowq.coordinator.core.context import LeaderContext
from flowq.coordinator.core.lifecycle.lifecycle import Lifecycle
from flowq.coordinator.core.lifecycle.tasks import SentTask, TaskTable
from flowq.placement.slots import SlotState


def interrupt(context: LeaderContext, tasks: TaskTable) -> list[SentTask]:
    """For each job whose tasks all wait on channels, one task to cancel. Its invocation runs again later, for free."""
    waiting = {task.slot.placement: task for task in tasks if task.is_subscribed(context.now) and not task.cancelled}
    owners = dict.fromkeys(task.owner for task in waiting.values())
    stuck = (each for each in owners if each and all(t.slot.placement in waiting for t in tasks.of_job(each.job.id)))
    return [task for owner in stuck if (task := _make_room(context, owner, waiting))]


def _make_room(context: LeaderContext, owner: Lifecycle, waiting: dict[SlotState, SentTask]) -> SentTask | None:
    """Nobody knows which node publishes, so each that waits for a slot gets one, until the job has moved on."""
    untried = [queue for queue in owner.share.queued if queue.head.gave_way_at != owner.recorder.last_seq]
    subscribing = {task.claim.node for task in waiting.values() if task.owner is owner}
    for queue in sorted(untried, key=lambda queue: (queue.node in subscribing, queue.head.gave_way_at)):
        slots = context.scheduler.able(queue.requirements)
        if slots and all(slot in waiting for slot in slots):
            slot = min(slots, key=lambda slot: (waiting[slot].owner is not owner, not slot.is_warm(queue)))
            task, slot.reserved_for = waiting.pop(slot), queue
            task.cancelled = True
            for invocation in task.unanswered():
                invocation.gave_way_at = (task.owner or owner).recorder.last_seq
            return task
    return None
