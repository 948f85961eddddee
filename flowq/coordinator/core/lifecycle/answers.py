"""The answers that are on their way to one job's kernel."""

from collections import deque
from dataclasses import dataclass, field

from flowq.coordinator.core.context import LeaderContext
from flowq.kernel.answers import Answer

_MOST_BYTES = 32 << 20


@dataclass(slots=True)
class _Batch:
    commit: int
    answers: list[Answer] = field(default_factory=list)
    bytes: int = 0


class Answers:
    """What the kernel has yet to be told. An answer that records something waits for its commit."""

    def __init__(self, context: LeaderContext) -> None:
        self._context = context
        self._ready = _Batch(0)
        self._uncommitted: deque[_Batch] = deque()

    def add(self, answer: Answer, size: int = 0) -> None:
        self._ready.answers.append(answer)
        self._ready.bytes += size

    def add_after_commit(self, answer: Answer, size: int = 0) -> None:
        if not self._uncommitted or (batch := self._uncommitted[-1]).commit != self._context.pending.number:
            self._uncommitted.append(batch := _Batch(self._context.await_commit()))
        batch.answers.append(answer)
        batch.bytes += size

    @property
    def any_ready(self) -> bool:
        while self._uncommitted and self._uncommitted[0].commit <= self._context.committed:
            batch = self._uncommitted.popleft()
            self._ready.answers += batch.answers
            self._ready.bytes += batch.bytes
        return bool(self._ready.answers)

    def take(self) -> list[Answer]:
        taken, self._ready = self._ready, _Batch(0)
        return taken.answers

    @property
    def is_empty(self) -> bool:
        return not (self._ready.answers or self._uncommitted)

    @property
    def overflowing(self) -> bool:
        """The kernel is not taking them, so no more should be made."""
        return self._ready.bytes + sum(batch.bytes for batch in self._uncommitted) > _MOST_BYTES
