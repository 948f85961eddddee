"""What a slot's two processes tell each other, through a folder. It works while a node holds the interpreter."""

import json
import mmap
import os
import shutil
import signal
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from flowq.atomic import replacing

_RUNNING = struct.Struct("q32sd")
_CANCELLED = slice(64, 96)
_DRAINING = 96


class Running(NamedTuple):
    pid: int
    task: str
    deadline: float
    """On the monotonic clock, or 0."""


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


class SharedState:
    """Lets the watchdog see what the child is running, and tell it to cancel or drain.

    Flags and the running task are in a memory-mapped page. Larger values, such as the descriptors, are JSON files.
    """

    def __init__(self, folder: str) -> None:
        self._folder = Path(folder)
        descriptor = os.open(self._folder / "memory", os.O_RDWR | os.O_CREAT, 0o600)
        os.ftruncate(descriptor, mmap.PAGESIZE)
        self._memory = mmap.mmap(descriptor, mmap.PAGESIZE)
        os.close(descriptor)
        self._pid = os.getpid()

    def set_running(self, task: str, deadline: float = 0) -> None:
        self._memory[: _RUNNING.size] = _RUNNING.pack(self._pid, task.encode(), deadline)

    @property
    def running(self) -> Running:
        pid, task, deadline = _RUNNING.unpack_from(self._memory)
        return Running(pid, task.rstrip(b"\0").decode(), deadline)

    def cancel(self, task: str) -> None:
        self._memory[_CANCELLED] = task.encode().ljust(32, b"\0")

    def is_cancelled(self, task: bytes) -> bool:
        return self._memory[_CANCELLED] == task

    def drain(self) -> None:
        self._memory[_DRAINING] = 1

    @property
    def draining(self) -> bool:
        return bool(self._memory[_DRAINING])

    def write(self, name: str, content: Any) -> None:
        self._folder.mkdir(exist_ok=True)  # A cleaner of old temporary files may have been by.
        with replacing(self._folder / name, self._folder / f"{name}.partial") as partial:
            partial.write_text(json.dumps(content))

    def read(self, name: str) -> Any:
        try:
            return json.loads((self._folder / name).read_bytes())
        except FileNotFoundError:
            return None
