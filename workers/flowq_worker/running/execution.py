"""Runs one task's calls, on the nodes' thread. Whatever is not answered goes back to the coordinator."""

import time
from collections import deque
from collections.abc import Collection
from contextlib import suppress
from typing import Any, Literal

from flowq.nodes.generation.engines import weights_of
from flowq.nodes.generation.loading import load_options
from flowq.protocol.errors import Cancelled, PermanentError, ServerOutOfMemory
from flowq.protocol.events import LogUpdate
from flowq.protocol.signals import Cause, UnstartedSignal, WeightsSignal
from flowq.protocol.tasks import Task, TaskInvocation
from flowq.protocol.values import Frame, Values, pack
from flowq.sdk.batches import PROGRESS, BatchProgress
from flowq.sdk.calling import call_batch, frames_of, kept_frame
from flowq.sdk.context import Context, job_was_read, seed_was_read
from flowq.sdk.conversion import Deferral
from flowq.sdk.media import ENCODING
from flowq.sdk.registry import definitions
from flowq_worker.models.cache import free_memory, peak_memory_share
from flowq_worker.models.faults import DoesNotFit, NoRoomForWeights, has_lost_context, is_out_of_memory
from flowq_worker.models.weight_checks import OtherWeights
from flowq_worker.reporting.signals import CallFacts, Failure, Frames, TaskSignals, began_in_format_1
from flowq_worker.running.call_faults import FailedCall, ServerFault, server_fault
from flowq_worker.running.deadline import TimedOut
from flowq_worker.running.held_task import HeldTask
from flowq_worker.running.lookahead import context_of
from flowq_worker.running.runtime import SlotRuntime
from flowq_worker.slot.shared_state import BUSY, WAITING, Stage


