"""Evaluates a job's graph outside the coordinator, over outcomes that are committed. No work is sent anywhere.

SQL keeps a hash of an invocation's inputs, and nothing of a node that runs in the coordinator. Such nodes are
deterministic, so evaluating the graph again shows both, as resuming does.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

from flowq.farm.queries import QueryRunner
from flowq.graph.plan import Plan, Step
from flowq.kernel.answers import Answer, Finished, Returned, Supplied
from flowq.kernel.evaluation import Evaluation
from flowq.kernel.observer import Observer
from flowq.kernel.outbox import FramesWanted, Ready
from flowq.kernel.runtime import CoordinatorRuntime
from flowq.protocol.errors import PermanentError
from flowq.protocol.jobs import Job
from flowq.sdk.interfaces import Blobs
from flowq.sdk.registry import definition_of, definitions
from flowq.store import pushes, reuse
from flowq.store.rows import DONE, Outcome, encode_trail

FindOutcomes = Callable[[Step, list[Ready]], Sequence[Outcome | None]]
"""For each of a worker node's invocations, the outcome that answers it."""

_LONGEST_SILENCE = 30.0


def with_ancestors(plan: Plan, nodes: Iterable[str]) -> Plan:
    """Only those nodes, and what they depend on."""
    pending = list(wanted := set(nodes))
    while pending:
        pending += (sources := {link.source.node for link in plan.steps[pending.pop()].all_links} - wanted)
        wanted |= sources
    return Plan({node: step for node, step in plan.steps.items() if node in wanted}, [])


def missing_node(plan: Plan) -> str | None:
    """A node type that this process would have to run, and does not have."""
    used = (step.descriptor for step in plan.steps.values() if step.descriptor.runs_on == "coordinator")
    return next((descriptor.type for descriptor in used if not definition_of(descriptor)), None)


class Reevaluation:
    """One pass over a plan. What has no outcome counts as failed: nothing that is committed can have needed it."""

    def __init__(
        self,
        ask: QueryRunner,
        serial: int,
        job: Job,
        plan: Plan,
        blobs: Blobs,
        find: FindOutcomes,
        observer: Observer | None = None,
        *,
        with_redraws: bool = True,
    ) -> None:
        """Without `with_redraws`, `find` sees each invocation with the seed that the workflow gives it."""
        self._ask, self._serial, self._plan, self._find = ask, serial, plan, find
        quiet = CoordinatorRuntime(blobs, _NoChannels(), lambda _event: None)
        self._evaluation = Evaluation(plan, job.id, job.options, definitions, quiet, observer=observer)
        if with_redraws and job.run > 1 and (redraws := ask(reuse.redraws, serial)):
            self._evaluation.redraw(redraws)
        self._worked_at = time.monotonic()

    def advance(self) -> bool:
        """Returns whether there may be more. A user's stream node that only waits is given up after a while."""
        more = self._evaluation.advance()
        outbox = self._evaluation.take()
        by_node: dict[str, list[Ready]] = defaultdict(list)
        for ready in outbox.ready:
            by_node[ready.node].append(ready)
        for node, calls in by_node.items():
            self._evaluation.answer(self._answers(self._plan.steps[node], calls))
        self._evaluation.answer(map(self._supply, outbox.wanted))
        if more or outbox.ready or outbox.wanted:
            self._worked_at = time.monotonic()
            return True
        if polling := self._evaluation.polling:
            time.sleep(0.002)
        return polling and time.monotonic() - self._worked_at < _LONGEST_SILENCE

    def run(self) -> None:
        try:
            while self.advance():
                pass
        finally:
            self.close()

    def _answers(self, step: Step, calls: list[Ready]) -> Iterator[Answer]:
        if step.descriptor.runs_on == "client":
            length, ended = self._ask(pushes.extent, self._serial, step.id)
            yield from (Finished(step.id, call.trail, length, failed=not ended) for call in calls)
            return
        for call, outcome in zip(calls, self._find(step, calls), strict=True):
            done = outcome is not None and outcome.state == DONE
            if outcome and done and not step.descriptor.generator:
                yield Returned(step.id, call.trail, outcome.outputs)
            else:
                yield Finished(step.id, call.trail, outcome.frames if outcome else 0, failed=not done)

    def _supply(self, wanted: FramesWanted) -> Supplied:
        node, trail, start, stop = wanted
        if self._plan.steps[node].descriptor.runs_on == "client":
            frames = self._ask(pushes.frames, self._serial, node, range(start, stop))
        else:
            frames = self._ask(reuse.frames, (self._serial, node, encode_trail(trail)), range(start, stop))
        return Supplied(node, trail, start, frames)

    def close(self) -> None:
        self._evaluation.close()


class _NoChannels:
    def append(self, job: str, channel: str, message: bytes) -> None:
        pass

    def read(self, job: str, channel: str, after: int, wait: float) -> list[tuple[int, bytes]]:
        raise PermanentError("A job's channels are not kept.")
