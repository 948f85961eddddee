"""Follows a job's events with no gap and no repeat: live from Redis, and from SQL whatever Redis no longer has."""

import time
from collections.abc import Callable, Iterator
from typing import Any

from flowq.bus.connection import BusError
from flowq.bus.events import Events
from flowq.protocol.events import Event
from flowq.protocol.jobs import ACTIVE
from flowq.store import jobs, reading

_PAGE = 1000
_CHECK_SECONDS = 1.0


class Follower:
    def __init__(self, ask: Callable[..., Any], live: Callable[[], Events | None], job_id: str, after: int) -> None:
        """`ask` runs a query. `live` gives the job streams, if a Redis is there to have them."""
        self._ask, self._live, self._job = ask, live, job_id
        row = ask(jobs.find, job_id)
        self._serial, self._seq = row.serial, min(after, row.last_seq)

    def batches(self, recent: bool) -> Iterator[list[Event]]:
        position: bytes | None = b"0-0" if recent else None
        wait, ending, checked = 0.0, False, 0.0
        while True:
            position, heard = self._listen(position, wait)
            batch: list[Event] = []
            for event in heard:
                durable = "job_seq" in event
                place = event["job_seq"] - 1 if durable else event["after_seq"]
                if place > self._seq:
                    yield batch
                    batch = []
                    yield from self._fill(place)
                if place == self._seq:
                    batch.append(event)
                    self._seq += durable
                    ending = event["type"] == "job_update" and event["status"] not in ACTIVE
            yield batch
            if ending or (not heard and time.monotonic() - checked >= _CHECK_SECONDS):
                row = self._ask(jobs.find, self._job)
                if row.serial != self._serial:
                    return
                # The stream is a moment behind SQL, and has display events that belong before the newest there.
                if wait and not ending and self._seq < row.last_seq and self._listen(position, 0.1)[1]:
                    continue
                yield from self._fill(row.last_seq)
                if row.status not in ACTIVE:
                    return
                ending, checked = False, time.monotonic()
            wait = 0.5

    def _listen(self, position: bytes | None, wait: float) -> tuple[bytes | None, list[Event]]:
        try:
            if (live := self._live()) is not None:
                return live.read(self._job, position or live.position(self._job), wait)
        except BusError:
            pass
        time.sleep(wait)
        return position, []

    def _fill(self, last: int) -> Iterator[list[Event]]:
        while self._seq < last:
            if not (page := self._ask(reading.events, self._serial, self._seq, min(last - self._seq, _PAGE))):
                return
            self._seq = page[-1]["job_seq"]
            yield page
