"""Statuses of calls and nodes. Each is reached only through these tables, so a late or stray entry changes none."""

from collections.abc import Iterable, Mapping
from typing import Literal, TypeAlias, TypeVar

from flowq.graph.plan import Plan, Step
from flowq.protocol.jobs import ACTIVE, Job, NodeProgress

CallStatus: TypeAlias = Literal["pending", "running", "completed", "failed", "aborted"]
NodeStatus: TypeAlias = Literal["idle", "waiting", "ready", "running", "completed", "failed", "skipped", "aborted"]

CALL_TRANSITIONS: dict[CallStatus, frozenset[CallStatus]] = {
    "pending": frozenset({"running", "aborted"}),
    "running": frozenset({"completed", "failed", "aborted"}),
    "completed": frozenset(),
    "failed": frozenset(),
    "aborted": frozenset(),
}
NODE_TRANSITIONS: dict[NodeStatus, frozenset[NodeStatus]] = {
    "idle": frozenset({"waiting"}),
    "waiting": frozenset({"ready", "skipped", "aborted"}),
    "ready": frozenset({"running", "aborted"}),
    "running": frozenset({"completed", "failed", "aborted"}),
    "completed": frozenset(),
    "failed": frozenset(),
    "skipped": frozenset(),
    "aborted": frozenset(),
}

S = TypeVar("S", CallStatus, NodeStatus)


def project(transitions: Mapping[S, frozenset[S]], history: Iterable[S]) -> S:
    """Where a history leads from the table's first status. A step that the table does not allow is ignored."""
    status = next(iter(transitions))
    for step in history:
        if step in transitions[status]:
            status = step
    return status


def call_status(job: Job, *history: CallStatus) -> CallStatus:
    """The end of a run aborts whatever has not ended."""
    return project(CALL_TRANSITIONS, history if job.status in ACTIVE else (*history, "aborted"))


def node_statuses(job: Job, plan: Plan, updates: Mapping[str, str]) -> dict[str, NodeStatus]:
    """`updates` has the status of each node's last `node_update` in the current run."""
    counts = {node.node_id: node for node in job.progress.nodes}
    return {
        node: project(NODE_TRANSITIONS, _history(job, step, updates.get(node), counts.get(node)))
        for node, step in plan.steps.items()
    }


def _history(job: Job, step: Step, update: str | None, counts: NodeProgress | None) -> list[NodeStatus]:
    if step.node.is_input and counts and (counts.done or counts.failed):
        update = "error" if counts.failed else "completed"  # Inputs send no node_update.
    if update is None and job.status == "paused":
        return []
    history: list[NodeStatus] = ["waiting"]
    if update == "completed" and counts and not counts.done and counts.total == counts.dropped + counts.aborted:
        history.append("aborted" if counts.aborted else "skipped")
    if update or not step.links:
        history.append("ready")
    if update:
        history.append("running")
    if update in ("completed", "error"):
        history.append("completed" if update == "completed" else "failed")
    return history if job.status in ACTIVE else [*history, "aborted"]
