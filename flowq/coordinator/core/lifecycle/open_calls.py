"""The invocations that have not ended. Only the leader knows them, and logging each would double a job's writes."""

from collections import deque
from collections.abc import Mapping
from itertools import chain, islice

from flowq.coordinator.core.context import LeaderContext
from flowq.coordinator.core.instructions import AnswerOpenCalls
from flowq.coordinator.core.invocations.invocation import Invocation
from flowq.coordinator.core.lifecycle.lifecycle import Lifecycle
from flowq.coordinator.core.lifecycle.tasks import TaskTable
from flowq.protocol.calls import MOST_OPEN_CALLS, OpenCall, OpenCalls


def on_slots(lifecycle: Lifecycle, tasks: TaskTable) -> dict[Invocation, str]:
    """The invocations that are in a task, with their slots."""
    return {each: task.slot.name for task in tasks.of_job(lifecycle.job.id) for each in task.unanswered()}


def open_calls(lifecycle: Lifecycle, slots: Mapping[Invocation, str]) -> OpenCalls:
    nodes = lifecycle.nodes.values()
    sent = (_call(each, slot) for each, slot in slots.items() if each.trail in each.node.invocations)
    waiting = (_call(each, None) for node in nodes for each in node.invocations.values() if each not in slots)
    calls = list(islice(chain(sent, waiting), MOST_OPEN_CALLS))
    return OpenCalls(lifecycle.context.wall, calls, sum(len(node.invocations) for node in nodes))


def _call(invocation: Invocation, slot: str | None) -> OpenCall:
    sent = invocation.sent if slot else None
    attempts = invocation.attempt - 1
    return OpenCall(invocation.node.id, invocation.trail, invocation.inputs, attempts, invocation.requested, slot, sent)


class OpenCallAnswers:
    """Holds each answer until all that came before it is committed, so that its reader finds the other calls in SQL."""

    def __init__(self, context: LeaderContext, tasks: TaskTable) -> None:
        self._context, self._tasks = context, tasks
        self._held: deque[tuple[int, AnswerOpenCalls]] = deque()

    def on_question(self, token: str, lifecycle: Lifecycle | None) -> None:
        context = self._context
        found = OpenCalls(context.wall, [], 0)
        if lifecycle:
            found = open_calls(lifecycle, on_slots(lifecycle, self._tasks))
        self._held.append((context.await_commit(), AnswerOpenCalls(token, found)))

    def on_committed(self) -> None:
        while self._held and self._held[0][0] <= self._context.committed:
            self._context.instructions.append(self._held.popleft()[1])
