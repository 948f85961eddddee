"""What must hold of placement after any turn of the core. Only this module looks inside the core."""

from collections import Counter

from flowq.placement.slots import Availability

_INVOCATIONS_PER_TURN = 16


def scheduler_of(core):
    return core._context.scheduler


class Checker:
    """Checks placement every time. The core's own check visits every invocation, so it is rarer with many."""

    def __init__(self, core, slots):
        self._core, self._slots, self._scheduler = core, slots, scheduler_of(core)
        self._turns_unchecked = 0

    def check(self):
        core = self._core
        runs, states = core._jobs.runs.values(), [slot.placement for slot in core._registry.slots.values()]
        self._turns_unchecked += 1
        if self._turns_unchecked * _INVOCATIONS_PER_TURN >= sum(run.lifecycle.share.waiting for run in runs):
            self._turns_unchecked = 0
            core.check_invariants()
        # A slot that is gone keeps its tasks until Redis has withdrawn them.
        placed = [task.placed for task in core._tasks]
        self._check_slots(states)
        for run in runs:
            self._check_share(run.lifecycle.share, run.admitted, {*states, *(task.slot for task in placed)}, placed)
        queues = [queue for run in runs if run.admitted for queue in run.lifecycle.share.queued]
        self._check_waiting(queues, states)
        self._check_pools({queue.model for queue in queues} - {""})

    def _check_slots(self, states):
        scheduler = self._scheduler
        for state in states:
            assert len(state.tasks) <= 2
            assert (state.free is Availability.IDLE) == (state.name in scheduler.slots and not state.tasks)
        assert scheduler._pools.free == sum(state.free is not None for state in states)

    def _check_share(self, share, admitted, states, placed):
        assert share.queued.keys() == {queue for queue in share.queues.values() if queue.waiting}
        assert share.waiting == sum(queue.waiting for queue in share.queued)
        assert (share in self._scheduler._demand.shares) == bool(admitted and share.waiting)
        assert share.slots == sum(state.counted_for is share for state in states)
        for queue in share.queues.values():
            assert queue.running == sum(len(task.invocations) for task in placed if task.queue is queue)

    def _check_waiting(self, queues, states):
        idle = [s for s in states if s.free is Availability.IDLE and not self._slots[s.name].cannot_load]
        waiting = Counter()
        for queue in queues:
            waiting[queue.model] += queue.waiting
            for state in () if queue.retries else idle:
                could = state.can(queue.requirements) and state.is_warm(queue)
                assert not could, f"{state.name} is idle beside work that it could begin."
        assert self._scheduler._demand.items == waiting

    def _check_pools(self, models):
        for requirements, pool in self._scheduler._pools.items():
            able = {state for state in self._scheduler.slots.values() if state.can(requirements)}
            assert (set(pool.holders()), pool.size) == (able, len(able))
            assert set(pool.all_free()) == {state for state in able if state.free is not None}
            for model in models:
                assert set(pool.holders(model)) == {state for state in able if model in state.models}
