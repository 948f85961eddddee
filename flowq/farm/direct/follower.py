"""Follows a job's events with no gap and no repeat: live from Redis, and from SQL whatever Redis no longer has."""

import math
import time
from collections.abc import Callable, Iterator

from flowq.bus.connection import BusError
from flowq.bus.events import Events
from flowq.farm.queries import QueryRunner
from flowq.protocol.events import Event, is_durable
from flowq.protocol.jobs import ACTIVE
from flowq.store import jobs, reading

_PAGE = 1000
_CHECK_SECONDS = 1.0


class Follower:
    """One reader's position in a job's events. A gap in the Redis stream's `job_seq` is backfilled from SQL."""

    def __init__(
        self, ask: QueryRunner, live: Callable[[], Events | None], job_id: str, after: int, recent: bool
    ) -> None:
        """`live` gives the job streams, if a Redis is there to have them."""
        self._ask, self._live, self._job = ask, live, job_id
        row = ask(jobs.find, job_id)
        self._serial, self.seq = row.serial, min(after, row.last_seq)
        self._position: bytes | None = b"0-0" if recent else None
        self._checked, self._first, self._recent = 0.0, True, recent
        self.finished = False
        self.idle = False
        """The last poll found nothing in Redis."""

    def batches(self) -> Iterator[list[Event]]:
        while not self.finished:
            yield from self.poll(0 if self._first else 0.5)

    def poll(self, wait: float) -> Iterator[list[Event]]:
        """What has happened since the last poll. It waits that long for something to."""
        self._position, received = self._read_live(self._position, wait)
        first, self._first, self.idle = self._first, False, not received
        batch: list[Event] = []
        ending = False
        for event in received:
            place = event["job_seq"] - 1 if is_durable(event) else event["after_seq"]
            if place > self.seq:
                yield batch
                batch = []
                yield from self._backfill(place)
            if place == self.seq:
                batch.append(event)
                self.seq += is_durable(event)
                ending = event["type"] == "job_update" and event["status"] not in ACTIVE
        yield batch
        if ending or (not received and time.monotonic() - self._checked >= _CHECK_SECONDS):
            row = self._ask(jobs.find, self._job)
            if row.serial != self._serial:
                self.finished = True
                return
            # The stream is a moment behind SQL, and has display events that belong before the newest there.
            # A first look waits for them only if they are wanted, and the job is not long over.
            is_live = not first or (self._recent and time.time() < (row.ended_at or math.inf) + _CHECK_SECONDS)
            if is_live and not ending and self.seq < row.last_seq and self._read_live(self._position, 0.1)[1]:
                self.idle = False
                return
            yield from self._backfill(row.last_seq)
            self.finished, self._checked = row.status not in ACTIVE, time.monotonic()

    def _read_live(self, position: bytes | None, wait: float) -> tuple[bytes | None, list[Event]]:
        try:
            if (live := self._live()) is not None:
                return live.read(self._job, position or live.position(self._job), wait)
        except BusError:
            pass
        time.sleep(wait)
        return position, []

    def _backfill(self, last: int) -> Iterator[list[Event]]:
        while self.seq < last:
            if not (page := self._ask(reading.events, self._serial, self.seq, min(last - self.seq, _PAGE))):
                return
            self.seq = page[-1]["job_seq"]
            yield list(page)
