"""Where a slot's nodes run: it announces them, and claims each task before it starts."""

import gc
import logging
import multiprocessing
import os
import signal
import time
from collections.abc import Iterable
from contextlib import suppress
from multiprocessing.process import AuthenticationString  # type: ignore[attr-defined]
from pathlib import Path
from typing import NamedTuple

from flowq.blobs import BlobStore
from flowq.bus.claims import Claims
from flowq.bus.connection import Bus
from flowq.protocol.errors import Cancelled, FlowqError
from flowq.protocol.logs import configure_logs
from flowq.protocol.models import LLM
from flowq.protocol.tasks import NEVER_BEGUN, OtherProtocol, Task, decode_task
from flowq.protocol.values import pack, unpack
from flowq.protocol.workers import WorkerSetup
from flowq.sdk import registry, sources
from flowq.sdk.definition import Definition
from flowq.sdk.media import ENCODING
from flowq.sdk.packs import keep_sources, load_packs
from flowq_worker.running.claiming import TaskClaimer
from flowq_worker.running.execution import Execution
from flowq_worker.running.held_task import HeldTask
from flowq_worker.running.runtime import SlotRuntime
from flowq_worker.slot.recycling import Recycler
from flowq_worker.slot.shared_state import SOURCES, TRANSFER, SharedState
from flowq_worker.storage.identity import open_store

log = logging.getLogger(__name__)

_FETCH_SECONDS = 600.0
_MOST_CHECKED = 1000


class TaskSummary(NamedTuple):
    """What Flower shows of a finished task. The results themselves go to the coordinator as reports."""

    text: str
    failed: bool = False
    traceback: str = ""


class TaskRunner:
    """Runs the tasks that Celery hands to a slot. It is made once, and holds what outlives a task."""

    def __init__(self, setup: WorkerSetup, bus: Bus, blobs: BlobStore, runtime: SlotRuntime) -> None:
        self._shared, self._blobs, self._runtime = runtime.shared, blobs, runtime
        self._slot, self._bus, self._recycler = setup.name, bus, Recycler(setup)
        self._claimer = TaskClaimer(setup.name, Claims(bus), self._shared, runtime.inputs, runtime.reporter)
        runtime.lookahead.claimed = lambda: self._claimer.ahead
        self._idle_since = time.monotonic()
        self._revisions: dict[str, str] = {}
        self._checked: set[tuple[str, str]] = set()
        """The jobs and node types for which it has looked whether the node's files have been edited."""

    def _announce(self, definitions: Iterable[Definition], errors: list[str]) -> None:
        """The slot is ready, and runs these nodes."""
        descriptors = []
        for definition in definitions:
            try:
                descriptors.append(definition.descriptor.model_dump(exclude_defaults=True))
                self._revisions[definition.type] = definition.descriptor.revision.digest
            except FlowqError as error:
                errors.append(str(error))
        for text in errors:
            log.error("%s", text)
        self._shared.write("announcement", {"descriptors": descriptors, "error": " ".join(errors)})
        self._shared.write("models", [])
        self._shared.write("trouble", "")
        self._shared.write("download", None)
        self._shared.set_running("")

    def run(self, payload: bytes) -> TaskSummary:
        try:
            task = decode_task(payload)
        except OtherProtocol as error:
            return TaskSummary(f"ignored: {error}")
        runtime, taken_at = self._runtime, time.monotonic()
        if b"sha256" in payload:
            runtime.inputs.fetch_ahead(task)
        elif self._shared.fetch_seconds:
            self._shared.fetch_seconds = 0
        runtime.wait_for_room()
        with runtime.clock.during(TRANSFER):
            held = self._claimer.take(task)
        if held is None:
            return TaskSummary("taken back")
        if not self._has_code_for(held):
            runtime.reporter.announce(held, ending="done", detail=NEVER_BEGUN)
            return TaskSummary("handed back: its node has changed")
        self._shared.set_running(task.id)
        execution = None
        try:
            execution = Execution(self._with_spilled_invocations(held), held, runtime)
            execution.run(taken_at, taken_at - self._idle_since)
        except Exception as error:
            runtime.reporter.announce(held, ending="crashed", detail=f"{type(error).__name__} outside the node")
            raise
        finally:
            self._shared.set_running("")
            self._idle_since = time.monotonic()
            if b"sha256" in payload:
                runtime.inputs.note_use(task.node_type)
            if self._recycler.count_task(execution is not None and execution.lost_context):
                self._flush()
        counts = f"{execution.returned} done, {len(execution.failed)} failed"
        if not execution.failed:
            return TaskSummary(counts)
        from flowq_worker.reporting.summaries import errors_of

        errors, traceback = errors_of(execution.failed)
        return TaskSummary(f"{counts}. {errors}", True, traceback)

    def unload(self, request: str, busy_seconds: float) -> str:
        from flowq_worker.models.unloading import unload

        return unload(self._runtime, self._bus, self._slot, request, busy_seconds)

    def _has_code_for(self, held: HeldTask) -> bool:
        """The task may have been placed by what an earlier process of this slot announced."""
        task = held.task
        if task.revision and self._revisions.get(task.node_type) != task.revision:
            return False
        if (definition := registry.definitions.get(task.node_type)) and definition.source:
            if len(self._checked) > _MOST_CHECKED:
                self._checked.clear()
            if (job_node := (task.job, task.node_type)) not in self._checked:
                self._checked.add(job_node)
                if warning := definition.edit_warning("worker"):
                    self._runtime.warn(held, warning)
        return True

    def _with_spilled_invocations(self, held: HeldTask) -> Task:
        """With the invocations that were too large for its message, or with none if those cannot be had."""
        task, give_up_at = held.task, time.monotonic() + _FETCH_SECONDS
        while task.spilled and time.monotonic() < give_up_at and not (held.is_cancelled() or self._shared.draining):
            try:
                with self._runtime.store_waits.call(lambda: self._blobs.open(task.spilled), held.is_cancelled) as file:
                    return decode_task(file.read())
            except Cancelled:
                break
            except OSError as error:
                log.warning("The task's inputs cannot be fetched: %s", error)
                time.sleep(1)
                if isinstance(error, FileNotFoundError):
                    break
        return task

    def _flush(self) -> None:
        """The process is about to be replaced, and what it holds must not go with it."""
        self._claimer.closed = True
        while not self._runtime.reporter.is_empty:
            time.sleep(0.01)


