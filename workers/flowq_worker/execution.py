"""Runs one task's invocations. Each gets its own answer, and whatever is not answered goes back to the coordinator."""

import hashlib
import logging
import time
import traceback
from collections import deque
from contextlib import suppress

from flowq.protocol import tasks
from flowq.protocol.errors import Cancelled, PermanentError, StorageUnavailable, describe
from flowq.protocol.logs import concerning, redacted
from flowq.protocol.tasks import Cause, Task, TaskInvocation
from flowq.protocol.values import Frame, pack
from flowq.sdk.calling import call_batch, frames_of
from flowq.sdk.context import Context, seed_was_read
from flowq.sdk.frames import FrameTally
from flowq.sdk.registry import definitions
from flowq_worker.deadline import TimedOut
from flowq_worker.models import free_memory, is_out_of_memory
from flowq_worker.reporter import Reporter
from flowq_worker.runtime import SlotRuntime

log = logging.getLogger(__name__)

_MAX_FRAME = 128 << 20
_MAX_ERROR = 4000


def _packed(frame: Frame) -> bytes:
    if len(packed := pack(frame)) > _MAX_FRAME:
        raise PermanentError(
            f"An output takes {len(packed) >> 20} MB, and the limit is {_MAX_FRAME >> 20}. "
            "Return pictures as flowq.Image, and yield long lists item by item."
        )
    return packed


