"""The embedded farm's process: Valkey, local workers and a coordinator, for as long as somebody wants them.

It is apart from the command that started it, so that a second command can share it and `--detach` can leave it.
"""

import logging
import os
import shutil
import signal
import socket
import threading
import time
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from flowq.embedded.children import ChildProcess, valkey_command
from flowq.embedded.control_server import ControlServer
from flowq.embedded.host_setup import HostSetup
from flowq.garbage import defer_collection
from flowq.protocol.errors import FlowqError
from flowq.protocol.logs import configure_logs
from flowq.protocol.workers import COMMAND

if TYPE_CHECKING:
    from flowq.farm.direct import DirectFarm

log = logging.getLogger("flowq.embedded")

_REJOIN_SECONDS = 3.0
"""After a crash, the commands that were attached have this long to say so before their jobs are paused."""
_PAUSE_SECONDS = 5.0
"""How long the farm stays for a job that nobody wants and that it cannot pause, as when the database is gone."""


def main() -> None:
    defer_collection()
    setup = HostSetup.inherited()
    worker = setup.worker
    configure_logs(worker.json_logs)
    control = ControlServer(socket.socket(fileno=setup.listener))
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: setattr(control, "stop_requested", True))
    # Started first, so that their imports overlap with this process's own.
    children = [ChildProcess(valkey_command(setup.folder))] if setup.starts_valkey else []
    if worker.slots != 0:
        children.append(ChildProcess(COMMAND, replace(worker, embedded=True).environment()))
    status = 0
    try:
        _coordinate(control, children, setup)
    except FlowqError as error:
        log.error("%s", error)
        status = 2
    except BaseException:
        log.exception("The embedded farm failed.")
        status = 1
    for child in reversed(children):
        child.stop()
    shutil.rmtree(setup.folder, ignore_errors=True)
    # The sockets close with the process, which is what the disconnecting commands wait for.
    os._exit(status)


def _coordinate(control: ControlServer, children: list[ChildProcess], setup: HostSetup) -> None:
    from flowq.coordinator.service import Coordinator
    from flowq.embedded.home import liveness_file
    from flowq.farm.direct import DirectFarm
    from flowq.protocol.liveness import Liveness
    from flowq.sdk.packs import load_packs
    from flowq.settings import load_settings

    worker, name = setup.worker, setup.name
    load_packs(worker.packs)
    farm = DirectFarm(load_settings(redis_url=worker.redis_url), retry_seconds=1)
    bus = farm.bus()
    assert bus
    liveness = Liveness.at(liveness_file(setup.folder))
    coordinator = Coordinator(
        name,
        farm.settings,
        worker.packs,
        farm.database,
        bus,
        farm.blobs,
        liveness,
        gather=worker.slots != 0,
        closed=setup.starts_valkey,  # No other worker can reach a private Valkey.
    )
    supervisor = _Supervisor(control, children, farm, name)
    threading.Thread(target=supervisor.run, args=(coordinator.stop,), daemon=True).start()
    coordinator.serve()
    farm.close()


class _Supervisor:
    """Restarts children, pauses the jobs whose commands have gone, and stops the farm when nothing is left to do."""

    def __init__(self, control: ControlServer, children: list[ChildProcess], farm: "DirectFarm", name: str) -> None:
        self._control, self._children, self._farm, self._name = control, children, farm, name
        self._disconnecting: list[socket.socket] = []
        self._rejoin_by = time.monotonic() + _REJOIN_SECONDS
        self._needed_at = time.monotonic()

    def run(self, stop: threading.Event) -> None:
        try:
            while not self._supervise_once():
                self._control.changed.wait(0.2)
                self._control.changed.clear()
        finally:
            stop.set()

    def _supervise_once(self) -> bool:
        """Returns whether the farm should stop."""
        from flowq.store import jobs

        if any([child.restart_if_dead() for child in self._children]):  # noqa: C419
            log.warning("A process of the farm died, and was started again.")
        self._disconnecting += self._control.disconnecting()
        own = None  # This farm's active jobs, unless the database does not answer.
        with suppress(FlowqError):
            own = {row.id: row for row in self._farm.ask(jobs.active) if row.owner == self._name}
            if time.monotonic() > self._rejoin_by or self._disconnecting:
                for job in own.keys() - self._control.wanted():
                    if own[job].request in (None, "pause"):
                        self._farm.stop(job, "interrupt")
        wanted = self._control.wanted()
        detached = wanted & self._control.detached
        if detached and (own is None or own.keys() & detached):
            self._needed_at = time.monotonic()
        elif (own == {} or time.monotonic() - self._needed_at > _PAUSE_SECONDS) and self._control.close_if_empty():
            return True
        elif own is None or own.keys() - wanted:
            return False
        else:
            self._needed_at = time.monotonic()
        while self._disconnecting:
            self._disconnecting.pop().close()
        return False
