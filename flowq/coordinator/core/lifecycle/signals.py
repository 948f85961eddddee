"""Takes a task's signals, and its end, into its run. Repeated, late and stray ones change nothing."""

from itertools import zip_longest

from flowq.coordinator.core.invocations.invocation import Invocation, NodeState
from flowq.coordinator.core.invocations.states import DEFERRED, HELD, MUST_RUN, READY, SENT
from flowq.coordinator.core.lifecycle import retries
from flowq.coordinator.core.lifecycle.lifecycle import Lifecycle
from flowq.coordinator.core.lifecycle.tasks import SentTask, Signals, TaskEnd
from flowq.coordinator.core.slots.registry import SlotRegistry
from flowq.protocol.signals import (
    ClosedSignal,
    DroppedSignal,
    FailureSignal,
    FrameSignal,
    NoticeSignal,
    ServerSignal,
    Signal,
    SubscribedSignal,
    SuccessSignal,
    UnstartedSignal,
    WeightsSignal,
)
from flowq.protocol.values import unpack


def accept(lifecycle: Lifecycle, signals: Signals, registry: SlotRegistry) -> None:
    task, report = signals
    if (node := lifecycle.nodes.get(report.node)) is None:
        return
    for signal in report.signals:
        if isinstance(signal, NoticeSignal):
            _show(lifecycle, node, signal)
            continue
        if isinstance(signal, SubscribedSignal):
            if task:
                task.channel, task.subscribed_at = signal.channel, lifecycle.context.now
            continue
        invocation = node.invocations.get(signal.trail)
        if invocation is None or invocation.input_hash != signal.input_hash or invocation.state not in MUST_RUN:
            continue
        # A plain success is welcome from any attempt. All else counts only from the current one, so that a worker
        # that wakes from the dead can neither spend retries nor mix its frames with another's.
        current = task if task is not None and invocation.task == task.id else None
        if not isinstance(signal, SuccessSignal):
            _accept_other(lifecycle, invocation, signal, current)
        elif signal.weights and not lifecycle.recorder.origins.learn(signal.weights):
            pass  # Another slot was first, with other weights. The task's end sends it again.
        # Fewer frames than it counted means that Redis lost some. The task's end sends it again.
        elif not node.descriptor.generator or (current and signal.frames == invocation.frames):
            outputs = unpack(signal.outputs)
            if signal.seconds is not None:
                beat = task.slot.heartbeat if task else None
                node.add_time(signal.seconds, beat.price_per_hour if beat else None)
            lifecycle.succeed(invocation, outputs, len(signal.outputs), report.slot, signal.seeded, signal)
            if task is None:
                lifecycle.recorder.usage.miss_task()
            if current:
                current.output_bytes += len(signal.outputs)
                if invocation.wants:
                    current.slot.placement.outages = 0
            if invocation.avoid:
                registry.blame(invocation.avoid - {report.slot})


def _show(lifecycle: Lifecycle, node: NodeState, signal: NoticeSignal) -> None:
    event = signal.event
    event["node_name"], event["node_type"] = node.name, node.type
    lifecycle.recorder.show(event)


def _accept_other(lifecycle: Lifecycle, invocation: Invocation, signal: Signal, current: SentTask | None) -> None:
    match signal:
        case DroppedSignal():
            invocation.lineage = invocation.lineage or {}
            invocation.lineage["lineage_done"] = signal.handles
        case ClosedSignal():
            invocation.lineage = invocation.lineage or {}
            invocation.lineage["lineage_scope_closed"] = signal.children
        case FrameSignal() if current and signal.position == invocation.frames:
            lifecycle.add_frame(invocation, unpack(signal.frame), len(signal.frame), signal.digest, current.slot.name)
        case FailureSignal() if current:
            retries.failed(lifecycle, invocation, current.slot, signal)
        case WeightsSignal() if current and lifecycle.recorder.origins.learn(signal.weights) and invocation.asks:
            invocation.end_question()
            # Or fail-fast would take it for a probe that failed, and give up items that the cache is about to serve.
            lifecycle.fail_fast.on_success(invocation.node, invocation.model)
        case ServerSignal() if current:
            retries.handed_back(lifecycle, invocation, current.slot, signal)
        case UnstartedSignal() if current:
            lifecycle.enqueue(invocation)


def conclude(lifecycle: Lifecycle, end: TaskEnd) -> None:
    """Whatever became of the task, each of its invocations has now been answered or waits again."""
    task, report, lost = end
    if report and report.ending in ("crashed", "timeout") and not task.cancelled:
        retries.crashed(lifecycle, task.unanswered(), task.slot, report.ending == "timeout", report.detail)
        return
    for invocation in task.unanswered():
        if report and report.ending == "revoked":
            retries.revoked(lifecycle, invocation, task.slot)
        elif lost:
            retries.lost(lifecycle, invocation, task.slot)
        else:
            lifecycle.enqueue(invocation)


def adopt(lifecycle: Lifecycle, task: SentTask) -> None:
    """The invocations that an orphan is running need not be sent again.

    An attempt whose failure is committed is over, though its claim may linger and its report may come again.
    """
    task.owner, task.invocations = lifecycle, []
    if node := lifecycle.nodes.get(task.claim.node):
        for trail, attempt in zip_longest(task.claim.trails, task.claim.attempts):
            invocation = node.invocations.get(trail)
            if invocation and invocation.state in (HELD, READY, DEFERRED) and attempt in (None, invocation.attempt):
                invocation.move(SENT, task.id)
                task.invocations.append(invocation)
