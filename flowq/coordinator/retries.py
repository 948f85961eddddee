"""What becomes of an invocation that did not succeed. Only the item's own faults cost it a retry."""

from typing import TYPE_CHECKING

from flowq.coordinator.invocations import Call
from flowq.protocol.tasks import Cause

if TYPE_CHECKING:
    from flowq.coordinator.run import Run
    from flowq.coordinator.slots import Slot

_MIN_CRASHES = 3
_MAX_LOSSES = 10
_FIRST_PAUSE = 0.25
_LONGEST_PAUSE = 60.0


def failed(run: "Run", call: Call, slot: "Slot", cause: Cause, permanent: bool, error: str, trace: str = "") -> None:
    scheduler, now, lane = run.context.scheduler, run.context.now, call.site.lane(run.share, call)
    if cause == "storage":
        slot.quarantine(now, error)
        run.queue(call)
    elif cause == "load" and scheduler.exclude(slot.seat, lane, now):
        slot.note(now, f"It could not load {call.model or 'a model'}: {error}")
        run.queue(call)
    elif cause == "memory" and (
        larger := [s.vram_gb for s in scheduler.able(lane.requirements) if s.vram_gb > slot.seat.vram_gb > 0]
    ):
        call.vram_gb = min(larger)
        run.queue(call)
    else:
        call.failures += 1
        call.avoid |= {slot.name}
        slot.failed += 1
        if permanent or call.failures > call.site.retries:
            run.commit_failure(call, error, trace, slot.name)
        else:
            _retry(run, call, error)


def crashed(run: "Run", calls: list[Call], slot: "Slot", timed_out: bool, detail: str) -> None:
    """The process died. Nobody knows which of several items did it, so each is sent again alone, for free."""
    for call in calls:
        call.alone = True
        if len(calls) > 1:
            run.queue(call)
        elif timed_out:
            failed(run, call, slot, "node", False, f"Timed out after {call.site.timeout or 0:g} s.")
        else:
            call.crashes += 1
            call.avoid |= {slot.name}
            error = f"Its process died: {detail.removeprefix('Worker exited prematurely: ').partition(' Job:')[0]}"
            if call.crashes >= max(call.site.retries + 1, _MIN_CRASHES):
                run.commit_failure(
                    call, f"{error}. It may have run out of memory, or crashed in native code.", "", slot.name
                )
            else:
                _retry(run, call, error)


def lost(run: "Run", call: Call, slot: "Slot") -> None:
    """Its slot vanished while running it. That is rarely the item's doing, but it must not go on for ever."""
    call.losses += 1
    call.alone |= call.losses > 2
    if call.losses >= _MAX_LOSSES:
        call.crashes += call.losses  # They were its own doing after all, so its failure lists them as attempts.
        run.commit_failure(call, f"Its worker was lost {call.losses} times while running it.", "", slot.name)
    else:
        run.queue(call)


def _retry(run: "Run", call: Call, error: str) -> None:
    run.context.counters["retries"] += 1
    run.recorder.setback(call)
    content = f"Attempt {call.attempt - 1} failed and will be retried: {error}"
    about = {"node_id": call.site.id, "key": call.site.step.shape.split(call.trail)[0], "attempt": call.attempt - 1}
    run.recorder.show({"type": "log_update", **about, "content": content, "severity": "warning"})
    run.queue(call, min(_FIRST_PAUSE * 4 ** min(call.attempt - 2, 8), _LONGEST_PAUSE))
