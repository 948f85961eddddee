"""The retry policy: what becomes of an invocation that did not succeed. Only its own faults cost it a retry."""

from flowq.coordinator.core.invocations.invocation import Invocation
from flowq.coordinator.core.lifecycle.lifecycle import Lifecycle
from flowq.coordinator.core.slots.registry import Slot
from flowq.placement.exclusions import loras_of
from flowq.placement.queues import ReadyQueue, Requirements
from flowq.protocol.events import LogUpdate
from flowq.protocol.servers import Need
from flowq.protocol.signals import FailureSignal, ServerSignal

_MIN_CRASHES = 3
_MAX_LOSSES = 10
_FIRST_PAUSE = 0.25
_LONGEST_PAUSE = 60.0

_GUILTY = 30
_SUSPICION = {("running", True): 6, ("running", False): 3, ("sent", True): 2, ("sent", False): 1}
"""What an outage adds, by how far the item had come, and by whether the server had finished work since its last one.

A server that dies of whatever it is given says little about an item.
"""
_NEIGHBOURS = 100
"""Such items come in runs, as the seeds of one row do. Within this many successes of one, two outages are enough."""


def failed(lifecycle: Lifecycle, invocation: Invocation, slot: Slot, failure: FailureSignal) -> None:
    """The node raised. Where the slot may be to blame, another gets the invocation for free."""
    scheduler, now = lifecycle.context.scheduler, lifecycle.context.now
    queue, cause = invocation.node.queue_for(lifecycle.share, invocation), failure.cause
    if cause == "storage":
        slot.quarantine(failure.error)
        lifecycle.enqueue(invocation)
    elif cause == "device":
        _context_lost(lifecycle, invocation, slot, failure)
    elif cause == "load" and scheduler.exclude(slot.placement, queue, now):
        slot.note(f"It could not load {invocation.model or 'a model'}: {failure.error}")
        lifecycle.enqueue(invocation)
    elif cause == "lora" and _another_may_have_lora(invocation, slot, queue):
        slot.note(f"It could not load a LoRA for {invocation.model}: {failure.error}")
        lifecycle.enqueue(invocation)
    elif cause == "load" and invocation.model:  # A node that names no model may load another for each item.
        _load_failed(lifecycle, invocation, slot, failure)
    elif cause == "memory" and (larger := _larger_cards(slot, queue.requirements)):
        invocation.node.need_vram(invocation, min(larger), lifecycle.share, now)
        lifecycle.enqueue(invocation)
    else:
        _spend_retry(lifecycle, invocation, slot, failure.error, failure.traceback, failure.permanent)


def _another_may_have_lora(invocation: Invocation, slot: Slot, queue: ReadyQueue) -> bool:
    """Keeps the slot from all items with these LoRAs, or from this item alone if placement does not know them."""
    scheduler = slot.context.scheduler
    if loras := loras_of(invocation):
        return scheduler.exclude(slot.placement, queue, slot.context.now, loras)
    invocation.avoid |= {slot.name}
    return any(other.name not in invocation.avoid for other in scheduler.able(queue.requirements))


def _larger_cards(slot: Slot, needs: Requirements) -> list[float]:
    """The VRAM of each. A paused slot is worth waiting for."""
    own = slot.placement.vram_for(needs)
    able = (other for other in slot.context.scheduler.slots.values() if other.can(needs, even_if_paused=True))
    return [vram_gb for other in able if (vram_gb := other.vram_for(needs)) > own > 0]


def handed_back(lifecycle: Lifecycle, invocation: Invocation, slot: Slot, signal: ServerSignal) -> None:
    """Its server is away, or lacks something. That costs nothing, unless it is what makes every server go away."""
    things = invocation.wants.things if invocation.wants else frozenset()
    invocation.wants = lifecycle.matches.shared(signal.engine, things.union(Need(*each) for each in signal.lacks))
    if slot.servers and slot.servers.on_incident(signal.engine, signal.incident) and signal.involvement:
        slot.placement.outages += 1
    if signal.involvement:
        invocation.outages += 1
        invocation.suspicion += _SUSPICION[signal.involvement, slot.placement.outages <= 1]
        invocation.alone = True
        if signal.involvement == "running":
            invocation.avoid |= {slot.name}
    node = invocation.node
    follows_another = node.next_index - node.killer_found_at < _NEIGHBOURS
    if invocation.suspicion < _GUILTY and not (
        follows_another and signal.involvement == "running" and invocation.outages > 1
    ):
        lifecycle.enqueue(invocation)
        return
    node.killer_found_at = node.next_index
    error = (
        f"Its server went away each of the {invocation.outages} times that it was sent this item, which may use up "
        f"the host's memory or crash a node. See the server's log. The last time: {signal.error}"
    )
    # They were its own doing after all, so its failure lists them as attempts.
    invocation.crashes += invocation.outages
    slot.failed += 1
    lifecycle.fail(invocation, error, "", slot.name)


