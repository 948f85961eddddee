"""Why a run makes no progress, in words that follow "Waiting for"."""

from collections.abc import Iterator

from flowq.coordinator.core.context import LeaderContext
from flowq.coordinator.core.lifecycle.lifecycle import Lifecycle
from flowq.coordinator.core.lifecycle.reuse import Reuse
from flowq.coordinator.core.lifecycle.tasks import SentTask, TaskTable
from flowq.coordinator.core.runs.server_work import ServerWork
from flowq.coordinator.core.runs.stepping import Stepper
from flowq.coordinator.core.runs.unmet_requirements import what_is_lacking
from flowq.coordinator.core.slots.registry import SlotRegistry

STILL_SECONDS = 15.0
LONG_CALL_SECONDS = 60.0
"""A call is only worth a mention after this, and after three times what its node usually takes."""

_MOST_REASONS = 5
_DURATIONS = ((3600, "an hour"), (600, "ten minutes"), (60, "a minute"))
"""Coarse, since each new wording is committed and printed."""


class WaitReasons:
    """Names a fault as soon as it is known, and whatever else a run is waiting for once it has stood still a while."""

    def __init__(
        self,
        tasks: TaskTable,
        registry: SlotRegistry,
        lifecycle: Lifecycle,
        stepper: Stepper,
        reuse: Reuse,
        server_work: ServerWork,
    ) -> None:
        self._context: LeaderContext = lifecycle.context
        self._tasks, self._registry, self._server_work = tasks, registry, server_work
        self._lifecycle, self._stepper, self._reuse = lifecycle, stepper, reuse

    def reasons(self, admitted: bool, catching_up: bool, still_for: float) -> list[str]:
        tasks = self._tasks.of_job(self._lifecycle.job.id)
        reasons = set(self._faults(tasks, admitted))
        if not reasons and still_for > STILL_SECONDS:
            reasons.update(self._slow_calls(tasks, still_for) if tasks else [self._idleness(catching_up)])
        return sorted(reasons)[:_MOST_REASONS]

    def _faults(self, tasks: list[SentTask], admitted: bool) -> Iterator[str]:
        context, lifecycle = self._context, self._lifecycle
        if trouble := context.redis_trouble:
            yield f"Redis, which is failing: {trouble}."
            return
        if self._reuse.store_error:
            yield f"the blob store. {self._reuse.store_error}"
        lacking: list[str] = []
        if admitted and not self._registry.is_starting:
            needs = {queue.requirements for queue in lifecycle.share.queued}
            unmet = (each for each in needs if not context.scheduler.able(each))
            lacking += filter(None, (what_is_lacking(self._registry.slots.values(), each) for each in unmet))
            lacking += self._server_work.reasons()
        yield from lacking
        troubled = {beat.trouble: task.slot.name for task in tasks if (beat := task.slot.heartbeat) and beat.trouble}
        for trouble, name in troubled.items():
            if not any(trouble in each for each in lacking):
                yield f"{name} to store its pictures. {trouble}"
        downloads = [beat.download if (beat := task.slot.heartbeat) else None for task in tasks]
        if all(downloads):
            yield from (
                f"the download of {each[0]}. `flowq workers` shows how far it is." for each in downloads if each
            )
        if subscribers := [task for task in tasks if task.is_subscribed(context.now)]:
            waiting = {task.slot for task in subscribers}
            if all(task.slot in waiting for task in tasks):
                for task in subscribers:
                    yield f'a message on the channel "{task.channel:.100}", which node "{task.claim.node}" reads.'
        for circuit in lifecycle.fail_fast.open_circuits.values():
            if circuit.load_error and circuit.model in circuit.node.deferred:
                yield f'the model "{circuit.model}", which no slot can load. {circuit.load_error:.300}'

    def _slow_calls(self, tasks: list[SentTask], still_for: float) -> Iterator[str]:
        """Nothing is said while any task is within its time."""
        now, slow = self._context.now, []
        for task in {task.slot: task for task in reversed(tasks)}.values():
            placed, node = task.placed, task.claim.node
            running = now - placed.began if placed else still_for
            if placed and placed is not task.slot.placement.tasks[0]:
                slow.append(f"{task.slot.name} to end its work for another job.")
            elif task.spilling or task.unfetched:
                slow.append("the blob store, through which large inputs and results travel.")
            elif task.slot.is_loading:
                slow.append(f'a slot to load the model of node "{node}".')
            elif running > max(LONG_CALL_SECONDS, 3 * placed.expected if placed and not placed.guessed else 0):
                took = next(words for seconds, words in _DURATIONS if running > seconds)
                doing = "storing the results of" if task.computed else "running"
                slow.append(f'{task.slot.name}, which has been {doing} node "{node}" for over {took}.')
            else:
                return
        yield from slow

    def _idleness(self, catching_up: bool) -> str:
        """It has no task out."""
        lifecycle, stepper = self._lifecycle, self._stepper
        if self._reuse.is_busy:
            return "the database and the blob store to say which results they have."
        if catching_up:
            return "the coordinator to catch up with what is committed."
        if queue := next(iter(lifecycle.share.queued), None):
            able = self._context.scheduler.able(queue.requirements)
            if not able:
                return "a slot to become ready. `flowq workers` shows their states."
            if any(not slot.tasks for slot in able):
                return f'another slot to try node "{queue.node}", which has failed on the idle ones.'
            ranks = (task.queue.share.priority for slot in able for task in slot.tasks)
            higher = " with a higher priority" if min(ranks) > lifecycle.share.priority else ""
            return f'a slot. All that can run node "{queue.node}" are working for jobs{higher or " that came first"}.'
        if lifecycle.retry_timers or lifecycle.fail_fast.open_circuits:
            return "the pause before failed items are tried again."
        if stepper.streams:
            return f'a client to push into the stream "{next(iter(stepper.streams))}", or to end it.'
        running = [node.id for node in lifecycle.nodes.values() if node.status == "running"]
        own = [name for name in running if lifecycle.nodes[name].descriptor.runs_on == "coordinator"]
        return f"the nodes that run in the coordinator: {', '.join(own[:10]) or 'none has begun'}."
