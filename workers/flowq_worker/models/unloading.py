"""A slot's part in `flowq unload`. It runs on the nodes' thread, between two tasks."""

import math

from flowq.bus import unloading
from flowq.bus.connection import Bus
from flowq.bus.unloading import Answer
from flowq_worker.models.server_monitor import short_error
from flowq_worker.running.runtime import SlotRuntime
from flowq_worker.slot.shared_state import BUSY, Stage


def unload(runtime: SlotRuntime, bus: Bus, slot: str, request: str, busy_seconds: float) -> str:
    """`busy_seconds` is its time in nodes when it was seen idle. If it has worked since, it keeps its models."""
    has_worked = not math.isclose(runtime.clock.totals[BUSY], busy_seconds, abs_tol=1e-6)
    answer = Answer("busy") if has_worked else _free(runtime, request)
    unloading.answer(bus, request, slot, answer)
    return answer.error or answer.outcome


def _free(runtime: SlotRuntime, request: str) -> Answer:
    # A slot that said it was idle meanwhile would be taken to have lost any task that waits behind this.
    place, models = runtime.shared.hold(request, Stage.AHEAD), runtime.models.labels
    try:
        for monitor in runtime.servers.values():
            monitor.free()
    except Exception as error:
        return Answer("failed", [], short_error(error))
    else:
        runtime.models.in_use.clear()
        runtime.models.evict_idle()
        runtime.shared.write("models", [])
        return Answer("unloaded", models)
    finally:
        runtime.shared.set_stage(place, None)