def _context_lost(lifecycle: Lifecycle, invocation: Invocation, slot: Slot, failure: FailureSignal) -> None:
    """A card reports a fault late, so it may be any item's of the batch, or an earlier one's. Alone, it counts."""
    slot.note(f"Its process was replaced, having lost the card: {failure.error:.200}")
    if invocation.alone:
        _spend_crash(lifecycle, invocation, slot, failure.error, "", failure.traceback)
    else:
        invocation.alone = True
        lifecycle.enqueue(invocation)


def _spend_crash(
    lifecycle: Lifecycle, invocation: Invocation, slot: Slot, error: str, hint: str, traceback: str = ""
) -> None:
    invocation.crashes += 1
    invocation.avoid |= {slot.name}
    if invocation.crashes >= max(invocation.node.retries + 1, _MIN_CRASHES):
        lifecycle.fail(invocation, error + hint, traceback, slot.name)
    else:
        _retry(lifecycle, invocation, error)


def _load_failed(lifecycle: Lifecycle, invocation: Invocation, slot: Slot, failure: FailureSignal) -> None:
    limit, now = lifecycle.job.options.fail_fast, lifecycle.context.now
    blame = lifecycle.fail_fast.on_failed_load(invocation, slot.name, failure, limit, now)
    if blame == "free":
        lifecycle.enqueue(invocation)
    else:
        _spend_retry(
            lifecycle, invocation, slot, failure.error, failure.traceback, failure.permanent or blame == "final"
        )


def _spend_retry(
    lifecycle: Lifecycle, invocation: Invocation, slot: Slot, error: str, traceback: str = "", permanent: bool = False
) -> None:
    invocation.failures += 1
    invocation.avoid |= {slot.name}
    slot.failed += 1
    if permanent or invocation.failures > invocation.node.retries:
        lifecycle.fail(invocation, error, traceback, slot.name)
    else:
        _retry(lifecycle, invocation, error)


def crashed(lifecycle: Lifecycle, invocations: list[Invocation], slot: Slot, timed_out: bool, detail: str) -> None:
    """The process died. Nobody knows which of several invocations did it, so each is sent again alone, for free."""
    for invocation in invocations:
        invocation.alone = True
        if len(invocations) > 1:
            lifecycle.enqueue(invocation)
        elif timed_out:
            _spend_retry(lifecycle, invocation, slot, f"Timed out after {invocation.node.timeout or 0:g} s.")
        else:
            error = f"Its process died: {detail.removeprefix('Worker exited prematurely: ').partition(' Job:')[0]}"
            hint = ". It may have run out of memory, or crashed in native code."
            _spend_crash(lifecycle, invocation, slot, error, hint)


def lost(lifecycle: Lifecycle, invocation: Invocation, slot: Slot) -> None:
    """Its slot vanished while running it. That is rarely the item's doing, but it must not go on for ever."""
    invocation.losses += 1
    invocation.alone |= invocation.losses > 2
    if invocation.losses >= _MAX_LOSSES:
        # They were its own doing after all, so its failure lists them as attempts.
        invocation.crashes += invocation.losses
        lifecycle.fail(invocation, f"Its worker was lost {invocation.losses} times while running it.", "", slot.name)
    else:
        lifecycle.enqueue(invocation)


def revoked(lifecycle: Lifecycle, invocation: Invocation, slot: Slot) -> None:
    """An operator stopped its task, in Flower."""
    lifecycle.fail(invocation, "Its task was revoked. `flowq resume` runs it again.", "", slot.name, counts=False)


def _retry(lifecycle: Lifecycle, invocation: Invocation, error: str) -> None:
    node, spent = invocation.node, invocation.attempt - 1
    lifecycle.context.counters["retries"] += 1
    lifecycle.recorder.spent_attempt(invocation)
    notice: LogUpdate = {
        "type": "log_update",
        "node_id": node.id,
        "key": node.split(invocation.trail)[0],
        "attempt": spent,
        "content": f"Attempt {spent} failed and will be retried: {error}",
        "severity": "warning",
    }
    lifecycle.recorder.show(notice)
    lifecycle.enqueue(invocation, min(_FIRST_PAUSE * 4 ** min(spent - 1, 8), _LONGEST_PAUSE))