class ChildRunner(TaskRunner):
    """In a slot's child process, which it has to itself, and in which users' nodes run."""

    def __init__(self) -> None:
        setup = WorkerSetup.inherited()
        configure_logs(setup.json_logs, slot=setup.name)
        # Pillow then reuses a few pictures' memory. Fresh pages would make each copy of a result take milliseconds.
        os.environ.setdefault("PILLOW_BLOCKS_MAX", "6")
        # Celery's children are daemons, which may have no children of their own, as data loaders need.
        process = multiprocessing.current_process()
        process.daemon = False
        # Celery's key is of a class that multiprocessing cannot hand to a spawned process, the kind that CUDA needs.
        # billiard's public `authkey` setter would turn it into that class again.
        process._config["authkey"] = AuthenticationString(process.authkey)  # type: ignore[attr-defined]
        self._shielded = False
        os.register_at_fork(after_in_child=lambda: signal.signal(signal.SIGTERM, signal.SIG_DFL))
        bus, shared = Bus(setup.redis_url, setup.namespace), SharedState(setup.folder)
        blobs = open_store(setup.storage_url, shared)
        super().__init__(setup, bus, blobs, SlotRuntime(setup, bus, blobs, shared))
        errors = self._load(setup.packs, setup.tags)
        self._announce(filter(_runs_in_child, registry.definitions.values()), errors)
        # A group of its own, so that a node's subprocesses, which may hold the GPU, can be ended along with it.
        os.setpgid(0, 0)
        gc.freeze()
        ENCODING.set("later")

    def _load(self, packs: list[str], tags: list[str]) -> list[str]:
        """Returns what went wrong."""
        errors = []
        # A process that replaces another runs the same code, though its files have been edited for tomorrow's job.
        if kept := self._shared.read_bytes(SOURCES):
            keep_sources({Path(file): content for file, content in unpack(kept).items()})
        try:
            load_packs(packs)
            if not kept:
                self._shared.write_bytes(SOURCES, pack({str(file): text for file, text in sources.loaded.items()}))
        except FlowqError as error:
            errors.append(str(error))
        with suppress(FlowqError):  # An engine that cannot be loaded has just been named.
            self._runtime.servers.start(tags)
        self._shared.feeds_server = bool(self._runtime.servers)
        return errors

    def run(self, payload: bytes) -> TaskSummary:
        if not self._shielded:
            # A SIGTERM to the whole group must not cost the running item: the main process decides when to stop.
            # Only now, because the pool installs its own handler after this process has been initialised.
            self._shielded = True
            signal.signal(signal.SIGTERM, lambda *_: None)
        return super().run(payload)


def _runs_in_child(definition: Definition) -> bool:
    options = definition.options
    return options.get("runs_on", "worker") == "worker" and LLM not in options.get("tags", ())
