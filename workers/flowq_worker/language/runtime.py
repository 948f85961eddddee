"""What differs for a slot that is a thread: it has no signals, and runs nothing but the language-model nodes."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import flowq.nodes  # noqa: F401
from flowq.blobs import BlobStore
from flowq.bus.connection import Bus
from flowq.protocol.errors import Cancelled
from flowq.protocol.events import LogUpdate
from flowq.protocol.models import LLM
from flowq.protocol.workers import WorkerSetup
from flowq.sdk import registry
from flowq.sdk.context import Context
from flowq.sdk.language import Question, Reply
from flowq_worker.language.connection import Connection
from flowq_worker.language.refusals import Misconfigured, NotReached
from flowq_worker.language.server import LanguageServer
from flowq_worker.models.server_monitor import ServerMonitor, short_error
from flowq_worker.running.deadline import Deadline, TimedOut
from flowq_worker.running.runner import TaskRunner
from flowq_worker.running.runtime import Paused, SlotRuntime
from flowq_worker.slot.shared_state import SharedState
from flowq_worker.storage.identity import open_store

_POLL_SECONDS = 0.05


class PolledDeadline(Deadline):
    """A timeout that its thread has to ask about, since only a process's main thread can get an alarm."""

    def __init__(self) -> None:
        self._task, self._ends_at = "", math.inf

    def start(self, task: str, seconds: float) -> None:
        self._task, self._ends_at = task, time.monotonic() + seconds

    def stop(self) -> float:
        left = max(self._ends_at - time.monotonic(), 1e-3) if self._task else 0
        self._task, self._ends_at = "", math.inf
        return left

    def check(self) -> None:
        if time.monotonic() > self._ends_at:
            raise TimedOut


class LanguageRuntime(SlotRuntime):
    """Answers the nodes' questions, and turns the server's troubles into those that the coordinator knows."""

    def __init__(
        self,
        setup: WorkerSetup,
        bus: Bus,
        blobs: BlobStore,
        shared: SharedState,
        server: LanguageServer,
        monitor: ServerMonitor,
    ) -> None:
        self._deadline = PolledDeadline()
        super().__init__(setup, bus, blobs, shared, self._deadline)
        self._server, self._monitor, self._connection = server, monitor, Connection(server.address)

    def concerning(self, **subjects: object) -> AbstractContextManager[None]:
        """The other threads' lines are not about these."""
        return nullcontext()

    def ask(self, ctx: Context, question: Question) -> Reply:
        self.server = self._monitor
        if away := self._monitor.status.away:
            raise Paused(away)
        with self._faults():
            reply, self.properties = self._server.ask(question, self._connection, _Call(self, ctx))
        return reply

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except NotReached as error:
            # The item cannot have caused this, so it is not suspected of it, however long the outage lasts.
            raise Paused(self._monitor.on_away(short_error(error)).away) from None
        except Misconfigured:
            self.loading = True  # As with a model that does not load: another worker's server may do better.
            raise

    def check(self) -> None:
        if self.cancelled():
            raise Cancelled
        self._deadline.check()

    def warn_once(self, text: str) -> None:
        assert self._held
        if self._server.is_new_warning((self._held.task.job, self._held.task.node, text)):
            self.warn(self._held, LogUpdate(type="log_update", content=text, severity="warning"))


class _Call:
    """One question's `Caller`."""

    def __init__(self, runtime: LanguageRuntime, ctx: Context) -> None:
        self._runtime, self._ctx = runtime, ctx

    def check(self) -> None:
        self._runtime.check()

    def wait(self, is_over: Callable[[], bool]) -> None:
        with self._runtime.untimed():
            while not is_over():
                if self._runtime.cancelled() or self._runtime.shared.draining:
                    raise Cancelled
                time.sleep(_POLL_SECONDS)

    def show(self, text: str) -> None:
        self._ctx.preview(text)

    def warn(self, text: str) -> None:
        self._runtime.warn_once(text)


class LanguageRunner(TaskRunner):
    """Runs the tasks of one slot that is a thread, and announces only the language-model nodes."""

    def __init__(self, setup: WorkerSetup, bus: Bus, server: LanguageServer, monitor: ServerMonitor) -> None:
        shared = SharedState(setup.folder)
        blobs = open_store(setup.storage_url, shared)
        super().__init__(setup, bus, blobs, LanguageRuntime(setup, bus, blobs, shared, server, monitor))
        self._announce([each for each in registry.definitions.values() if LLM in each.options.get("tags", ())], [])