class Execution:
    """One task on a slot: it groups the invocations into batches, calls the node, and reports on each."""

    def __init__(self, task: Task, runtime: SlotRuntime, reporter: Reporter) -> None:
        self._task, self._runtime, self._reporter = task, runtime, reporter
        self._definition = definitions[task.node_type]
        self._descriptor = self._definition.descriptor
        self._unstarted = deque(self._calls())
        self._began = time.monotonic()
        self._seconds = 0.0
        self.succeeded = self.failed = 0

    def _batch_kind(self, invocation: TaskInvocation) -> bytes:
        batch = self._descriptor.batch
        return pack(
            [self._task.node_type, batch.shared(invocation.inputs) if batch else sorted(invocation.inputs.items())]
        )

    def _calls(self) -> list[list[TaskInvocation]]:
        if (batch := self._descriptor.batch) is None:
            return [[invocation] for invocation in self._task.invocations]
        kinds: dict[bytes, list[TaskInvocation]] = {}
        for invocation in self._task.invocations:
            kinds.setdefault(self._batch_kind(invocation), []).append(invocation)
        return [
            invocations[start : start + batch.size]
            for invocations in kinds.values()
            for start in range(0, len(invocations), batch.size)
        ]

    def run(self) -> None:
        runtime = self._runtime
        runtime.begin(self._task)
        # Taken first, so that the task does some work however small its budget is.
        invocations = self._take()
        self._reporter.begin(self._task, self._hand_back_if_late)
        with suppress(Cancelled):
            while invocations:
                self._attempt(invocations)
                self._reporter.flush_if_full()
                invocations = self._take()
        self._reporter.end(
            seconds=self._seconds,
            succeeded=self.succeeded,
            load_seconds=runtime.load_seconds,
            models=runtime.models.labels,
        )

    def _take(self) -> list[TaskInvocation]:
        try:
            return [] if self._runtime.shared.draining else self._unstarted.popleft()
        except IndexError:
            return []

    def _hand_back_if_late(self) -> None:
        """So that no invocation waits in a task behind one that turned out slow."""
        runtime = self._runtime
        if not runtime.loading and time.monotonic() - self._began - runtime.load_seconds > self._task.budget:
            with suppress(IndexError):
                while True:
                    for invocation in self._unstarted.pop():
                        self._reporter.add(tasks.UnstartedSignal(invocation.trail, invocation.input_hash))

    def _attempt(self, invocations: list[TaskInvocation]) -> None:
        """A batch that fails is split, so that only the bad item fails."""
        runtime = self._runtime
        if runtime.cancelled():
            raise Cancelled
        limits = runtime.batch_limits
        if not limits or len(invocations) <= limits.get(self._batch_kind(invocations[0]), len(invocations)):
            if (failure := self._call(invocations)) is None:
                return None
            cause = failure[0]
            if cause == "memory":
                free_memory()
                if runtime.models.evict_idle():
                    return self._attempt(invocations)
                limits[self._batch_kind(invocations[0])] = (len(invocations) + 1) // 2
            if cause in ("load", "storage"):
                self._unstarted.clear()
            if len(invocations) == 1 or cause in ("load", "storage"):
                return self._fail(invocations, *failure)
        half = (len(invocations) + 1) // 2
        self._attempt(invocations[:half])
        return self._attempt(invocations[half:])

    def _call(self, invocations: list[TaskInvocation]) -> tuple[Cause, bool, str, str] | None:
        """Returns the failure, as text only: an exception would keep the tensors of its frames alive."""
        task, runtime, depth = self._task, self._runtime, self._task.key_length
        contexts = [
            Context(
                runtime,
                task.job,
                task.seed,
                task.node,
                trail[:depth],
                trail[depth] if len(trail) > depth else None,
                attempt,
            )
            for trail, _, attempt, *_ in invocations
        ]
        runtime.models.in_use.clear()
        runtime.loading = False
        began = time.monotonic() - runtime.load_seconds
        try:
            try:
                if task.timeout:
                    runtime.deadline.start(task.id, task.timeout * len(invocations))
                with concerning(job=task.job, node=task.node, key=list(invocations[0].trail)):
                    answers = self._answers(invocations, contexts)
            finally:
                runtime.deadline.stop()
        except Cancelled:
            raise
        except BaseException as error:
            # The signal that drains a host also ends a node's own subprocesses, which is not the item's fault.
            if runtime.cancelled() or runtime.shared.draining:
                raise Cancelled from None
            return self._explain(error)
        # A node that saw `ctx.cancelled` may have returned unfinished work.
        if runtime.cancelled():
            raise Cancelled
        self._reporter.add(*answers, size=sum(len(a.outputs) for a in answers if type(a) is tasks.SuccessSignal))
        self._seconds += time.monotonic() - runtime.load_seconds - began
        self.succeeded += len(invocations)
        return None

    def _explain(self, error: BaseException) -> tuple[Cause, bool, str, str]:
        loading, self._runtime.loading = self._runtime.loading, False
        cause: Cause = "memory" if is_out_of_memory(error) else "load" if loading else "node"
        if isinstance(error, TimedOut):
            text = (
                "The model did not load in half an hour." if loading else f"Timed out after {self._task.timeout:g} s."
            )
        else:
            text = redacted(describe(error))[:_MAX_ERROR]
        trace = redacted("".join(traceback.format_exception(error)))[-_MAX_ERROR:]
        return (
            "storage" if isinstance(error, StorageUnavailable) else cause,
            isinstance(error, PermanentError),
            text,
            trace,
        )

    def _fail(self, invocations: list[TaskInvocation], cause: Cause, permanent: bool, text: str, trace: str) -> None:
        self.failed += len(invocations)
        for invocation in invocations:
            log.warning(
                "%s", text, extra={"job": self._task.job, "node": self._task.node, "key": list(invocation.trail)}
            )
            self._reporter.add(
                tasks.FailureSignal(invocation.trail, invocation.input_hash, cause, permanent, text, trace)
            )

    def _answers(self, invocations: list[TaskInvocation], contexts: list[Context]) -> list[tasks.Signal]:
        definition, blobs = self._definition, self._runtime.blobs
        if self._descriptor.generator:
            return self._generate(invocations[0], contexts[0])
        if self._descriptor.batch:
            frames = call_batch(definition, [invocation.inputs for invocation in invocations], contexts, blobs)
        else:
            frames = list(frames_of(definition, invocations[0].inputs, contexts[0], blobs))
        answers: list[tasks.Signal] = []
        seeded = any(map(seed_was_read, contexts))
        for invocation, frame in zip(invocations, frames, strict=True):
            if definition.outputs is not None:
                tally = FrameTally(self._descriptor)
                tally.add(frame)
                answers += _lineage(invocation, tally)
            answers.append(tasks.SuccessSignal(invocation.trail, invocation.input_hash, 0, seeded, _packed(frame)))
        return answers

    def _generate(self, invocation: TaskInvocation, ctx: Context) -> list[tasks.Signal]:
        runtime, tally = self._runtime, FrameTally(self._descriptor)
        held: list[tasks.Signal] = []
        latest: Frame = {}
        count, digest = 0, b""
        for frame in frames_of(self._definition, invocation.inputs, ctx, runtime.blobs):
            if runtime.cancelled():
                raise Cancelled
            latest |= tally.add(frame)
            packed = _packed(frame)
            count, digest = count + 1, hashlib.blake2b(digest + packed, digest_size=16).digest()
            if count == invocation.frames and digest != invocation.digest:
                raise _diverged(invocation)
            if count > invocation.frames:
                signal = tasks.FrameSignal(invocation.trail, invocation.input_hash, count - 1, digest, packed)
                if self._descriptor.atomic:
                    held.append(signal)
                else:
                    with runtime.deadline.suspended(None):
                        self._reporter.add(signal, size=len(packed))
                        self._reporter.flush_if_full()
        if count < invocation.frames:
            raise _diverged(invocation)
        done = tasks.SuccessSignal(invocation.trail, invocation.input_hash, count, seed_was_read(ctx), _packed(latest))
        return [*held, *_lineage(invocation, tally), done]


def _lineage(invocation: TaskInvocation, tally: FrameTally) -> list[tasks.Signal]:
    dropped = [tasks.DroppedSignal(invocation.trail, invocation.input_hash, tally.dropped)] if tally.dropped else []
    closed = [tasks.ClosedSignal(invocation.trail, invocation.input_hash, tally.counts)] if tally.counts else []
    return [*dropped, *closed]


def _diverged(invocation: TaskInvocation) -> PermanentError:
    return PermanentError(
        f"This attempt did not reproduce the {invocation.frames} frames that an earlier one had already released. "
        "Make the generator deterministic (ctx.seed helps), or declare it atomic=True."
    )
