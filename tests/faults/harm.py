"""The faults themselves, done to the processes, servers and folders of a test's own farm."""

import re
import signal
from contextlib import suppress
from pathlib import Path

import psutil
import psycopg

from farms import slot_files_removed


def family(process):
    """A process and all its descendants, parents first."""
    try:
        root = psutil.Process(process.pid)
        return [root, *root.children(recursive=True)]
    except psutil.NoSuchProcess:
        return []


def send(processes, number):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)


def freeze(process):
    """Returns what wakes it."""
    send(family(process), signal.SIGSTOP)
    frozen = family(process)  # Again, for a child that was being started.
    send(frozen, signal.SIGSTOP)
    return lambda: send(frozen, signal.SIGCONT)


def kill(process):
    """As a power cut does: no process of the family sees another die."""
    freeze(process)
    with slot_files_removed(processes := family(process)):
        send(processes, signal.SIGKILL)
        process.wait()


def epoch(coordinator):
    """The last in which it has led, or 0."""
    return max(map(int, re.findall(r"Leading, in epoch (\d+)", coordinator.log.read_text())), default=0)


def fill_redis(valkey):
    """Returns what makes room again."""
    valkey.client.config_set("maxmemory", 1)
    return lambda: valkey.client.config_set("maxmemory", 0)


def cut_redis(valkey):
    return sum(valkey.client.client_kill_filter(_type=kind, skipme=True) for kind in ("normal", "pubsub"))


def cut_postgres(url):
    others = "FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()"
    with psycopg.connect(url, autocommit=True) as connection:
        return connection.execute(f"SELECT count(pg_terminate_backend(pid)) {others}").fetchone()[0]


def _point(link, target):
    (new := link.with_suffix(".new")).symlink_to(target)
    new.replace(link)


class Link:
    """A link to a folder, which can be turned to a plain file in one step. Permissions would not stop root."""

    def __init__(self, path, folder):
        self.path, self.folder = Path(path), Path(folder)
        self._file = self.folder.with_suffix(".file")
        self.folder.mkdir(parents=True)
        self._file.touch()
        self.path.symlink_to(self.folder)

    def spoil(self):
        """Returns what mends it."""
        _point(self.path, self._file)
        return lambda: _point(self.path, self.folder)


class FailingStore:
    """A blob folder that can refuse everything (`whole`), or only new blobs as a full one does (`writes`)."""

    def __init__(self, folder):
        self.whole = Link(folder / "store", folder / "blobs")
        self.writes = Link(folder / "blobs/partial", folder / "partial")
        self.url, self.folder = str(self.whole.path), self.whole.folder


class Mount:
    """A host's way to a shared folder. Unmounted, its path is an empty folder of the host's own, `beneath`."""

    def __init__(self, host, shared):
        self.path, self.beneath, self._shared = Path(host, "mounted"), Path(host, "beneath"), shared
        self.beneath.mkdir(parents=True)
        _point(self.path, shared)

    def unmount(self):
        """Returns what mounts it again."""
        _point(self.path, self.beneath)
        return lambda: _point(self.path, self._shared)
