"""What a slot's two processes tell each other, through a folder. It works while a node holds the interpreter."""

import json
import mmap
import os
import shutil
import signal
import struct
import threading
import time
from contextlib import suppress
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

from flowq.atomic import replacing
from flowq.protocol.servers import ServerStatus
from flowq.protocol.tasks import SlotSeconds
from flowq.protocol.values import pack, unpack

_RUNNING = struct.Struct("q32sd")
_DRAINING, _FEEDS_SERVER = 64, 65
_NUMBER = struct.Struct("d")
_ROUND_TRIP, _FETCH_SECONDS = 72, 80
_TIMES, _TIMES_AT = struct.Struct("4dqd"), 128
_HELD, _HELD_AT = struct.Struct("qq32s"), 256
_TASK, _CANCELLED_AT = struct.Struct("32s"), 2048
_PLACES = 32
_SERVER_LEAD = 1.0
"""Seconds. A task's first item must be queued there before the last one ends, though items differ in length."""

SOURCES = "sources"
"""The file that has the code of the slot's nodes."""

BUSY, LOADING, TRANSFER, WAITING = range(4)
"""What a slot's time is going to, in the order of `SlotSeconds`, which calls TRANSFER `line`."""


class Stage(IntEnum):
    """Where a claimed task is in the slot's pipeline."""

    AHEAD = 1
    """Claimed, and waiting for the task before it."""
    RUNNING = 2
    BEHIND = 3
    """Its calls are over, and its results are being stored and reported."""


class Running(NamedTuple):
    """The slot's child, and the task whose calls it is making, if any."""

    pid: int
    task: str
    deadline: float
    """On the monotonic clock, or 0."""


class Held(NamedTuple):
    """One row of the table of claimed tasks."""

    place: int
    pid: int
    stage: int
    task: str


def semaphore_prefix(folder: str) -> str:
    return Path(folder).name


def kill_child(pid: int) -> None:
    """With whatever its nodes have started. 0 stands for no child."""
    if pid:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)


def clean_up_slot(folder: str) -> None:
    """End a slot's child, and remove the slot's files."""
    with suppress(OSError):
        kill_child(SharedState(folder).running.pid)
    shutil.rmtree(folder, ignore_errors=True)
    # A slot ends by SIGKILL, which also takes the process that would have removed Celery's semaphores.
    for semaphore in Path("/dev/shm").glob(f"sem.{semaphore_prefix(folder)}-*"):
        semaphore.unlink(missing_ok=True)


def _text(task: bytes) -> str:
    return task.rstrip(b"\0").decode(errors="replace")


