"""Farms that outlast a test module, since starting one takes seconds."""

import time
from contextlib import ExitStack, contextmanager

_IDLE_SECONDS = 60
"""An idle farm's heartbeats and polls soon cost more CPU than starting it again would."""


class LastingFarms:
    def __init__(self, tmp_path_factory):
        self._folders, self._running, self._used_at = tmp_path_factory, {}, {}

    @contextmanager
    def lent(self, start, *arguments):
        """`start` is a context manager that makes a LiveFarm in a folder. It is entered unless its farm is running."""
        if start not in self._running:
            stack = ExitStack()
            self._running[start] = stack, stack.enter_context(start(self._folders.mktemp("lasting"), *arguments))
        try:
            with self._running[start][1].lent() as farm:
                yield farm
        finally:
            self._used_at[start] = time.monotonic()

    def close(self, idle_for=_IDLE_SECONDS):
        """Those that have not been lent for that many seconds."""
        for start in [start for start in self._running if time.monotonic() - self._used_at[start] >= idle_for]:
            self._running.pop(start)[0].close()
