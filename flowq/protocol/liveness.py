"""How a coordinator tells the HTTP server beside it that it is not stuck."""

import mmap
import os
import tempfile
import time
from pathlib import Path
from typing import Self

_SIZE = 8


class Liveness:
    """A deadline in a shared file, which the coordinator keeps moving. One that holds the interpreter cannot."""

    def __init__(self, file: int) -> None:
        self.file = file
        """A descriptor, for passing to a child process."""
        os.ftruncate(file, _SIZE)
        self._deadline = memoryview(mmap.mmap(file, _SIZE)).cast("d")

    @classmethod
    def at(cls, path: Path) -> Self:
        return cls(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))

    @classmethod
    def unnamed(cls) -> Self:
        with tempfile.TemporaryFile() as file:
            return cls(os.dup(file.fileno()))

    def alive_for(self, seconds: float) -> None:
        self._deadline[0] = time.monotonic() + seconds

    @property
    def is_alive(self) -> bool:
        """Also before the coordinator has started."""
        return not self._deadline[0] or time.monotonic() < self._deadline[0]
