"""The nodes' own record of what has run, which does not pass through flowq."""

import time
from collections import Counter, defaultdict

import psutil


class Executions:
    """Reads the nodes' log as it grows."""

    def __init__(self, path):
        path.touch()
        self._path, self._offset = path, 0
        self.begun = defaultdict(Counter)
        """By job, how often each node and key was begun."""
        self.latest = {}
        """By living process, when it was last seen to begin something. The most recent is last."""
        self.loads = self.second_loads = 0
        self._loaded, self._read_at = set(), 0.0

    def read(self):
        """Returns the processes that have ended, and whether each had a model. A long run uses their ids again."""
        ended = [pid for pid in self.latest if not psutil.pid_exists(pid)]
        with self._path.open("rb") as file:
            file.seek(self._offset)
            lines = file.read().split(b"\n")[:-1]
        for line in lines:
            self._offset += len(line) + 1
            pid, job, what, key = line.decode().split(" ", 3)
            self.latest.pop(int(pid), None)
            self.latest[int(pid)] = self._read_at = time.monotonic()
            if what == "load":
                self.loads += 1
                self.second_loads += int(pid) in self._loaded
                self._loaded.add(int(pid))
            else:
                self.begun[job][what, key] += 1
        had_model = {pid: pid in self._loaded for pid in ended}
        for pid in ended:
            del self.latest[pid]
            self._loaded.discard(pid)
        return had_model

    def seconds_since_any(self):
        return time.monotonic() - self._read_at
