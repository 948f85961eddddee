"""The process in which a slot's nodes run: it announces its packs, and claims each task before it starts."""

import gc
import logging
import multiprocessing
import os
import signal
import time
from multiprocessing.process import AuthenticationString  # type: ignore[attr-defined]
from typing import NamedTuple

from flowq.blobs import identity_of, open_blobs
from flowq.bus.claims import Claims
from flowq.bus.connection import Bus, BusError
from flowq.bus.reports import Reports
from flowq.protocol.errors import FlowqError
from flowq.protocol.logs import configure_logs
from flowq.protocol.tasks import OtherProtocol, decode_task
from flowq.protocol.workers import WorkerSetup
from flowq.sdk import registry
from flowq_worker.execution import Execution
from flowq_worker.recycling import Recycler
from flowq_worker.reporter import Reporter
from flowq_worker.runtime import SlotRuntime
from flowq_worker.shared import SharedState

log = logging.getLogger(__name__)


class TaskSummary(NamedTuple):
    """What Flower shows of a finished task. The results themselves go to the coordinator as reports."""

    text: str
    failed: bool = False


class TaskRunner:
    """Runs the tasks that Celery hands to a slot's child process. It is made once, and holds what outlives a task."""

    def __init__(self) -> None:
        setup = WorkerSetup.inherited()
        configure_logs(setup.json_logs, slot=setup.name)
        # Celery's children are daemons, which may have no children of their own, as data loaders need.
        process = multiprocessing.current_process()
        process._config["daemon"] = False  # type: ignore[attr-defined]
        # Celery's key is of a class that multiprocessing cannot hand to a spawned process, the kind that CUDA needs.
        process._config["authkey"] = AuthenticationString(process.authkey)  # type: ignore[attr-defined]
        self._shielded, self._recycler = False, Recycler(setup)
        os.register_at_fork(after_in_child=lambda: signal.signal(signal.SIGTERM, signal.SIG_DFL))
        bus = Bus(setup.redis_url, setup.namespace)
        self._shared, self._claims = SharedState(setup.folder), Claims(bus)
        self._reporter = Reporter(setup.name, Reports(bus))
        blobs = open_blobs(setup.storage_url)
        self._runtime = SlotRuntime(setup, bus, blobs, self._shared, self._reporter)
        self._announce(setup.packs, identity_of(blobs))
        # A group of its own, so that a node's subprocesses, which may hold the GPU, can be ended along with it.
        os.setpgid(0, 0)
        gc.freeze()

    def _announce(self, packs: list[str], storage: str) -> None:
        descriptors, errors = [], []
        try:
            registry.load_packs(packs)
        except FlowqError as error:
            errors.append(str(error))
        for definition in registry.definitions.values():
            if definition.options.get("runs_on", "worker") == "worker":
                try:
                    descriptors.append(definition.descriptor.model_dump(exclude_defaults=True))
                except FlowqError as error:
                    errors.append(str(error))
        for text in errors:
            log.error("%s", text)
        self._shared.write("announcement", {"descriptors": descriptors, "error": " ".join(errors), "storage": storage})
        self._shared.write("models", [])
        self._shared.set_running("")

    def run(self, payload: bytes) -> TaskSummary:
        if not self._shielded:
            # A SIGTERM to the whole group must not cost the running item: the main process decides when to stop.
            # Only now, because the pool installs its own handler after this process has been initialised.
            self._shielded = True
            signal.signal(signal.SIGTERM, lambda *_: None)
        try:
            task = decode_task(payload)
        except OtherProtocol as error:
            return TaskSummary(f"ignored: {error}")
        if self._shared.draining or not self._claim(task.id):
            return TaskSummary("taken back")
        self._shared.set_running(task.id)
        try:
            execution = Execution(task, self._runtime, self._reporter)
            execution.run()
        finally:
            self._shared.set_running("")
            self._recycler.count_task()
        return TaskSummary(f"{execution.succeeded} done, {execution.failed} failed", execution.failed > 0)

    def _claim(self, task: str) -> bool:
        """If Redis stays away, the coordinator sees an idle slot and sends the work again."""
        for _ in range(5):
            try:
                return self._claims.claim(task)
            except BusError:
                time.sleep(0.2)
        return False
