"""Keeps a worker's slots running. Each slot is a process group that ends by itself if this process is killed."""

import logging
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from flowq.gpus.driver import check_local_torch
from flowq.protocol.errors import FlowqError
from flowq.protocol.logs import configure_logs, json_outlet
from flowq.protocol.models import GPU
from flowq.protocol.workers import WorkerSetup
from flowq_worker.host.layout import SlotPlan, plan_slots
from flowq_worker.slot.shared_state import SOURCES, SharedState, clean_up_slot

log = logging.getLogger(__name__)

_QUIET = {"HF_HUB_DISABLE_TELEMETRY": "1", "ORT_DISABLE_TELEMETRY": "1", "DO_NOT_TRACK": "1", "C_FORCE_ROOT": "1"}
_HEALTHY_SECONDS = 30
_START = [sys.executable, "-P", "-m", "flowq_worker.slot.start"]


class _SlotProcess:
    """One slot's main process, which is restarted with a growing delay while it keeps dying."""

    def __init__(self, plan: SlotPlan) -> None:
        self._plan = plan
        self.process: subprocess.Popen[bytes] | None = None
        self._folder = ""
        self._sources: bytes | None = None
        """The code of the nodes, as the slot first loaded it. It runs that for as long as the worker lives."""
        self._output = json_outlet(plan.setup.name) if plan.setup.json_logs else None
        self._started = self._due = self._backoff = 0.0

    def ensure_running(self) -> None:
        now = time.monotonic()
        if self.process is not None and self._sources is None:
            with suppress(OSError):
                self._sources = Path(self._folder, SOURCES).read_bytes()
        if self.process is not None and (status := self.process.poll()) is not None:
            self.end()
            self._backoff = 0 if now - self._started > _HEALTHY_SECONDS else min(self._backoff * 2 or 0.25, 8)
            self._due = now + self._backoff
            log.warning(
                "The slot ended with status %s; starting it again.", status, extra={"slot": self._plan.setup.name}
            )
        if self.process is None and now >= self._due:
            self._folder, self._started = tempfile.mkdtemp(prefix="flowq-slot-"), now
            if self._sources:
                Path(self._folder, SOURCES).write_bytes(self._sources)
            setup = replace(self._plan.setup, folder=self._folder)
            inherited = {name: value for name, value in setup.environment().items() if not name.startswith("CELERY_")}
            module = "flowq_worker.language.slots" if setup.llm else "flowq_worker.slot.celery_worker"
            self.process = subprocess.Popen(
                [*_START, module, setup.name],
                env=_QUIET | inherited | self._plan.environment,
                stdin=subprocess.PIPE,
                stdout=self._output,
                stderr=self._output,
                start_new_session=True,
            )

    @property
    def is_working(self) -> bool:
        folders = [str(Path(self._folder, name)) for name in self._plan.setup.thread_slots] or [self._folder]
        with suppress(OSError):
            return self.process is not None and any(SharedState(folder).running.task for folder in folders)
        return False

    def end(self) -> None:
        """Kill whatever is left of it, such as a node's own subprocesses."""
        if self.process is not None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.communicate()
            self.process = None
            clean_up_slot(self._folder)


def main(setup: WorkerSetup) -> int:
    configure_logs(setup.json_logs)
    try:
        plans = plan_slots(setup)
        # The command that starts an embedded farm has checked, where its user sees the answer.
        must_check = not (setup.embedded or setup.devices) and any(plan.setup.device == "cuda" for plan in plans)
        if must_check and (versions := check_local_torch(setup.gpus)):
            log.info("Using %s.", versions)
    except FlowqError as error:
        print(error, file=sys.stderr)
        return 2
    stops: list[bool] = []
    """For each request to stop, whether running work may finish first."""
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: stops.append(number != signal.SIGINT or not stops))
    orphaned = threading.Event()

    def stop_with_farm() -> None:
        os.read(0, 1)
        stops.append(False)
        orphaned.set()

    if setup.embedded:
        threading.Thread(target=stop_with_farm, daemon=True).start()

    slots = [_SlotProcess(plan) for plan in plans]

    def stop_when_idle() -> None:
        from flowq_worker.host.idle_exit import wait_until_idle

        names = [name for plan in plans for name in plan.setup.thread_slots or [plan.setup.name]]
        wait_until_idle(setup, names, lambda: any(slot.is_working for slot in slots))
        stops.append(True)

    if setup.exit_when_idle is not None:
        threading.Thread(target=stop_when_idle, daemon=True).start()
    for plan in plans:
        device, tags = plan.setup.device, plan.setup.tags
        where = "cpu in place of a GPU" if device == "cpu" and GPU in tags else device
        log.info("Starting on %s, tagged: %s.", where, ", ".join(tags) or "nothing", extra={"slot": plan.setup.name})
    try:
        while not stops:
            for slot in slots:
                slot.ensure_running()
            orphaned.wait(0.1)
        _stop([slot.process for slot in slots if slot.process], stops, setup.drain_seconds)
    finally:
        for slot in slots:
            slot.end()
    return 0


def _stop(processes: "list[subprocess.Popen[bytes]]", stops: list[bool], drain_seconds: float) -> None:
    if all(stops):
        log.info("Stopping: running work has %g s to finish, and is then handed back.", drain_seconds)
    for process in processes:
        process.terminate()
    deadline = time.monotonic() + drain_seconds + 3
    while any(process.poll() is None for process in processes) and time.monotonic() < deadline:
        if not all(stops):
            deadline = min(deadline, time.monotonic() + 1)
            for process in processes:
                if process.stdin:
                    process.stdin.close()
                    process.stdin = None
        time.sleep(0.01)
