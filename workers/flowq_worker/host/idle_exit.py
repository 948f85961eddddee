"""`flowq worker --exit-when-idle`. Only the leader knows what work waits or is to come, so its view decides."""

import json
import logging
import math
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress

from flowq.bus.connection import Bus, BusError
from flowq.bus.heartbeats import Heartbeats
from flowq.protocol.workers import WorkerSetup, longest_outage_seconds

log = logging.getLogger(__name__)

_SOONEST, _LATEST = 0.25, 15.0
"""Seconds between two looks. The leader counts the idle time, so work between two looks is not missed."""


class IdleExit:
    """Decides for all of a worker's slots at once."""

    def __init__(self, slots: Collection[str], seconds: float) -> None:
        self._slots, self._seconds, self._longest_wait = slots, seconds, longest_outage_seconds(seconds)
        self._unknown_since = math.inf
        self.next_look = _SOONEST
        """In how many seconds the answer can change at the earliest."""

    def reason(self, idle: Mapping[str, float | None], is_working: bool, now: float) -> str | None:
        """Why the worker should exit now, if it should. `idle` is what the leader says of the slots that it knows."""
        known = [seconds for slot in self._slots if (seconds := idle.get(slot)) is not None]
        is_unknown = len(known) < len(self._slots)
        self._unknown_since = min(self._unknown_since, now) if is_unknown and not is_working else math.inf
        left = self._seconds - min(known, default=self._seconds)
        self.next_look = min(max(left, 1 if is_unknown else _SOONEST), _LATEST)
        if is_working or left > 0:
            return None
        if not is_unknown:
            return f"No work has come or waited for {self._seconds:g} s"
        if now - self._unknown_since >= self._longest_wait:
            return f"For {self._longest_wait:g} s no coordinator has said whether work waits for this worker's slots"
        return None


def wait_until_idle(setup: WorkerSetup, slots: Collection[str], is_working: Callable[[], bool]) -> None:
    assert setup.exit_when_idle is not None
    heartbeats, decider = Heartbeats(Bus(setup.redis_url, setup.namespace)), IdleExit(slots, setup.exit_when_idle)
    while not (reason := decider.reason(_idle_seconds(heartbeats), is_working(), time.monotonic())):
        time.sleep(decider.next_look)
    log.info("%s, so the worker exits.", reason)


def _idle_seconds(heartbeats: Heartbeats) -> dict[str, float | None]:
    with suppress(BusError):
        if view := heartbeats.view():
            return {slot["name"]: slot.get("idle_seconds") for slot in json.loads(view)["slots"]}
    return {}