class SharedState:
    """Lets the watchdog see what the child holds and does, and tell it to cancel or drain.

    Flags, times and tasks are in a memory-mapped page. Larger values, such as the descriptors, are JSON files.
    """

    def __init__(self, folder: str) -> None:
        self._folder = Path(folder)
        descriptor = os.open(self._folder / "memory", os.O_RDWR | os.O_CREAT, 0o600)
        os.ftruncate(descriptor, mmap.PAGESIZE)
        self._memory = mmap.mmap(descriptor, mmap.PAGESIZE)
        os.close(descriptor)
        self._pid, self._holding = os.getpid(), threading.Lock()

    def set_running(self, task: str, deadline: float = 0) -> None:
        self._memory[: _RUNNING.size] = _RUNNING.pack(self._pid, task.encode(), deadline)

    @property
    def running(self) -> Running:
        pid, task, deadline = _RUNNING.unpack_from(self._memory)
        return Running(pid, _text(task), deadline)

    def _stage_at(self, place: int) -> int:
        return _HELD_AT + place * _HELD.size + 8

    def hold(self, task: str, stage: Stage) -> int:
        """Returns its place in the table."""
        with self._holding:
            place = next(place for place in range(_PLACES) if not self._memory[self._stage_at(place)])
            at = _HELD_AT + place * _HELD.size
            self._memory[at : at + _HELD.size] = _HELD.pack(self._pid, 0, task.encode())
            self.set_stage(place, stage)  # Last, so that the watchdog never reads half an id.
        return place

    def set_stage(self, place: int, stage: Stage | None) -> None:
        """None lets the task go."""
        self._memory[self._stage_at(place)] = stage or 0

    def held(self) -> list[Held]:
        """Every task that was claimed and whose end Redis has not yet taken, also of a child that has died."""
        rows = _HELD.iter_unpack(self._memory[_HELD_AT : _HELD_AT + _PLACES * _HELD.size])
        return [Held(place, pid, stage, _text(task)) for place, (pid, stage, task) in enumerate(rows) if stage]

    def cancel(self, held: Held) -> None:
        at = _CANCELLED_AT + held.place * _TASK.size
        self._memory[at : at + _TASK.size] = _TASK.pack(held.task.encode())

    def is_cancelled(self, place: int, task: str) -> bool:
        at = _CANCELLED_AT + place * _TASK.size
        return self._memory[at : at + _TASK.size] == _TASK.pack(task.encode())

    def drain(self) -> None:
        self._memory[_DRAINING] = 1

    @property
    def draining(self) -> bool:
        return bool(self._memory[_DRAINING])

    @property
    def round_trip(self) -> float:
        """To Redis, in seconds. It is 0 when that is too short to matter."""
        return float(_NUMBER.unpack_from(self._memory, _ROUND_TRIP)[0])

    @round_trip.setter
    def round_trip(self, seconds: float) -> None:
        self._memory[_ROUND_TRIP : _ROUND_TRIP + 8] = _NUMBER.pack(seconds)

    @property
    def fetch_seconds(self) -> float:
        """How long recent tasks' first inputs took to fetch."""
        return float(_NUMBER.unpack_from(self._memory, _FETCH_SECONDS)[0])

    @fetch_seconds.setter
    def fetch_seconds(self, seconds: float) -> None:
        self._memory[_FETCH_SECONDS : _FETCH_SECONDS + 8] = _NUMBER.pack(seconds)

    @property
    def feeds_server(self) -> bool:
        return bool(self._memory[_FEEDS_SERVER])

    @feeds_server.setter
    def feeds_server(self, does: bool) -> None:
        self._memory[_FEEDS_SERVER] = does

    @property
    def claims_ahead(self) -> bool:
        return self.feeds_server or self.round_trip > 0

    @property
    def lead(self) -> float:
        """A report's way to the coordinator, a task's way back, its claim and its inputs, with some to spare."""
        return 3 * self.round_trip + 1.5 * self.fetch_seconds + _SERVER_LEAD * self.feeds_server

    def set_times(self, totals: list[float], phase: int, since: float) -> None:
        self._memory[_TIMES_AT : _TIMES_AT + _TIMES.size] = _TIMES.pack(*totals, phase, since)

    def seconds(self) -> SlotSeconds:
        *totals, phase, since = _TIMES.unpack_from(self._memory, _TIMES_AT)
        if since:
            totals[phase] += max(time.monotonic() - since, 0)
        return SlotSeconds(*totals)

    def set_servers(self, servers: list[tuple[ServerStatus, bytes]]) -> None:
        self.write_bytes("servers", pack(servers))

    def servers(self) -> list[tuple[ServerStatus, bytes]]:
        """Those that the slot uses, each with the content of its inventory."""
        listed = unpack(content) if (content := self.read_bytes("servers")) else []
        return [(ServerStatus(*status), inventory) for status, inventory in listed]

    def write(self, name: str, content: Any) -> None:
        self.write_bytes(name, json.dumps(content).encode())

    def write_bytes(self, name: str, content: bytes) -> None:
        self._folder.mkdir(exist_ok=True)  # A cleaner of old temporary files may have been by.
        with replacing(self._folder / name, self._folder / f"{name}.partial") as partial:
            partial.write_bytes(content)

    def read(self, name: str) -> Any:
        return json.loads(content) if (content := self.read_bytes(name)) else None

    def read_bytes(self, name: str) -> bytes | None:
        try:
            return (self._folder / name).read_bytes()
        except FileNotFoundError:
            return None

    def open_pipe(self) -> int:
        """A pipe on which the main process says that the file "next" has the next task."""
        with suppress(FileExistsError):
            os.mkfifo(self._folder / "next.pipe", 0o600)
        return os.open(self._folder / "next.pipe", os.O_RDWR)
