"""Takes tasks back from slots, and finds those that a slot, Celery or Redis has lost."""

from collections.abc import Iterable

from flowq.coordinator.core.context import LeaderContext
from flowq.coordinator.core.dispatching.dispatch import Dispatcher
from flowq.coordinator.core.events import Established, Withdrawn
from flowq.coordinator.core.instructions import Establish, StepDown, Withdraw
from flowq.coordinator.core.lifecycle.tasks import SentTask, TaskEnd, TaskTable, Withdrawal
from flowq.coordinator.core.runs.jobs import ActiveJobs
from flowq.coordinator.core.slots.registry import Slot, SlotRegistry

_IDLE_BEATS = 5
"""A slot that says this often in a row that it is idle has lost the task that it was sent."""

_CONFIRMING_BEATS = 3
"""A task that turns out to be claimed may have begun only now, so its slot has to say it this often again."""


class ClaimKeeper:
    """Keeps the claims in Redis equal to the tasks that the leader wants run.

    Whether a slot has begun a task is known only once Redis has tried to withdraw its claim. So a task stays where it
    is until that answer comes, and a withdrawal that fails is asked for again.
    """

    def __init__(
        self, context: LeaderContext, tasks: TaskTable, registry: SlotRegistry, jobs: ActiveJobs, dispatcher: Dispatcher
    ) -> None:
        self._context, self._tasks, self._registry = context, tasks, registry
        self._jobs, self._dispatcher = jobs, dispatcher
        self._wanted: dict[SentTask, None] = {}
        """Those with a `withdrawal`."""
        self._asked: dict[SentTask, Withdrawal] = {}

    def check_epoch(self, epoch: int) -> None:
        """`epoch` is the one that Redis has."""
        context, own = self._context, self._context.leadership.epoch
        if epoch > own:
            context.instructions.append(StepDown())
        elif (epoch < own or not self._tasks.inherited) and context.is_due(Establish):
            if self._tasks.inherited:
                context.warn("Redis has lost its data. Work that was in flight may be done again.")
            context.request(Establish({t.id: t.claim for t in self._tasks if not (t.cancelled or t.ending)}))

    def on_established(self, established: Established) -> None:
        tasks = self._tasks
        for task_id, claim in established.claims.items():
            if not tasks.inherited and claim and (slot := self._registry.slots.get(claim.slot)):
                slot.inherited += 1
                tasks.add(SentTask(task_id, slot, claim))
                self._registry.review(slot)
            elif task_id not in tasks.by_id:
                # Its slot is gone, or a deposed leader that woke has put it back.
                tasks.spent_claims.append(task_id)
        tasks.inherited = True

    def withdraw(self, tasks: Iterable[SentTask], reason: Withdrawal) -> None:
        for task in tasks:
            is_pointless = reason is Withdrawal.RECALL and (task.placed is None or task.placed.claimed)
            if not (task.ending or is_pointless):
                task.withdrawal = max(reason, task.withdrawal or reason)
                self._wanted[task] = None

    def enforce_stop(self, job: str) -> None:
        """Take back the work of a job that is stopping, and cancel what may not finish."""
        run = self._jobs.runs.get(job)
        stopping = run.stopping if run else None
        if job not in self._jobs.requests or (stopping and stopping.deadline):
            unwanted = [task for task in self._tasks.of_job(job) if not task.cancelled]
            self.withdraw(unwanted, Withdrawal.CANCEL)
            for task in unwanted:
                task.cancelled = True
        elif stopping:
            self.withdraw(self._tasks.of_job(job), Withdrawal.RECALL)

    def on_slot_lost(self, slot: Slot, said_goodbye: bool) -> None:
        held = [task for task in self._tasks if task.slot is slot and not task.ending]
        self._registry.remove(slot, said_goodbye)
        # A host that is being reclaimed may be switched off before its slots can say goodbye.
        is_stopping = slot.heartbeat is not None and slot.heartbeat.state == "draining"
        if said_goodbye or is_stopping or (slot.drained_by and not held):
            self._context.log("Left.", slot=slot.name)
            for task in held:
                self._dispatcher.release(TaskEnd(task))
        else:
            self._context.counters["slots_lost"] += 1
            self._context.warn(f"Lost, with {len(held)} tasks, which go to other slots.", slot=slot.name)
            self.withdraw(held, Withdrawal.SLOT_LOST)

    def audit(self, reports_drained: bool) -> None:
        """After each survey. A slot is not judged while its last reports may be unread."""
        for task in self._tasks:
            # A slot that goes on with other tasks is never idle, but stops listing one whose last report was lost.
            if task.computed and (beat := task.slot.heartbeat) and beat.beat != task.last_beat:
                task.last_beat = beat.beat
                task.unlisted_beats = 0 if task.id in beat.tasks else task.unlisted_beats + 1
            silence = task.unlisted_beats if task.computed else 0 if task.spilling else task.slot.idle_beats
            if silence >= _IDLE_BEATS and reports_drained:
                self.withdraw([task], Withdrawal.UNANSWERED)
            elif task.slot.name not in self._context.scheduler.slots:
                self.withdraw([task], Withdrawal.RECALL)
                if task.slot.drained_by and self._is_claimed_ahead(task):
                    self.withdraw([task], Withdrawal.CANCEL)
                    task.cancelled = True
            if task.owner is None and self._jobs.listed:
                self.enforce_stop(task.claim.job)

    def _is_claimed_ahead(self, task: SentTask) -> bool:
        """A distant slot, or one that uses a server, claims its next task while the one before still runs."""
        placed = task.slot.placement.tasks
        if task.cancelled or not (task.placed and task.placed.claimed) or task.placed is placed[0]:
            return False
        return not any(other.ending for other in self._tasks if other.placed is placed[0])

    def flush(self) -> None:
        """Ask Redis for the withdrawals that are wanted."""
        if self._wanted and self._context.is_due(Withdraw):
            self._wanted = {task: None for task in self._wanted if task.id in self._tasks.by_id and not task.ending}
            self._asked = {task: task.withdrawal for task in self._wanted if task.withdrawal}
            unclaimed = [task.id for task, reason in self._asked.items() if reason < Withdrawal.CANCEL]
            regardless = [task.id for task, reason in self._asked.items() if reason >= Withdrawal.CANCEL]
            if self._asked:
                self._context.request(Withdraw(unclaimed, regardless))

    def on_withdrawn(self, withdrawn: Withdrawn) -> None:
        for task, reason in self._asked.items():
            if task.withdrawal is reason:
                task.withdrawal = None
                del self._wanted[task]
            if task.id in self._tasks.by_id and not task.ending:
                self._conclude(task, reason, task.id in withdrawn.claimed)
        self._asked = {}

    def _conclude(self, task: SentTask, reason: Withdrawal, claimed: bool) -> None:
        if reason is Withdrawal.UNANSWERED and claimed and not task.doubted:
            task.doubted, task.unlisted_beats = True, _IDLE_BEATS - _CONFIRMING_BEATS
            task.slot.idle_beats = min(task.slot.idle_beats, task.unlisted_beats)
        elif reason in (Withdrawal.UNANSWERED, Withdrawal.SLOT_LOST) or not claimed:
            if reason is Withdrawal.UNANSWERED:
                task.slot.quarantine("It did not answer a task that it was sent.")
            self._dispatcher.release(TaskEnd(task, lost=claimed))
        elif task.placed:
            task.placed.claimed = True
