"""Queues of instructions, and the threads that they share."""

import threading
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeAlias, TypeVar

from flowq.coordinator.core.events import CoreEvent

T = TypeVar("T")
R = TypeVar("R")

Post: TypeAlias = Callable[[CoreEvent | BaseException], None]
"""Takes an answer to the core. An exception ends the leader's term."""

_Work: TypeAlias = "tuple[WorkQueue[Any], Any]"
_IDLE_SECONDS = 30


class _Local(threading.local):
    posting = False
    kept: "_Work | None" = None


class Threads:
    """Gives each queue that has work a thread at once, so no queue ever waits for another.

    A thread that has posted an answer goes on with the first instruction that this led to. So a report is committed,
    evaluated and followed by the next task on one thread, and nobody has to be woken on the way.

    Unlike the standard library's pools, these threads never keep the process alive: one may be stuck for good.
    """

    def __init__(self, post: Post) -> None:
        self.post, self.lock = post, threading.Lock()
        self._idle: list[SimpleQueue[_Work]] = []
        self._local = _Local()

    def start(self, item: _Work) -> None:
        if self._local.posting and self._local.kept is None:
            self._local.kept = item
            return
        with self.lock:
            mailbox = self._idle.pop() if self._idle else None
        if mailbox is None:
            mailbox = SimpleQueue()
            threading.Thread(target=self._serve, args=(mailbox,), daemon=True).start()
        mailbox.put(item)

    def _serve(self, mailbox: "SimpleQueue[_Work]") -> None:
        while True:
            with suppress(Empty):
                item: _Work | None = mailbox.get(timeout=_IDLE_SECONDS)
                while item:
                    item = self._run(*item)
                with self.lock:
                    self._idle.append(mailbox)
                continue
            with self.lock:
                if mailbox in self._idle:
                    self._idle.remove(mailbox)
                    return

    def _run(self, queue: "WorkQueue[T]", work: T) -> "_Work | None":
        """Returns what this thread does next."""
        local = self._local
        answer = queue.perform(work)
        local.posting = True
        if answer is not None:
            self.post(answer)
        # Only now, so that a queue's answers are posted in its order.
        queue.go_on()
        kept, local.kept, local.posting = local.kept, None, False
        return kept


class WorkQueue(Generic[T]):
    """Carries out at most `width` of its instructions at a time. With one, an owner's are done in order.

    The owners of those that wait take turns, so one's backlog does not come before another's first instruction.
    """

    def __init__(
        self,
        threads: Threads,
        perform: Callable[[T], CoreEvent | None],
        width: int = 1,
        owner: Callable[[T], Hashable] = lambda work: None,
    ) -> None:
        self._threads, self._perform, self._free, self._owner = threads, perform, width, owner
        self._waiting: dict[Hashable, deque[T]] = {}
        """By owner, in the order of their turns."""
        self.busy_since: float | None = None
        """Meaningful with a width of one."""

    def submit(self, work: T) -> None:
        with self._threads.lock:
            if not self._free:
                self._waiting.setdefault(self._owner(work), deque()).append(work)
                return
            self._free -= 1
        self._threads.start((self, work))

    def perform(self, work: T) -> CoreEvent | BaseException | None:
        self.busy_since = time.monotonic()
        try:
            return self._perform(work)
        except BaseException as error:
            return error
        finally:
            self.busy_since = None

    def go_on(self) -> None:
        with self._threads.lock:
            if not self._waiting:
                self._free += 1
                return
            backlog = self._waiting.pop(owner := next(iter(self._waiting)))
            work = backlog.popleft()
            if backlog:
                self._waiting[owner] = backlog
        self._threads.start((self, work))


class ParallelMap:
    """A `map` that makes up to `width` calls at a time, on the shared threads."""

    def __init__(self, threads: Threads, width: int) -> None:
        self._queue: WorkQueue[tuple[Callable[[Any], Any], Any, Future[Any]]] = WorkQueue(threads, self._call, width)

    def __call__(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        calls = [(function, item, Future[R]()) for item in items]
        for call in calls:
            self._queue.submit(call)
        return [future.result() for _, _, future in calls]

    @staticmethod
    def _call(call: tuple[Callable[[T], R], T, Future[R]]) -> None:
        function, item, future = call
        try:
            future.set_result(function(item))
        except Exception as error:
            future.set_exception(error)
