"""The core's side of a job's kernel: it asks for one step at a time, and records what each has made."""

import math
from collections import defaultdict

from flowq.coordinator.core.events import FramesFound, JobsListed, RecordsFound
from flowq.coordinator.core.instructions import Evaluate, ListJobs, LookUpFrames, LookUpRecords
from flowq.coordinator.core.invocations.invocation import Invocation
from flowq.coordinator.core.lifecycle.lifecycle import Lifecycle
from flowq.coordinator.core.lifecycle.reuse import Reuse
from flowq.coordinator.core.recording.inheritance import keeps_a_row
from flowq.coordinator.core.recording.recorder import TooLarge
from flowq.coordinator.core.runs.progress import ProgressReporter
from flowq.coordinator.evaluation.steps import StepRequest, StepResult
from flowq.kernel.answers import Finished, Yielded
from flowq.kernel.outbox import Failure, Outbox, Ready
from flowq.protocol.jobs import JobOptions
from flowq.protocol.values import Trail, references_in
from flowq.store.rows import encode_trail


class Stepper:
    """Feeds the kernel its answers and empties its outbox. A step may take any time, and only this job waits."""

    def __init__(
        self, evaluation: int, lifecycle: Lifecycle, reuse: Reuse, progress: ProgressReporter, repeated: bool
    ) -> None:
        self._evaluation, self._lifecycle, self._reuse, self._progress = evaluation, lifecycle, reuse, progress
        self._context, self._recorder, self._repeated = lifecycle.context, lifecycle.recorder, repeated
        self.finished = False
        self.is_stepping = False
        """From asking for a step until its result is recorded."""
        self._unrecorded: StepResult | None = None
        self._more = True
        self._narrowing, self._extra_window = 1, 0
        self._new_options: str | None = None
        self.poll_at = math.inf
        self._count_at, self._counted = -math.inf, False
        self._frames_wanted = 0
        self.streams: dict[str, tuple[Trail, int | None]] = {}
        """By node, the open streams that clients push into, with the length that the kernel has been told."""
        self.throttled: list[str] = []

    def narrow(self, divisor: int) -> None:
        if divisor != self._narrowing:
            self._narrowing, self._more = divisor, True
            if self._extra_window:
                self.change_options(self._lifecycle.job.options)

    def widen(self, keys: int) -> None:
        """The window is to hold this many beyond what the job's options say."""
        if keys != self._extra_window:
            self._extra_window = keys
            self.change_options(self._lifecycle.job.options)

    def change_options(self, options: JobOptions) -> None:
        window = options.window + self._extra_window * self._narrowing
        self._new_options, self._more = options.model_copy(update={"window": window}).model_dump_json(), True

    @property
    def has_more(self) -> bool:
        """More invocations may come without any slot doing anything."""
        return self._more or self.is_stepping

    @property
    def is_quiet(self) -> bool:
        """The kernel has heard all that there is, and has done all that follows."""
        unread = any(length is None for _, length in self.streams.values())
        return not (self.has_more or self._frames_wanted or unread) and self._lifecycle.answers.is_empty

    @property
    def is_waiting(self) -> bool:
        """It wants a step, at a later time or once SQL has caught up."""
        return not self.is_stepping and (self._more or self.poll_at < math.inf or self._lifecycle.answers.any_ready)

    @property
    def is_counted(self) -> bool:
        return self._counted

    def advance(self, always_count: bool) -> None:
        context, answers = self._context, self._lifecycle.answers
        if self.is_stepping or self.finished:
            return
        count = always_count or context.now >= self._count_at
        wanted = answers.any_ready or self._more or context.now >= self.poll_at or (count and not self._counted)
        if wanted and not context.commits_lag:
            self.is_stepping, self._more = True, False
            request = StepRequest(answers.take(), self._narrowing, count, self._new_options)
            self._new_options = None
            context.instructions.append(Evaluate(self._evaluation, request))

    def on_step(self, result: StepResult) -> None:
        if self._repeated and (look_up := self._earlier_records(result.outbox)):
            self._unrecorded = result
            self._context.instructions.append(look_up)
        else:
            self._record(result, RecordsFound(self._evaluation, {}, frozenset()))

    def _earlier_records(self, outbox: Outbox) -> LookUpRecords | None:
        """Assets and failures are numbered events, so those of an earlier evaluation must not be made again."""
        results: dict[tuple[str, str], list[bytes]] = defaultdict(list)
        failures: dict[str, list[bytes]] = defaultdict(list)
        for result in outbox.results:
            if any(references_in(result.value)):
                results[result.node, result.handle].append(encode_trail(result.trail))
        for ready in outbox.ready:
            if ready.ancestors and keeps_a_row(ready.ancestors):
                results[ready.node, ""].append(encode_trail(ready.trail))
        for failure in outbox.failures:
            failures[failure.node].append(encode_trail(failure.trail))
        recorder = self._recorder
        return (
            LookUpRecords(self._evaluation, recorder.serial, recorder.run, results, failures)
            if results or failures
            else None
        )

    def on_records(self, found: RecordsFound) -> None:
        assert self._unrecorded
        result, self._unrecorded = self._unrecorded, None
        self._record(result, found)

    def _record(self, step: StepResult, earlier: RecordsFound) -> None:
        lifecycle, recorder, outbox, now = self._lifecycle, self._recorder, step.outbox, self._context.now
        nodes = lifecycle.nodes
        self.is_stepping, self.finished, self._more = False, step.finished, self._more or step.more
        self.poll_at = math.inf if step.poll_seconds is None else now + step.poll_seconds
        for node in outbox.started:
            recorder.node_update(nodes[node], "running")
        for result in outbox.results:
            try:
                recorder.result(nodes[result.node], result, earlier.images)
            except TooLarge as error:
                outbox.failures.append(Failure(result.node, result.trail, {}, str(error), result.handle))
        for pairing in outbox.pairings:
            recorder.pairing(pairing)
        for failure in outbox.failures:
            if (failure.node, failure.handle, encode_trail(failure.trail)) not in earlier.failures:
                recorder.failure(nodes[failure.node], failure)
            lifecycle.apply_policy(nodes[failure.node], failure.trail, failure.error)
        for notice in outbox.notices:
            recorder.show(notice)
        for ended in outbox.ended:
            self._progress.on_node_ended(ended)
        self._counted = step.counts is not None
        if step.counts:
            self._progress.on_counts(step.counts)
            self._count_at = now + self._progress.interval
        self._throttle(step.throttled)
        self._admit(outbox.ready, earlier)
        for wanted in outbox.wanted:
            self._frames_wanted += 1
            pushed = nodes[wanted.node].descriptor.runs_on == "client"
            self._context.instructions.append(LookUpFrames(self._evaluation, recorder.serial, wanted, pushed))

    def _throttle(self, throttled: list[str]) -> None:
        for node in dict.fromkeys(self.throttled + throttled):
            if (node in throttled) != (node in self.throttled):
                self._lifecycle.throttle(self._lifecycle.nodes[node], node in throttled)
        self.throttled = throttled

    def _admit(self, ready: list[Ready], earlier: RecordsFound) -> None:
        nodes, admit = self._lifecycle.nodes, self._reuse.admit
        for node_id, trail, inputs, ancestors in ready:
            if (node := nodes[node_id]).descriptor.runs_on == "client":
                self.streams[node_id] = trail, None
                self._context.hasten(ListJobs)
            else:
                invocation = node.invocations[trail] = Invocation(node, trail, inputs, self._context.wall)
                if ancestors:
                    invocation.ancestors = ancestors
                    invocation.earlier_assets = earlier.images.get((node_id, "", invocation.encoded_trail), ())
                admit(invocation)

    def on_frames(self, found: FramesFound) -> None:
        self._frames_wanted -= 1
        self._lifecycle.answers.add(found.supplied)

    def on_listing(self, listing: JobsListed) -> None:
        for node, (trail, told) in list(self.streams.items()):
            if (extent := listing.streams.get((self._recorder.serial, node))) is None:
                continue
            length, ended = extent
            self.streams[node] = trail, length
            if ended:
                del self.streams[node]
                self._lifecycle.answers.add(Finished(node, trail, length))
            elif length != told:
                self._lifecycle.answers.add(Yielded(node, trail, length - 1))
