"""A leader's term: one thread that reads reports, commits them, tells the kernel, and sends what became ready."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from flowq.blobs import BlobStore
from flowq.bus.channels import RedisChannels
from flowq.bus.claims import Claims
from flowq.bus.connection import Bus, BusError
from flowq.bus.events import Events
from flowq.bus.heartbeats import Heartbeats
from flowq.bus.reports import START, Reports
from flowq.bus.sending import Sender
from flowq.coordinator.dispatch import Dispatch
from flowq.coordinator.docket import Docket
from flowq.coordinator.roster import Roster
from flowq.coordinator.surroundings import Surroundings
from flowq.coordinator.view import Viewer
from flowq.protocol.logs import redacted
from flowq.store.leadership import Lease

log = logging.getLogger(__name__)

_REPORTS_PER_TURN = 256
_SETTLE_SECONDS = 0.05
_SURVEY_SECONDS = 0.25
_REVIEW_SECONDS = 1.0
_VIEW_SECONDS = 0.5
_SWEEP_SECONDS = 30.0
_GATHER_SECONDS = 60.0


class Term:
    def __init__(self, name: str, around: Surroundings, bus: Bus, lease: Lease, blobs: BlobStore, gather: bool) -> None:
        """With `gather`, no work is sent until a whole worker's slots are ready, so that all of them get some."""
        self._around, self._lease, self._cursor = around, lease, lease.cursor
        self._reports, self._events, self._heartbeats = Reports(bus), Events(bus), Heartbeats(bus)
        self._channels, self._sender = RedisChannels(bus), Sender(bus)
        self._docket = Docket(around)
        self._roster = Roster(around, self._heartbeats, lease.seconds, blobs)
        self._dispatch = Dispatch(around, self._roster, self._docket.runs, Claims(bus), self._sender, lease.epoch)
        self._viewer = Viewer(name, around, self._roster, self._dispatch)
        self._due: dict[str, float] = {}
        self._gather_until = around.now + _GATHER_SECONDS if gather else 0
        self._inherited = self._drained = self._connected = False
        self._bus_failed_at = self._committed_at = -1e9
        self._settled = ""
        self._known: set[str] = set()
        # What is committed, and Redis has yet to hear of.
        self._untold: dict[str, list[bytes]] = {}
        self._spent: list[str] = []
        self._ended: list[str] = []
        self._with_channels: list[str] = []

    def lead(self) -> None:
        """Returns when told to stop. Raises Deposed or Fenced when another has taken over."""
        busy = True
        try:
            # First, so that the reports that are waiting find their jobs.
            self._docket.review()
            while not self._around.stop.is_set():
                busy = self._turn(busy)
            self._commit()
            self._tell()
        finally:
            for run in self._docket.runs.values():
                run.evaluation.close()
            self._sender.close()

    def _is_due(self, chore: str, seconds: float) -> bool:
        if due := self._around.now >= self._due.get(chore, 0):
            self._due[chore] = self._around.now + seconds
        return due

    @contextmanager
    def _if_redis_works(self) -> Iterator[None]:
        """Each step goes on by itself: a full Redis still lets reports be read and trimmed, which is the cure."""
        try:
            yield
        except BusError as error:
            if self._around.now - self._bus_failed_at > 10:
                log.warning("Redis is failing (%s). Going on when it works.", redacted(str(error)).rstrip("."))
            self._around.now = self._bus_failed_at = time.monotonic()
            self._roster.excuse()
            self._around.stop.wait(0.02)

    def _turn(self, busy: bool) -> bool:
        around, dispatch = self._around, self._dispatch
        if not self._inherited:
            with self._if_redis_works():
                self._roster.survey()
                dispatch.inherit()
                self._inherited = True
        if self._inherited:
            with self._if_redis_works():
                self._listen(busy)
        around.now = time.monotonic()
        if self._inherited and self._is_due("survey", _SURVEY_SECONDS):
            with self._if_redis_works():
                self._survey()
        self._commit()
        if self._is_due("review", _REVIEW_SECONDS):
            self._docket.review()
            self._due["stops"] = 0
        busy = self._inherited and self._docket.advance(dispatch.adopt)
        around.now = time.monotonic()
        sent = False
        with self._if_redis_works():
            if self._is_due("stops", _SURVEY_SECONDS) or around.journal.ended_jobs:
                dispatch.enforce_stops()
            # Each send that fails leaves claims to remove, which would pile up through a long outage.
            if self._connected and not self._is_gathering():
                sent = dispatch.send()
        # After sending, so that no slot waits for it.
        self._tell()
        self._report_progress()
        journal = around.journal
        # While new tasks are out, what nobody waits for can share the commit of their answers.
        return busy or bool(journal.answers or journal.ended_jobs or (journal.changes and not sent))

    def _listen(self, busy: bool) -> None:
        if not busy and any(run.evaluation.restless for run in self._docket.runs.values()):
            busy = not self._around.stop.wait(0.002)
        self._drained = self._connected = False
        self._cursor, reports = self._reports.read(self._cursor, 0 if busy else 0.05, _REPORTS_PER_TURN)
        self._drained, self._connected = len(reports) < _REPORTS_PER_TURN, True
        self._around.now = time.monotonic()
        for report in reports:
            if not report.task:
                self._due["review"] = self._due["survey"] = 0
            self._dispatch.hear(report)

    def _survey(self) -> None:
        # A slot is not judged while its last reports may be unread.
        for slot in filter(lambda _: self._drained, self._roster.survey()):
            self._dispatch.part_with(slot, left=False)
            if self._around.now - slot.heard > self._lease.seconds:
                self._heartbeats.remove(slot.name)
        for slot in self._roster.slots.values():
            self._roster.seat(slot)
        self._dispatch.audit(self._drained)
        known, self._known = self._known, set(self._roster.slots)
        # Before the view, which a full server refuses.
        if self._is_due("sweep", _SWEEP_SECONDS) or known - self._known:
            self._sender.sweep(self._known)
            self._heartbeats.sweep({slot.heartbeat.catalog for slot in self._roster.slots.values() if slot.heartbeat})
        if self._is_due("view", _VIEW_SECONDS) or known != self._known:
            if self._reports.is_behind(self._cursor):
                self._cursor = START
            self._heartbeats.publish_view(self._viewer.view(self._docket.runs.values()).model_dump_json())

    def _is_gathering(self) -> bool:
        if self._around.now < self._gather_until:
            beats = [slot.heartbeat for slot in self._roster.slots.values() if slot.heartbeat]
            if not beats or len(self._around.floor.seats) < max(beat.peers for beat in beats):
                return True
            self._gather_until = 0
        return False

    def _report_progress(self) -> None:
        for run in self._docket.runs.values():
            if self._around.now >= run.meter.due:
                needs = {lane.need for lane in run.share.lanes.values() if lane.waiting}
                settling = run.stopping or run.catching_up or self._is_gathering()
                lacks = set() if settling else set(filter(None, map(self._roster.lack, needs)))
                run.meter.report(sorted(lacks))

    def _commit(self) -> None:
        around, journal = self._around, self._around.journal
        for run in self._docket.runs.values():
            run.ledger.seal()
        if journal.changes or around.now - self._committed_at > self._lease.seconds / 10:
            began = time.monotonic()
            around.patiently(lambda: self._lease.commit(journal.changes, self._cursor))
            self._committed_at = around.now = time.monotonic()
            if journal.changes:
                self._viewer.committed(around.now - began)
        self._untold, answers = journal.events, journal.answers
        self._ended += journal.ended_jobs
        self._spent += self._dispatch.spent
        self._dispatch.spent.clear()
        self._with_channels += journal.ended_jobs
        journal.clear()
        for answer, arguments in answers:
            answer(*arguments)
        # Before a new run of one of these jobs can begin.
        with self._if_redis_works():
            while self._with_channels:
                self._channels.remove(self._with_channels[-1])
                self._with_channels.pop()

    def _tell(self) -> None:
        """Let Redis know what the last commit has settled. Events that it does not take are in SQL for any reader."""
        if (self._spent or self._settled != self._lease.cursor) and self._is_due("settle", _SETTLE_SECONDS):
            with self._if_redis_works():
                self._reports.settle(self._lease.epoch, self._lease.cursor, self._spent)
                self._settled = self._lease.cursor
                self._spent.clear()
        if self._untold or self._ended:
            with self._if_redis_works():
                self._events.publish(self._untold, self._ended)
                self._ended = []
