"""The process of one server's slots: a Celery worker with a queue and a thread for each."""

import os
import shutil
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from celery.concurrency.base import apply_target
from celery.concurrency.thread import TaskPool
from celery.worker import state

from flowq.bus.connection import Bus
from flowq.bus.queues import queue_of
from flowq.protocol.logs import configure_logs
from flowq.protocol.models import LLM
from flowq.protocol.servers import ServerStatus
from flowq.protocol.workers import LLM_KEY, WorkerSetup
from flowq_worker.language.runtime import LanguageRunner
from flowq_worker.language.server import LanguageServer
from flowq_worker.models.server_monitor import ServerMonitor
from flowq_worker.slot.celery_tasks import THREADS_RUNNER
from flowq_worker.slot.celery_worker import serve
from flowq_worker.slot.shared_state import SharedState
from flowq_worker.slot.watchdog import Watchdog

_FIRST_ANSWER_SECONDS = 2.0
_DEREGISTER_SECONDS = 1.0

_threads: dict[str, ThreadPoolExecutor] = {}
"""Each slot's thread, by the name of its queue."""


class _ThreadPerQueue(TaskPool):
    """Runs a queue's tasks in order, on the thread of that queue's slot. Celery's own pool takes any thread."""

    def on_apply(self, target: Any, args: Any = None, kwargs: Any = None, *_: Any, **options: Any) -> Any:
        thread = _threads[args[2]["delivery_info"]["routing_key"]]
        callbacks = options.get("callback"), options.get("accept_callback")
        return thread.submit(apply_target, target, args, kwargs, *callbacks)


class Watchdogs:
    """One for each slot. The process ends when every slot has drained and deregistered."""

    def __init__(self, slots: list[WorkerSetup], bus: Bus) -> None:
        self._leaving, self._longest_wait = threading.Barrier(len(slots)), _DEREGISTER_SECONDS
        self._drain_seconds, self._folder = slots[0].drain_seconds, Path(slots[0].folder).parent
        self._each = [Watchdog(slot, bus, state, self._wait_for_the_others) for slot in slots]

    def _wait_for_the_others(self) -> None:
        with suppress(threading.BrokenBarrierError):
            self._leaving.wait(self._longest_wait)
        # A watchdog's own cleaning begins by killing its slot's child, which here is this process.
        shutil.rmtree(self._folder, ignore_errors=True)

    def start(self) -> None:
        for watchdog in self._each:
            watchdog.start()

    def consuming(self) -> None:
        for watchdog in self._each:
            watchdog.consuming()

    def drain(self) -> None:
        self._longest_wait = self._drain_seconds + _DEREGISTER_SECONDS
        for watchdog in self._each:
            watchdog.drain()

    def received(self, payload: bytes) -> None:
        """Nothing is prepared ahead: the other slots keep the server busy meanwhile."""

    def crashed(self, task: str, detail: str) -> None:
        self._each[0].crashed(task, detail)  # The coordinator knows whose task it was.

    def revoked(self, task: str) -> None:
        self._each[0].revoked(task)


def _monitor(server: LanguageServer, slots: list[WorkerSetup]) -> ServerMonitor:
    """One for all, so that a server which one slot finds away pauses the others too."""
    pages, writing = [SharedState(slot.folder) for slot in slots], threading.Lock()

    def publish() -> None:
        with writing, suppress(OSError):
            for page in pages:
                page.set_servers([monitor.announced])

    monitor = ServerMonitor(server, (ServerStatus(LLM), b""), publish, lambda: False)
    until = time.monotonic() + _FIRST_ANSWER_SECONDS
    monitor.start()
    monitor.check_now(lambda: time.monotonic() > until)
    publish()
    return monitor


def _start_thread(slot: WorkerSetup, make_runner: Callable[[WorkerSetup], LanguageRunner]) -> None:
    thread = _threads[queue_of(slot.name)] = ThreadPoolExecutor(1, slot.name)
    thread.submit(lambda: THREADS_RUNNER.set(make_runner(slot))).result()


def main() -> None:
    setup = WorkerSetup.inherited()
    assert setup.llm
    configure_logs(setup.json_logs, slot=setup.name)
    slots = [replace(setup, name=name, folder=str(Path(setup.folder, name))) for name in setup.thread_slots]
    for slot in slots:
        Path(slot.folder).mkdir()
    bus = Bus(setup.redis_url, setup.namespace)
    server = LanguageServer(setup.llm["urls"][0], setup.llm["model"], os.environ.get(LLM_KEY, "").strip())
    monitor = _monitor(server, slots)
    for slot in slots:
        _start_thread(slot, lambda slot: LanguageRunner(slot, bus, server, monitor))
    # The coordinator sends a slot at most two tasks. A limit here would let some slots' tasks keep out the others'.
    serve(setup, bus, Watchdogs(slots, bus), pool_cls=_ThreadPerQueue, concurrency=len(slots), prefetch_multiplier=1000)
