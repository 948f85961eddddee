"""The core's instructions for evaluations. One that cannot be trusted on a thread gets a process."""

import threading

from flowq.coordinator.core.events import CoreEvent, Evaluated, EvaluationFailed
from flowq.coordinator.core.instructions import CloseEvaluation, Evaluate, EvaluationInstruction, StartEvaluation
from flowq.coordinator.evaluation.activity import Activity, timed_out
from flowq.coordinator.evaluation.evaluator import Evaluator
from flowq.coordinator.evaluation.planning import runs_user_code
from flowq.coordinator.evaluation.process import CLOSING_SECONDS, EvaluatorProcess, ForkServer
from flowq.coordinator.evaluation.steps import EvaluationSpec
from flowq.coordinator.shell.threads import Threads, WorkQueue
from flowq.sdk.interfaces import Blobs, ChannelLog


class _Hosted:
    """One evaluation. Its evaluator is made, stepped and closed through a queue of its own."""

    def __init__(
        self, spec: EvaluationSpec, threads: Threads, blobs: Blobs, channels: ChannelLog, forks: ForkServer
    ) -> None:
        self._spec, self._blobs, self._channels, self._forks = spec, blobs, channels, forks
        self._evaluator: Evaluator | EvaluatorProcess | None = None
        self._closed = self._stepping = False
        self._killing: threading.Timer | None = None
        self.activity: Activity | None = None
        self.queue: WorkQueue[Evaluate | CloseEvaluation] = WorkQueue(threads, self._perform)

    def _start(self) -> Evaluator | EvaluatorProcess:
        spec = self._spec
        # A thread cannot be killed, and one that holds the interpreter's lock stops all the others.
        if spec.suspect or any(map(runs_user_code, spec.plan.steps.values())):
            process = EvaluatorProcess(self._forks, spec)
            self.activity = process.activity
            return process
        self.activity = Activity(spec.plan)
        return Evaluator(spec, self._blobs, self._channels, self.activity)

    def _perform(self, instruction: Evaluate | CloseEvaluation) -> CoreEvent | None:
        try:
            if isinstance(instruction, CloseEvaluation):
                if self._killing:
                    self._killing.cancel()
                return self._evaluator.close() if self._evaluator else None
            self._evaluator = self._evaluator or self._start()
            # In this order, and the other way round in `close`, so that a step is either killed or never begun.
            self._stepping = True
            if self._closed:
                return None
            return Evaluated(instruction.evaluation, self._evaluator.step(instruction.request))
        except Exception as error:
            return EvaluationFailed(instruction.evaluation, error)
        finally:
            self._stepping = False

    def close(self, instruction: CloseEvaluation) -> None:
        self._closed = True
        if self._stepping and isinstance(self._evaluator, EvaluatorProcess):
            # A healthy step ends within this time, and its stream nodes then get to clean up.
            self._killing = threading.Timer(CLOSING_SECONDS / 2, self._evaluator.kill)
            self._killing.daemon = True
            self._killing.start()
        self.queue.submit(instruction)


class Evaluators:
    """Hosts the running jobs' evaluations, and reports any whose node has passed its time limit."""

    def __init__(self, threads: Threads, blobs: Blobs, channels: ChannelLog, forks: ForkServer) -> None:
        self._threads, self._blobs, self._channels, self._forks = threads, blobs, channels, forks
        self._hosted: dict[int, _Hosted] = {}

    def submit(self, instruction: EvaluationInstruction) -> None:
        if isinstance(instruction, Evaluate):
            self._hosted[instruction.evaluation].queue.submit(instruction)
        elif isinstance(instruction, StartEvaluation):
            hosted = _Hosted(instruction.spec, self._threads, self._blobs, self._channels, self._forks)
            self._hosted[instruction.evaluation] = hosted
        else:
            self._hosted.pop(instruction.evaluation).close(instruction)

    def enforce_limits(self, seconds: float) -> None:
        """That much time has passed since the last call. The core ends such a job, and closes its evaluation."""
        for evaluation, hosted in list(self._hosted.items()):
            if hosted.activity and (step := hosted.activity.overdue(seconds)):
                self._threads.post(EvaluationFailed(evaluation, timed_out(step)))

    def close(self) -> None:
        for evaluation in list(self._hosted):
            self.submit(CloseEvaluation(evaluation))
