"""One job's kernel, a step at a time."""

import time
from collections.abc import Callable

from flowq.coordinator.evaluation.activity import Activity, WatchedBlobs, time_limit, timed_out
from flowq.coordinator.evaluation.planning import runs_user_code
from flowq.coordinator.evaluation.portions import split
from flowq.coordinator.evaluation.steps import Counts, EvaluationSpec, StepRequest, StepResult
from flowq.kernel.evaluation import Evaluation
from flowq.kernel.outbox import Outbox
from flowq.kernel.progress import progress
from flowq.kernel.runtime import CoordinatorRuntime
from flowq.protocol.events import NodeNotice
from flowq.protocol.jobs import JobOptions
from flowq.sdk.interfaces import Blobs, ChannelLog
from flowq.sdk.registry import definitions
from flowq.sdk.storage import GuardedBlobs

_STEP_SECONDS = 0.02
_POLL_SECONDS = 0.005
_SLOW_POLL_SECONDS = 0.1
"""A user's node may have a timer running even while it waits for an item."""


class Evaluator:
    """Gives the kernel its answers, lets it work for a short time, and collects what it has made.

    A step ends on time only between two calls of nodes' code. One call that takes long is the watchdog's business.
    """

    def __init__(
        self,
        spec: EvaluationSpec,
        blobs: Blobs,
        channels: ChannelLog,
        activity: Activity,
        clock: Callable[[], float] = time.monotonic,
        window_bytes: int | None = None,
    ) -> None:
        self._activity, self._clock = activity, clock
        self._notices: list[NodeNotice] = []
        runtime = CoordinatorRuntime(WatchedBlobs(GuardedBlobs(blobs), activity), channels, self._notices.append)
        self._evaluation = Evaluation(
            spec.plan,
            spec.job,
            spec.options,
            definitions,
            runtime,
            repeated=spec.repeated,
            observer=activity,
            window_bytes=window_bytes,
        )
        if spec.redraws:
            self._evaluation.redraw(spec.redraws)
        self._users_streams = [
            actor
            for actor in self._evaluation.actors.values()
            if actor.step.descriptor.input_mode == "stream" and runs_user_code(actor.step)
        ]
        for step in (actor.step for actor in self._users_streams):
            if warning := definitions[step.descriptor.type].edit_warning("coordinator"):
                self._notices.append({**warning, "node_id": step.id})
        self._stepped_at = clock()
        self._rest: Outbox | None = None
        """Made, and not yet handed over. The kernel does no more until it is."""

    def step(self, request: StepRequest) -> StepResult:
        """Raises FlowqError when the job must end, and StorageUnavailable when it must be evaluated anew."""
        evaluation = self._evaluation
        if request.options:
            evaluation.change_limits(JobOptions.model_validate_json(request.options))
        evaluation.narrow(request.narrowing)
        evaluation.answer(request.answers)
        # After a rest, the kernel has answers that it has not acted on.
        made, more = (self._rest, True) if self._rest else self._advance()
        advanced, (outbox, self._rest) = not self._rest, split(made)
        more, finished = more or bool(self._rest), evaluation.finished and advanced and not self._rest
        counts = None
        if request.with_counts or finished:
            values = {node: actor.values_sent() for node, actor in evaluation.actors.items()}
            counts = Counts(progress(evaluation.actors), values)
        return StepResult(outbox, more, self._poll_seconds(), finished, evaluation.throttled(), counts)

    def _advance(self) -> tuple[Outbox, bool]:
        deadline = self._clock() + _STEP_SECONDS
        try:
            more = self._evaluation.advance(expired=lambda: self._clock() > deadline)
        finally:
            self._activity.leave()
        self._check_idle_stream_nodes()
        outbox = self._evaluation.take()
        notices = self._notices[:]
        del self._notices[: len(notices)]
        outbox.notices += notices
        return outbox, more

    def _poll_seconds(self) -> float | None:
        if self._evaluation.polling:
            return _POLL_SECONDS
        return _SLOW_POLL_SECONDS if any(actor.running for actor in self._users_streams) else None

    def _check_idle_stream_nodes(self) -> None:
        """A node can also never return without ever blocking, by awaiting what does not come."""
        earlier, self._stepped_at = self._stepped_at, self._clock()
        # Capped, since the time may have gone to another node, or this process may have been frozen.
        for step, seconds in self._evaluation.idle_stream_nodes(min(self._stepped_at - earlier, 1)):
            if seconds > time_limit(step):
                raise timed_out(step)

    def close(self) -> None:
        self._evaluation.close()
