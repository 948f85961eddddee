"""Tells an engine that queues its work on a server which call comes next, so that the server need not wait for it."""

from collections import deque
from collections.abc import Callable

from flowq.nodes.generation.generators import IMAGE_TO_IMAGE
from flowq.nodes.generation.metadata import TEXT_TO_IMAGE
from flowq.protocol.errors import PermanentError
from flowq.protocol.tasks import Task, TaskInvocation
from flowq.sdk.context import Context, reseeded
from flowq.sdk.interfaces import NextCall, Runtime
from flowq.sdk.registry import definitions
from flowq_worker.running.held_task import HeldTask


def context_of(runtime: Runtime, task: Task, invocation: TaskInvocation) -> Context:
    trail, depth = invocation.trail, task.key_length
    chunk = trail[depth] if trail[depth:] else None
    ctx = Context(runtime, task.job, task.seed, task.node, trail[:depth], chunk, invocation.attempt)
    return ctx if invocation.seed is None else reseeded(ctx, invocation.seed)


class Lookahead:
    """The next call is the running task's, or else the first of a task that is claimed ahead.

    Only claimed work is shown, since the coordinator may give any other to another slot.
    """

    def __init__(self, runtime: Runtime, is_draining: Callable[[], bool]) -> None:
        self._runtime, self._is_draining = runtime, is_draining
        self.claimed: Callable[[], HeldTask | None] = lambda: None
        self._task: Task | None = None
        self._unstarted: deque[list[TaskInvocation]] = deque()
        self._invocation: TaskInvocation | None = None
        self._call: NextCall | None = None

    def begin(self, task: Task, unstarted: deque[list[TaskInvocation]]) -> None:
        """`unstarted` has the task's calls that have not begun. Another thread may hand them back at any time."""
        self._task, self._unstarted, self._invocation, self._call = task, unstarted, None, None

    def next_call(self) -> NextCall | None:
        try:
            task, invocations = self._task, self._unstarted[0]
        except IndexError:
            held = self.claimed()
            task, invocations = (held.task, held.task.invocations) if held else (None, [])
        if not (task and invocations) or task.suspect or (self._task and self._task.suspect) or self._is_draining():
            return None
        if invocations[0] is not self._invocation:
            self._invocation, self._call = invocations[0], self._prepare(task, invocations[0])
        return self._call

    def _prepare(self, task: Task, invocation: TaskInvocation) -> NextCall | None:
        if invocation.asks or task.node_type not in (TEXT_TO_IMAGE, IMAGE_TO_IMAGE):
            return None
        definition = definitions[task.node_type]
        try:
            arguments = definition.arguments(definition.descriptor.defaults | invocation.inputs, self._runtime.blobs)
        except PermanentError:
            return None
        return NextCall(task.node_type, arguments, context_of(self._runtime, task, invocation))
