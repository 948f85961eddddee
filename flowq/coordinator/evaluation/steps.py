"""What the core and a job's evaluator say to each other."""

from dataclasses import dataclass
from typing import NamedTuple

from flowq.graph.plan import Plan
from flowq.kernel.answers import Answer
from flowq.kernel.outbox import Outbox
from flowq.protocol.errors import describe
from flowq.protocol.jobs import JobOptions, NodeProgress
from flowq.store.rows import Pinned, Redraws


@dataclass(frozen=True, slots=True)
class EvaluationSpec:
    """All that an evaluator needs to start a job's kernel."""

    job: str
    options: JobOptions
    pinned: Pinned
    plan: Plan
    repeated: bool
    """The job has been evaluated before."""
    suspect: bool
    """It was active when a leader failed, and may have been the cause."""
    redraws: Redraws | None = None


class StepRequest(NamedTuple):
    """What the core tells the kernel before a step: the answers that have come since the last, and its limits."""

    answers: list[Answer]
    narrowing: int
    """The job's windows are divided by this."""
    with_counts: bool
    """Counting is linear in the graph."""
    options: str | None = None
    """The job's, as JSON, if they have changed."""


class Counts(NamedTuple):
    nodes: list[NodeProgress]
    values: dict[str, dict[str, int]]
    """How many each output has sent, by node and handle."""


class StepResult(NamedTuple):
    """What one step of the kernel has made, and whether it wants another."""

    outbox: Outbox
    more: bool
    """The step ran out of time, and another can do more at once."""
    poll_seconds: float | None
    """A stream node may be waiting for a timer or a thread, so step again after this long."""
    finished: bool
    throttled: list[str]
    """The worker nodes that must make no more large values for now."""
    counts: Counts | None
    """If they were asked for, and always at the end."""


class EvaluatorDied(Exception):
    """Its process has ended in the middle of a step. A node may have done that, or something outside."""


def unexpected(error: BaseException) -> str:
    """A job's error, for a fault that is flowq's own."""
    return f"flowq could not evaluate the job ({describe(error)}). The coordinator's log has the traceback."
