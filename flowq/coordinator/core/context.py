"""What all parts of the core share: the time, the instructions that they have given, and the next commit."""

import logging
import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from flowq.coordinator.core.instructions import Instruction, Log
from flowq.coordinator.core.node_metrics import NodeMetrics
from flowq.placement.scheduler import Scheduler
from flowq.store.rows import Changes

STORE_PAUSE = 2.0
"""Seconds before a blob store that has failed is tried again."""

_MOST_PENDING_ROWS = 20_000
_MOST_PENDING_BYTES = 32 << 20
_REDIS_MEMORY = 5.0
"""Seconds, and more than a call's timeout."""


@dataclass(frozen=True, slots=True)
class Leadership:
    """How this leader's term began."""

    name: str
    epoch: int
    cursor: str
    """In the stream of reports: everything up to here is committed."""
    lease_seconds: float
    task_prefix: str
    """16 random characters that begin its tasks' ids. The epoch would not do: a restored database repeats it."""
    follows_failure: bool = False
    gather: bool = False
    """Send no work until a whole worker's slots are ready, so that all of them get some."""
    closed: bool = False
    """It has one worker, and no other can join."""


@dataclass(slots=True)
class PendingCommit:
    """What has happened since the last commit began. Nobody hears of it, the kernel included, until it is in SQL."""

    number: int
    changes: Changes = field(default_factory=Changes)
    events: dict[str, list[bytes]] = field(default_factory=lambda: defaultdict(list))
    """Packed, by job. Display events wait here too, so that they keep their place among the durable ones."""
    bytes: int = 0
    ended_jobs: list[str] = field(default_factory=list)
    urgent: bool = False
    """Something waits for it. Otherwise it lingers, in the hope of sharing a transaction."""


class LeaderContext:
    """The core's only contact with time and with the shell. Both are set and collected by `Core.handle`."""

    def __init__(self, leadership: Leadership, now: float) -> None:
        self.leadership = leadership
        self.now = now
        """On a monotonic clock."""
        self.wall = 0.0
        """In seconds since 1970, for events and rows."""
        self.scheduler = Scheduler()
        self.counters: Counter[str] = Counter()
        self.node_metrics = NodeMetrics()
        self.instructions: list[Instruction] = []
        self.pending = PendingCommit(1)
        self.committed = 0
        """The number of the last commit that is in SQL."""
        self.changed_jobs: dict[str, None] = {}
        """Those that may have something to do in this turn."""
        self._redis_failure = "", -math.inf, -math.inf
        """The latest reason, when the run of failures began, and when the latest was."""
        self._unanswered: set[type[Instruction]] = set()
        self._not_before: dict[type[Instruction], float] = {}

    def await_commit(self) -> int:
        """What has been recorded so far is in SQL once `committed` has reached the number that this returns."""
        self.pending.urgent = True
        return self.pending.number

    @property
    def commits_lag(self) -> bool:
        """So much waits for SQL that whoever can hold back should."""
        return self.pending.bytes > _MOST_PENDING_BYTES or len(self.pending.changes) > _MOST_PENDING_ROWS

    def on_redis_failure(self, reason: str) -> None:
        _, since, latest = self._redis_failure
        self._redis_failure = reason, since if self.now - latest < _REDIS_MEMORY else self.now, self.now

    @property
    def redis_trouble(self) -> str:
        """Why calls on Redis keep failing, if they do."""
        reason, since, latest = self._redis_failure
        return reason if latest - since > 1 and self.now - latest < _REDIS_MEMORY else ""

    def log(self, text: str, level: int = logging.INFO, **about: object) -> None:
        self.instructions.append(Log(level, text, about))

    def warn(self, text: str, **about: object) -> None:
        self.log(text, logging.WARNING, **about)

    # Of most kinds of instruction only one is out at a time, so nothing piles up behind a slow server.

    def is_due(self, kind: type[Instruction]) -> bool:
        return kind not in self._unanswered and self.now >= self._not_before.get(kind, -math.inf)

    def is_out(self, kind: type[Instruction]) -> bool:
        return kind in self._unanswered

    def request(self, instruction: Instruction, interval: float = 0) -> None:
        """The next of its kind is due once this is answered, and `interval` from now at the earliest."""
        self.instructions.append(instruction)
        self._unanswered.add(type(instruction))
        self._not_before[type(instruction)] = self.now + interval

    def answered(self, kind: type[Instruction], pause: float = 0) -> None:
        self._unanswered.discard(kind)
        if pause:
            self._not_before[kind] = max(self._not_before.get(kind, -math.inf), self.now + pause)

    def hasten(self, kind: type[Instruction]) -> None:
        self._not_before.pop(kind, None)
