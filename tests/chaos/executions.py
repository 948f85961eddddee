"""The nodes' own record of what has run, which does not pass through flowq."""

import time
from collections import Counter, defaultdict


class Executions:
    """Reads the nodes' log as it grows."""

    def __init__(self, path):
        path.touch()
        self._path, self._offset = path, 0
        self.begun = defaultdict(Counter)
        """By job, how often each node and key was begun."""
        self.latest = {}
        """By process, when it was last seen to begin something. The most recent is last."""
        self.loads = Counter()
        """By process."""

    def read(self):
        with self._path.open("rb") as file:
            file.seek(self._offset)
            lines = file.read().split(b"\n")[:-1]
        for line in lines:
            self._offset += len(line) + 1
            pid, job, what, key = line.decode().split(" ", 3)
            self.latest.pop(int(pid), None)
            self.latest[int(pid)] = time.monotonic()
            if what == "load":
                self.loads[int(pid)] += 1
            else:
                self.begun[job][what, key] += 1

    def seconds_since_any(self):
        return time.monotonic() - next(reversed(self.latest.values()), 0)
