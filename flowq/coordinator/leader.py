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
from flowq.coordinator.context import LeaderContext
from flowq.coordinator.dispatch import Dispatch
from flowq.coordinator.jobs import ActiveJobs
from flowq.coordinator.slots import SlotRegistry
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


class LeaderLoop:
    def __init__(
        self, name: str, context: LeaderContext, bus: Bus, lease: Lease, blobs: BlobStore, gather: bool
    ) -> None:
        """With `gather`, no work is sent until a whole worker's slots are ready, so that all of them get some."""
        self._context, self._lease, self._cursor = context, lease, lease.cursor
        self._reports, self._events, self._heartbeats = Reports(bus), Events(bus), Heartbeats(bus)
        self._channels, self._sender = RedisChannels(bus), Sender(bus)
        self._active_jobs = ActiveJobs(context)
        self._registry = SlotRegistry(context, self._heartbeats, lease.seconds, blobs)
        self._dispatch = Dispatch(
            context, self._registry, self._active_jobs.runs, Claims(bus), self._sender, lease.epoch
        )
        self._viewer = Viewer(name, context, self._registry, self._dispatch)
        self._due: dict[str, float] = {}
        self._gather_until = context.now + _GATHER_SECONDS if gather else 0
        self._inherited = self._drained = self._connected = False
        self._bus_failed_at = self._committed_at = -1e9
        self._settled = ""
        self._known: set[str] = set()
        # What is committed, and Redis has yet to on_report of.
        self._untold: dict[str, list[bytes]] = {}
        self._spent: list[str] = []
        self._ended: list[str] = []
        self._with_channels: list[str] = []

    def lead(self) -> None:
        """Returns when told to stop. Raises Deposed or Fenced when another has taken over."""
        busy = True
        try:
            # First, so that the reports that are waiting find their jobs.
            self._active_jobs.review()
            while not self._context.stop.is_set():
                busy = self._turn(busy)
            self._commit()
            self._tell()
        finally:
            for run in self._active_jobs.runs.values():
                run.evaluation.close()
            self._sender.close()

    def _is_due(self, chore: str, seconds: float) -> bool:
        if due := self._context.now >= self._due.get(chore, 0):
            self._due[chore] = self._context.now + seconds
        return due

    @contextmanager
    def _if_redis_works(self) -> Iterator[None]:
        """Each step goes on by itself: a full Redis still lets reports be read and trimmed, which is the cure."""
        try:
            yield
        except BusError as error:
            if self._context.now - self._bus_failed_at > 10:
                log.warning("Redis is failing (%s). Going on when it works.", redacted(str(error)).rstrip("."))
            self._context.now = self._bus_failed_at = time.monotonic()
            self._registry.excuse()
            self._context.stop.wait(0.02)

    def _turn(self, busy: bool) -> bool:
        context, dispatch = self._context, self._dispatch
        if not self._inherited:
            with self._if_redis_works():
                self._registry.survey()
                dispatch.inherit()
                self._inherited = True
        if self._inherited:
            with self._if_redis_works():
                self._listen(busy)
        context.now = time.monotonic()
        if self._inherited and self._is_due("survey", _SURVEY_SECONDS):
            with self._if_redis_works():
                self._survey()
        self._commit()
        if self._is_due("review", _REVIEW_SECONDS):
            self._active_jobs.review()
            self._due["stops"] = 0
        busy = self._inherited and self._active_jobs.advance(dispatch.adopt)
        context.now = time.monotonic()
        sent = False
        with self._if_redis_works():
            if self._is_due("stops", _SURVEY_SECONDS) or context.pending.ended_jobs:
                dispatch.enforce_stops()
            # Each send that fails leaves claims to remove, which would pile up through a long outage.
            if self._connected and not self._is_gathering():
                sent = dispatch.send()
        # After sending, so that no slot waits for it.
        self._tell()
        self._report_progress()
        pending = context.pending
        # While new tasks are out, what nobody waits for can share the commit of their answers.
        return busy or bool(pending.answers or pending.ended_jobs or (pending.changes and not sent))

    def _listen(self, busy: bool) -> None:
        if not busy and any(run.evaluation.polling for run in self._active_jobs.runs.values()):
            busy = not self._context.stop.wait(0.002)
        self._drained = self._connected = False
        self._cursor, reports = self._reports.read(self._cursor, 0 if busy else 0.05, _REPORTS_PER_TURN)
        self._drained, self._connected = len(reports) < _REPORTS_PER_TURN, True
        self._context.now = time.monotonic()
        for report in reports:
            if not report.task:
                self._due["review"] = self._due["survey"] = 0
            self._dispatch.on_report(report)

    def _survey(self) -> None:
        # A slot is not judged while its last reports may be unread.
        for slot in filter(lambda _: self._drained, self._registry.survey()):
            self._dispatch.on_slot_lost(slot, left=False)
            if self._context.now - slot.heard > self._lease.seconds:
                self._heartbeats.remove(slot.name)
        for slot in self._registry.slots.values():
            self._registry.seat(slot)
        self._dispatch.audit(self._drained)
        known, self._known = self._known, set(self._registry.slots)
        # Before the view, which a full server refuses.
        if self._is_due("sweep", _SWEEP_SECONDS) or known - self._known:
            self._sender.sweep(self._known)
            self._heartbeats.sweep({slot.heartbeat.catalog for slot in self._registry.slots.values() if slot.heartbeat})
        if self._is_due("view", _VIEW_SECONDS) or known != self._known:
            if self._reports.is_behind(self._cursor):
                self._cursor = START
            self._heartbeats.publish_view(self._viewer.view(self._active_jobs.runs.values()).model_dump_json())

    def _is_gathering(self) -> bool:
        if self._context.now < self._gather_until:
            beats = [slot.heartbeat for slot in self._registry.slots.values() if slot.heartbeat]
            if not beats or len(self._context.scheduler.slots) < max(beat.peers for beat in beats):
                return True
            self._gather_until = 0
        return False

    def _report_progress(self) -> None:
        for run in self._active_jobs.runs.values():
            if self._context.now >= run.reporter.due:
                needs = {lane.requirements for lane in run.share.queues.values() if lane.waiting}
                settling = run.stopping or run.catching_up or self._is_gathering()
                lacks = set() if settling else set(filter(None, map(self._registry.lack, needs)))
                run.reporter.report(sorted(lacks))

    def _commit(self) -> None:
        context, pending = self._context, self._context.pending
        for run in self._active_jobs.runs.values():
            run.recorder.seal()
        if pending.changes or context.now - self._committed_at > self._lease.seconds / 10:
            began = time.monotonic()
            context.retrying(lambda: self._lease.commit(pending.changes, self._cursor))
            self._committed_at = context.now = time.monotonic()
            if pending.changes:
                self._viewer.committed(context.now - began)
        self._untold, answers = pending.events, pending.answers
        self._ended += pending.ended_jobs
        self._spent += self._dispatch.spent
        self._dispatch.spent.clear()
        self._with_channels += pending.ended_jobs
        pending.clear()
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
