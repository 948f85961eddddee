"""What holds between any two turns of the core. Checking is linear in all that it holds, so only tests do."""

from flowq.coordinator.core.context import LeaderContext
from flowq.coordinator.core.invocations import states
from flowq.coordinator.core.lifecycle.tasks import TaskTable
from flowq.coordinator.core.runs.jobs import ActiveJobs
from flowq.coordinator.core.runs.run import Run
from flowq.coordinator.core.slots.registry import SlotRegistry


def check(context: LeaderContext, tasks: TaskTable, registry: SlotRegistry, jobs: ActiveJobs) -> None:
    assert context.committed < context.pending.number <= context.committed + 2, "One commit is in flight at most."
    for run in jobs.runs.values():
        assert run.job.id in jobs.requests and not run.closed, f"{run.job.id} has a run, and is not active."
        _check_run(run, tasks)
    _check_slots(context, tasks, registry)
    owners = {run.lifecycle for run in jobs.runs.values() if not run.catching_up}
    for task in tasks:
        assert task.owner is None or task.owner in owners, f"{task.id} belongs to no run that is under way."
        assert task.owner or task.cancelled or task.ending or not task.invocations, f"{task.id} holds invocations."
    for job in tasks.deferred:
        assert job in jobs.requests, f"News waits for {job}, which is not active."
        assert job not in jobs.runs or jobs.runs[job].catching_up, f"News waits for {job}, which has caught up."


def _check_run(run: Run, tasks: TaskTable) -> None:
    """Each invocation is in the one place that its state names, and so cannot be forgotten."""
    lifecycle = run.lifecycle
    nodes = lifecycle.nodes.values()
    paged = (each for pager in run.reuse.pagers.values() for each in pager.page)
    places = {
        states.NEW: {each for node in nodes for each in node.new},
        states.LOOKING_UP: {*paged, *run.reuse.weight_checks.parked},
        states.CACHE_HIT: {hit.invocation for hit in run.reuse.hits},
        states.HELD: {each for node in nodes for each in node.held.values()},
        states.DEFERRED: {each for node in nodes for alike in node.deferred.values() for each in alike.values()},
        states.READY: {each for node in nodes for each in node.invocations.values() if each.queue},
        states.SENT: {each for task in tasks.of_job(run.job.id) for each in task.unanswered()},
        states.RETRYING: {timer[-1] for timer in lifecycle.retry_timers if timer[-1].state is states.RETRYING},
    }
    for node in nodes:
        assert node.throttled or not node.held, f"{node.id} holds invocations back for no reason."
        for trail, each in node.invocations.items():
            assert each in places.get(each.state, ()), f"{node.id} {trail} is {each.state.name}, and not in its place."
            assert each.failures <= node.retries, f"{node.id} {trail} has spent its retries, and goes on."
    assert sum(map(len, places.values())) == sum(len(node.invocations) for node in nodes), "One is in two places."
    assert lifecycle.share.waiting == len(places[states.READY]), "Placement counts other invocations."
    assert not (run.admitted and (run.stopping or run.catching_up)), f"{run.job.id} may not be sent work."


def _check_slots(context: LeaderContext, tasks: TaskTable, registry: SlotRegistry) -> None:
    for name, placement in context.scheduler.slots.items():
        assert registry.slots[name].placement is placement, f"Placement has an earlier start of {name}."
    for slot in registry.slots.values():
        held = [task for task in tasks if task.slot is slot]
        placed = [task.placed for task in held if task.placed]
        assert placed == slot.placement.tasks and len(placed) <= 2, f"Placement has other tasks for {slot.name}."
        assert slot.inherited == sum(not task.computed for task in held) - len(placed), (
            f"{slot.name} has other inherited tasks."
        )
    for task in tasks:
        is_alive = registry.slots.get(task.slot.name) is task.slot
        assert is_alive or task.withdrawal or task.ending, f"{task.id} is left on a slot that is gone."