class Execution:
    """One task on a slot: it groups the invocations into batches, calls the node, and recovers from failed calls."""

    def __init__(self, task: Task, held: HeldTask, runtime: SlotRuntime) -> None:
        self._task, self._held, self._runtime = task, held, runtime
        self._definition = definitions[task.node_type]
        self._descriptor = self._definition.descriptor
        self._signals = TaskSignals(held, self._descriptor, runtime.uploader, runtime.reporter)
        self._deferral = Deferral(runtime.blobs)
        self._unstarted = deque(self._calls())
        self._began = time.monotonic()
        self._seconds = 0.0
        self._batch = self._batch_limit = 0
        self.returned = 0
        """How many invocations have had a call that returned."""
        self.failed: list[tuple[TaskInvocation, Failure]] = []
        self.lost_context = False
        """The card is of no more use to this process."""
        self._ran_out: Literal["", "work", "weights", "server"] = ""
        """What the latest failed call lacked memory for, if that was its fault."""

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
        size = self._task.batch or batch.size
        return [alike[start : start + size] for alike in kinds.values() for start in range(0, len(alike), size)]

    def run(self, taken_at: float, waited: float) -> None:
        """Returns when the calls are over. The slot got the task at `taken_at`, after it had `waited` idle."""
        runtime, held = self._runtime, self._held
        runtime.begin(self._task, held)
        runtime.lookahead.begin(self._task, self._unstarted)
        busy = runtime.clock.totals[BUSY]
        # Taken first, so that the task does some work however small its budget is.
        invocations = self._take()
        runtime.reporter.on_tick = self._hand_back_if_late
        with suppress(Cancelled):
            while invocations:
                if not (invocations[0].asks and self._report_weights(invocations)):
                    self._attempt(invocations)
                if self._unstarted:
                    runtime.wait_for_room(held)
                invocations = self._take()
        self._unstarted.clear()
        measured = {
            "seconds": self._seconds,
            "load_seconds": runtime.load_seconds,
            "models": [] if self.lost_context else runtime.models.labels,
            "node_seconds": runtime.clock.totals[BUSY] - busy,
            "slot_seconds": time.monotonic() - taken_at,
            "waited": waited,
            "batch": self._batch,
            "batch_limit": self._batch_limit,
            "memory_share": peak_memory_share() if self._descriptor.batch else 0.0,
        }
        self._end(measured)

    def _end(self, measured: dict[str, Any]) -> None:
        runtime, held, signals = self._runtime, self._held, self._signals
        held.set_stage(Stage.BEHIND)
        if runtime.uploader.has_work_for(held):
            runtime.reporter.announce(held, computed=True, succeeded=self.returned, **measured)
        runtime.uploader.after(
            held, [], lambda _: runtime.reporter.announce(held, ending="done", succeeded=signals.succeeded, **measured)
        )

    def _take(self) -> list[TaskInvocation]:
        try:
            return [] if self._runtime.shared.draining else self._unstarted.popleft()
        except IndexError:
            return []

    def _setup_seconds(self) -> float:
        """The time that this task has spent on loads and downloads, which counts towards no item."""
        return self._runtime.load_seconds + self._runtime.loads.download_seconds

    def _hand_back_if_late(self) -> None:
        """So that no invocation waits in a task behind one that turned out slow."""
        runtime = self._runtime
        is_held_up = runtime.loading or runtime.loads.is_downloading
        if not is_held_up and time.monotonic() - self._began - self._setup_seconds() > self._task.budget:
            with suppress(IndexError):
                while True:
                    for invocation in self._unstarted.pop():
                        runtime.reporter.add(self._held, UnstartedSignal(invocation.trail, invocation.input_hash))

    def _report_weights(self, invocations: list[TaskInvocation]) -> bool:
        """Answers a question about the weights, if it can. If not, the call is made, and meets the same fault."""
        with suppress(PermanentError):
            if weights := self._runtime.fingerprints(invocations[0].inputs, self._descriptor.processor):
                self._runtime.reporter.add(self._held, WeightsSignal(*invocations[0][:2], weights))
                return True
        return False

    def _attempt(self, invocations: list[TaskInvocation]) -> None:
        """A batch that fails is split, so that only the bad item fails."""
        runtime = self._runtime
        if runtime.cancelled() or self.lost_context:
            raise Cancelled
        limits = runtime.batch_limits
        limit = limits.get(self._batch_kind(invocations[0]), len(invocations)) if limits else len(invocations)
        if len(invocations) > limit:
            self._batch_limit = limit
            self._split(invocations)
        elif failed := self._call(invocations):
            self._recover(failed)

    def _split(self, invocations: list[TaskInvocation]) -> None:
        half = (len(invocations) + 1) // 2
        self._attempt(invocations[:half])
        self._attempt(invocations[half:])

    def _recover(self, failed: FailedCall) -> None:
        fault, unfinished, blamed = failed
        if isinstance(fault, ServerFault) and not fault.lacks:
            for invocation in unfinished:
                self._signals.hand_back(invocation, fault.signal(invocation, blamed))
            raise Cancelled  # The rest of the task goes back with its end.
        suspects = [blamed] if blamed else unfinished
        if isinstance(fault, ServerFault) and len(suspects) == 1:
            self._signals.hand_back(suspects[0], fault.signal(suspects[0], blamed))
        elif isinstance(fault, ServerFault) and suspects:
            self._split(suspects)
        elif isinstance(fault, Failure) and suspects:
            self._on_failure(fault, suspects)
        if blamed and len(unfinished) > 1:
            self._attempt([each for each in unfinished if each is not blamed])

    def _on_failure(self, failure: Failure, invocations: list[TaskInvocation]) -> None:
        runtime = self._runtime
        batch_is_too_large = self._ran_out == "work" and len(invocations) > 1
        if self._ran_out in ("work", "weights"):
            free_memory()
            if runtime.models.evict_idle() or (not batch_is_too_large and runtime.models.save_memory()):
                return self._attempt(invocations)
        if batch_is_too_large:
            runtime.batch_limits[self._batch_kind(invocations[0])] = self._batch_limit = (len(invocations) + 1) // 2
        if failure.cause in ("load", "storage", "device"):
            self._unstarted.clear()
        if len(invocations) > 1 and (failure.cause == "node" or batch_is_too_large or self._ran_out == "server"):
            return self._split(invocations)
        for invocation in invocations:
            self.failed.append((invocation, failure))
            self._signals.fail(invocation, failure)
        return None

    def _call(self, invocations: list[TaskInvocation]) -> FailedCall | None:
        task, runtime, clock = self._task, self._runtime, self._runtime.clock
        contexts = [context_of(runtime, task, invocation) for invocation in invocations]
        runtime.models.in_use.clear()
        runtime.loading, runtime.weight_checker.used, runtime.server, runtime.properties = False, {}, None, None
        runtime.uploader.begin_call()
        started, busy = time.time(), clock.totals[BUSY]
        began = clock.enter(BUSY) - self._setup_seconds()
        frames = Frames(self._descriptor) if self._descriptor.generator else None
        PROGRESS.set(progress := BatchProgress() if self._descriptor.batch else None)
        failed, ended = None, began
        try:
            try:
                if task.timeout:
                    runtime.deadline.start(task.id, task.timeout * len(invocations))
                with runtime.concerning(job=task.job, node=task.node, key=list(invocations[0].trail)):
                    given = (
                        self._generate(invocations[0], contexts[0], frames)
                        if frames
                        else self._run(invocations, contexts)
                    )
            finally:
                runtime.deadline.stop()
                ended = clock.enter(WAITING)
                PROGRESS.set(None)
        except Cancelled:
            raise
        except BaseException as error:
            members = dict(zip(contexts, invocations, strict=True))
            kept = self._kept(progress)
            failed = self._failed_call(error, members, kept, progress.blamed if progress else None)
            invocations, given = [members[member] for member in kept], list(kept.values())
        # A node that saw `ctx.cancelled` may have returned unfinished work.
        if runtime.cancelled() or not (invocations or failed):
            raise Cancelled
        if invocations:
            call = self._facts(contexts, started, (clock.totals[BUSY] - busy) / len(invocations))
            if frames:
                self._signals.exhausted(invocations[0], frames, call)
            self._succeed(invocations, given, call)
            self._seconds += max(ended - self._setup_seconds() - began, 0)
        return failed

    def _facts(self, contexts: list[Context], started: float, seconds: float) -> CallFacts:
        seeded = any(map(seed_was_read, contexts))
        if not self._descriptor.cache:
            return CallFacts(seeded, started, seconds, False, "", None, self._runtime.properties)
        of_job = any(map(job_was_read, contexts))
        weights = self._runtime.weight_checker.used or None
        return CallFacts(seeded, started, seconds, of_job, self._descriptor.revision.digest, weights)

    def _succeed(self, invocations: list[TaskInvocation], given: list[Frame], call: CallFacts) -> None:
        named = self._definition.outputs is not None
        for invocation, frame in zip(invocations, given, strict=False):
            self._signals.succeed(invocation, frame, self._deferral.pending_in(frame), call, named)
        self.returned += len(invocations)
        self._batch = max(self._batch, len(invocations))
        if self._runtime.server:
            self._runtime.server.on_success()

    def _kept(self, progress: BatchProgress | None) -> dict[Context, Frame]:
        """One that is no valid result is left out. It is run again, and then fails in the usual way."""
        kept = {}
        for member, result in progress.kept.items() if progress else ():
            with suppress(Exception):
                kept[member] = kept_frame(self._definition, result, self._deferral)
        return kept

    def _failed_call(
        self,
        error: BaseException,
        members: dict[Context, TaskInvocation],
        kept: Collection[Context],
        blamed: Context | None,
    ) -> FailedCall | None:
        """None if nothing is to be made of the error. What is unfinished then goes back with the task's end."""
        runtime = self._runtime
        # The signal that drains a host also ends a node's own subprocesses, which is not the item's fault.
        if runtime.cancelled() or runtime.shared.draining:
            return None
        fault = server_fault(error, runtime) or self._explain(error, next(iter(members.values())).inputs)
        unfinished = {member: invocation for member, invocation in members.items() if member not in kept}
        return FailedCall(fault, list(unfinished.values()), unfinished.get(blamed) if blamed else None)

    def _run(self, invocations: list[TaskInvocation], contexts: list[Context]) -> list[Frame]:
        definition, blobs = self._definition, self._runtime.blobs
        if self._descriptor.batch:
            return call_batch(definition, [each.inputs for each in invocations], contexts, blobs, self._deferral)
        return list(frames_of(definition, invocations[0].inputs, contexts[0], blobs, self._deferral))

    def _generate(self, invocation: TaskInvocation, ctx: Context, frames: Frames) -> list[Frame]:
        """Its frames go to the uploader one by one, so none are left to return."""
        runtime, signals = self._runtime, self._signals
        encoding = ENCODING.set("as in format 1" if began_in_format_1(invocation) else "later")
        try:
            for frame in frames_of(self._definition, invocation.inputs, ctx, runtime.blobs, self._deferral):
                if runtime.cancelled():
                    raise Cancelled
                # An alarm must not interrupt the handing on, and waiting for room is not the node's time.
                with runtime.deadline.suspended(None):
                    runtime.uploader.begin_call()
                    signals.yielded(invocation, frames, frame, self._deferral.pending_in(frame))
                    runtime.wait_for_room(self._held)
                if invocation.trail in signals.failed:
                    break
        finally:
            ENCODING.reset(encoding)
        return []

    def _explain(self, error: BaseException, inputs: Values) -> Failure:
        loading, self._runtime.loading = self._runtime.loading, False
        self._ran_out = ""
        if isinstance(error, ServerOutOfMemory):
            self._ran_out = "server"
            return Failure.of(error, "memory")
        # Asking the card means waiting for it, which after a timeout may never end.
        if not isinstance(error, TimedOut) and has_lost_context(error):
            self.lost_context = True
            return Failure.of(error, "device")
        if isinstance(error, OtherWeights):
            content = f"{self._held.heading.slot} gets none of this work. {error}"
            self._runtime.warn(self._held, LogUpdate(type="log_update", content=content, severity="warning"))
            # Another LoRA is no reason to give up the model's other items.
            of_model = weights_of(inputs.get("model")), *load_options(inputs).replacements.values()
            return Failure.of(error, "load" if error.name in of_model or self._descriptor.processor else "lora")
        loading = loading or isinstance(error, DoesNotFit)
        if is_out_of_memory(error) or isinstance(error, DoesNotFit):
            self._ran_out = "weights" if loading or isinstance(error, NoRoomForWeights) else "work"
        cause: Cause = "load" if loading else "memory" if self._ran_out else "node"
        if not isinstance(error, TimedOut):
            return Failure.of(error, cause)
        text = "The model did not load in half an hour." if loading else f"Timed out after {self._task.timeout:g} s."
        return Failure.of(error, cause, text)
