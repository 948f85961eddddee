"""What a slot tells the coordinator about itself. The watchdog decides when."""

import hashlib
import json
import time
import uuid
from collections import deque
from typing import Literal

from flowq.bus.connection import Bus
from flowq.bus.heartbeats import Heartbeats
from flowq.bus.reports import Reports
from flowq.extras import installed_heic_reader
from flowq.protocol.tasks import WAKE, Heartbeat, Report, SlotSeconds
from flowq.protocol.workers import WorkerSetup
from flowq_worker.slot.shared_state import SharedState

SlotStatus = Literal["starting", "ready", "draining"]

_NEAR_SECONDS = 0.005
"""A round trip to Redis that is shorter than this is not worth hiding."""


class HeartbeatSender:
    """Makes each heartbeat from what the child has shared, sends it, and times the round trip for the child."""

    def __init__(self, setup: WorkerSetup, bus: Bus, shared: SharedState, reports: Reports) -> None:
        self._setup, self._shared, self._heartbeats, self._reports = setup, shared, Heartbeats(bus), reports
        self._boot = uuid.uuid4().hex
        self._beats = self._announced_pid = 0
        self._catalog, self._catalog_name, self._error = b"", "", ""
        self._waited = self._waited_in_trouble = 0.0
        self._round_trips: deque[float] = deque(maxlen=10)
        self._reads_heic = installed_heic_reader() is not None
        self.published = ""
        """The state in the last heartbeat that Redis took."""

    def read_announcement(self, pid: int) -> None:
        """Takes up the nodes that this child has announced, if it is a new one."""
        if pid != self._announced_pid and (announced := self._shared.read("announcement")):
            self._error = announced["error"]
            self._catalog = json.dumps(announced["descriptors"]).encode()
            self._catalog_name = hashlib.sha256(self._catalog).hexdigest()[:16]
            self._announced_pid = pid  # Last, since two threads come here.

    def send(self, state: SlotStatus) -> None:
        setup, shared = self._setup, self._shared
        self._beats += 1
        trouble = (shared.read("trouble") or "") if state != "starting" else ""
        servers = shared.servers()
        heartbeat = Heartbeat(
            boot=self._boot,
            beat=self._beats,
            state=state,
            tags=setup.tags,
            vram_gb=setup.vram_gb,
            device=setup.device,
            catalog=self._catalog_name,
            models=(shared.read("models") or []) if state != "starting" else [],
            tasks=[each.task for each in shared.held()],
            storage=shared.read("storage") or "",
            peers=setup.peers,
            error=self._error,
            seconds=self._seconds(bool(trouble)),
            lead=shared.lead,
            trouble=trouble,
            price_per_hour=setup.price_per_hour,
            download=shared.read("download") if state != "starting" else None,
            servers=tuple(status for status, _ in servers),
            reads_heic=self._reads_heic,
            exits_when_idle=setup.exit_when_idle is not None,
        )
        began = time.monotonic()
        self._heartbeats.beat(setup.name, heartbeat, self._catalog, [inventory for _, inventory in servers])
        self._round_trips.append(time.monotonic() - began)
        # The shortest, since a busy host makes any of them long. The first also has to connect.
        shortest = min(self._round_trips) if len(self._round_trips) > 2 else 0
        shared.round_trip = shortest if shortest > _NEAR_SECONDS else 0
        if state != self.published:
            self.published = state
            self._reports.send(WAKE)

    def _seconds(self, in_trouble: bool) -> SlotSeconds:
        """A slot whose store fails is given no work, so that waiting counts as time lost to transfers."""
        seconds = self._shared.seconds()
        if in_trouble:
            self._waited_in_trouble += max(seconds.waiting - self._waited, 0)
        self._waited, moved = seconds.waiting, self._waited_in_trouble
        return seconds._replace(line=seconds.line + moved, waiting=seconds.waiting - moved)

    def deregister(self) -> None:
        """Says that the slot has left, so that its work goes to others without waiting for its lease."""
        self._heartbeats.remove(self._setup.name)
        self._reports.send(Report(self._setup.name, "", ending="left", detail=self._boot))
