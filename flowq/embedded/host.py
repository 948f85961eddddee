"""The embedded farm's process: Valkey, local workers and a coordinator, for as long as somebody wants them.

It is apart from the command that started it, so that a second command can share it and `--detach` can leave it.
"""

import json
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

from flowq.embedded.children import Child, valkey_command
from flowq.embedded.door import Door
from flowq.protocol.errors import FlowqError
from flowq.protocol.logs import configure_logs
from flowq.protocol.workers import COMMAND, WorkerSetup

if TYPE_CHECKING:
    from flowq.farm.direct import DirectFarm

log = logging.getLogger("flowq.embedded")

_REJOIN_SECONDS = 3.0
"""After a crash, the commands that were attached have this long to say so before their jobs are paused."""


def main() -> None:
    setup = json.loads(os.environ.pop("FLOWQ_HOST_SETUP"))
    worker = WorkerSetup(**setup["worker"])
    configure_logs(worker.json_logs)
    door = Door(socket.socket(fileno=setup["listener"]))
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: setattr(door, "told_to_stop", True))
    # Started first, so that their imports overlap with this process's own.
    children = [Child(valkey_command(setup["folder"]))] if setup["valkey"] else []
    if worker.slots != 0:
        children.append(Child(COMMAND, replace(worker, embedded=True).environment()))
    status = 0
    try:
        _coordinate(door, children, worker, setup["name"])
    except FlowqError as error:
        log.error("%s", error)
        status = 2
    except BaseException:
        log.exception("The embedded farm failed.")
        status = 1
    for child in reversed(children):
        child.end()
    shutil.rmtree(setup["folder"], ignore_errors=True)
    # The sockets close with the process, which is what the departing commands wait for.
    os._exit(status)


def _coordinate(door: Door, children: list[Child], worker: WorkerSetup, name: str) -> None:
    from flowq.coordinator.service import Coordinator
    from flowq.farm.direct import DirectFarm
    from flowq.sdk.registry import load_packs
    from flowq.settings import load_settings

    load_packs(worker.packs)
    farm = DirectFarm(load_settings(redis_url=worker.redis_url), retry_seconds=1)
    bus = farm.bus()
    assert bus
    coordinator = Coordinator(name, farm.database, bus, farm.blobs, farm.settings.lease_seconds)
    keeper = _Keeper(door, children, farm, name)
    threading.Thread(target=keeper.keep, args=(coordinator.stop,), daemon=True).start()
    coordinator.serve(gather=worker.slots != 0)
    farm.close()


class _Keeper:
    """Revives children, pauses the jobs whose commands have gone, and stops the farm when nothing is left to do."""

    def __init__(self, door: Door, children: list[Child], farm: "DirectFarm", name: str) -> None:
        self._door, self._children, self._farm, self._name = door, children, farm, name
        self._departing: list[socket.socket] = []
        self._rejoin_by = time.monotonic() + _REJOIN_SECONDS
        self._needed_at = time.monotonic()

    def keep(self, stop: threading.Event) -> None:
        try:
            while not self._look_around():
                self._door.changed.wait(0.2)
                self._door.changed.clear()
        finally:
            stop.set()

    def _look_around(self) -> bool:
        """Returns whether the farm should stop."""
        from flowq.store import jobs

        if any([child.revive() for child in self._children]):  # noqa: C419
            log.warning("A process of the farm died, and was started again.")
        self._departing += self._door.departing()
        own = None
        with suppress(FlowqError):
            own = {row.id: row for row in self._farm.ask(jobs.active) if row.owner == self._name}
            if time.monotonic() > self._rejoin_by or self._departing:
                for job in own.keys() - self._door.wanted():
                    if own[job].request in (None, "pause"):
                        self._farm.stop(job, "interrupt")
        wanted = self._door.wanted()
        detached = wanted & self._door.detached
        if detached and (own is None or own.keys() & detached):
            self._needed_at = time.monotonic()
        # A job that cannot be paused, as when the database is gone, must not keep the farm alive.
        elif (own == {} or time.monotonic() - self._needed_at > 5) and self._door.close_if_empty():
            return True
        elif own is None or own.keys() - wanted:
            return False
        else:
            self._needed_at = time.monotonic()
        while self._departing:
            self._departing.pop().close()
        return False
