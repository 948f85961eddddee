"""One commit is in flight at a time, and all that happens meanwhile shares the next. Redis hears of it afterwards."""

import bisect
import math

from flowq.coordinator.core.context import LeaderContext, PendingCommit
from flowq.coordinator.core.instructions import Commit, Publish, Trim

_LINGER_SECONDS = 0.02
_CURSOR_SECONDS = 1.0
_PUBLISH_SECONDS = 0.05
_TRIM_SECONDS = 0.15
_MOST_UNPUBLISHED_BYTES = 16 << 20
_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, math.inf)


class Committer:
    """Decides when the pending commit goes to SQL, and then publishes its events and trims its reports."""

    def __init__(self, context: LeaderContext) -> None:
        self._context = context
        self.cursor = self._committed_cursor = context.leadership.cursor
        """In the stream of reports: everything up to here has been read."""
        self._in_flight: tuple[PendingCommit, str] | None = None
        self._began = context.now
        self._lingers_since: float | None = None
        self._unpublished: dict[str, list[bytes]] = {}
        self._unpublished_bytes = 0
        self._ended_jobs: list[str] = []
        self._trimmed = ""
        self._durations = [0] * len(_BOUNDS)
        self.seconds = 0.0
        """In all commits together."""

    def is_due(self, hurry: bool) -> bool:
        context, pending = self._context, self._context.pending
        if self._in_flight:
            return False
        if pending.urgent or pending.events or pending.changes:
            self._lingers_since = self._lingers_since or context.now
            return hurry or pending.urgent or context.now - self._lingers_since >= _LINGER_SECONDS
        return self.cursor != self._committed_cursor and (hurry or context.now - self._began > _CURSOR_SECONDS)

    def begin(self) -> None:
        context, pending = self._context, self._context.pending
        self._lingers_since = None
        if pending.events and not (pending.urgent or pending.changes) and self._is_cursor_recent():
            # Display events alone need no transaction.
            self._queue_events(pending)
            context.pending = PendingCommit(pending.number)
            return
        context.pending = PendingCommit(pending.number + 1)
        self._in_flight, self._began = (pending, self.cursor), context.now
        context.instructions.append(Commit(pending.changes, self.cursor))

    def _is_cursor_recent(self) -> bool:
        return self.cursor == self._committed_cursor or self._context.now - self._began <= _CURSOR_SECONDS

    def on_committed(self) -> None:
        assert self._in_flight
        (commit, self._committed_cursor), self._in_flight = self._in_flight, None
        context = self._context
        context.committed = commit.number
        if commit.changes:
            self._durations[bisect.bisect_left(_BOUNDS, context.now - self._began)] += 1
            self.seconds += context.now - self._began
        self._queue_events(commit)

    def _queue_events(self, commit: PendingCommit) -> None:
        if self._unpublished_bytes > _MOST_UNPUBLISHED_BYTES:
            # Redis is slow, and readers fill their gaps from SQL.
            self._unpublished, self._unpublished_bytes = {}, 0
        for job, events in commit.events.items():
            self._unpublished.setdefault(job, []).extend(events)
        self._unpublished_bytes += commit.bytes
        if commit.ended_jobs:
            self._ended_jobs += commit.ended_jobs
            self._context.hasten(Publish)

    def tell_redis(self, spent_claims: list[str]) -> None:
        """Takes the claims that it has asked to be removed out of the list."""
        context = self._context
        if (self._unpublished or self._ended_jobs) and context.is_due(Publish):
            context.request(Publish(self._unpublished, self._ended_jobs), _PUBLISH_SECONDS)
            self._unpublished, self._unpublished_bytes, self._ended_jobs = {}, 0, []
        if (spent_claims or self._trimmed != self._committed_cursor) and context.is_due(Trim):
            context.request(Trim(self._committed_cursor, spent_claims[:]), _TRIM_SECONDS)
            self._trimmed = self._committed_cursor
            spent_claims.clear()

    def on_publish_failed(self, publish: Publish) -> None:
        self._ended_jobs += publish.ended

    def on_trim_failed(self) -> None:
        self._trimmed = ""

    @property
    def is_idle(self) -> bool:
        context = self._context
        return not (self._in_flight or self._unpublished or context.is_out(Publish) or context.is_out(Trim))

    def histogram(self) -> dict[str, int]:
        """How many commits took at most each of these times."""
        return {str(bound): sum(self._durations[: place + 1]) for place, bound in enumerate(_BOUNDS)}
