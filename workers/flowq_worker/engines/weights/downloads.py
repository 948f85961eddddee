"""Brings one commit of a hub repository into this host's cache: once for all its slots, and never waiting for ever."""

import fcntl
import json
import os
import select
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import huggingface_hub

from flowq_worker.engines.weights.fingerprints import HUB_SECONDS, cache_of, cached_commit
from flowq_worker.engines.weights.locations import Weights
from flowq_worker.engines.weights.model_files import files_in
from flowq_worker.models.loads import LISTENER, Progress

STALL_SECONDS = 300.0
"""A download from which nothing has come for this long is given up."""

_POLL_SECONDS = 0.25
_UNSHOWN_BYTES = 1 << 20
"""Less than this is fetched in the slot's own process, within the client's timeouts."""


def _try_lock(lock: int) -> bool:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # Some shared disks have no locks. The hub's client still fetches each file only once.
        return not isinstance(error, BlockingIOError)
    return True


class WeightsFolder:
    """A folder of weights on this host. If they are the hub's, it has only the files that have been asked for."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self.commit: str | None = None
        self._sizes: dict[str, int] | None = None
        """Of the commit's files, if the hub has listed them."""
        if weights.local:
            self.folder = Path(weights.place)
            return
        self._cache = cache_of(weights.place)
        try:
            wanted = weights.commit or weights.revision
            info = huggingface_hub.model_info(weights.place, revision=wanted, files_metadata=True, timeout=HUB_SECONDS)
            self.commit, self._sizes = info.sha, {file.rfilename: file.size or 0 for file in info.siblings or ()}
        except Exception as error:  # Offline, refused or unreachable: what is here will do, if it is whole.
            cached = cached_commit(weights)
            self.commit, self._hub_error = weights.commit or (cached.digest if cached else None), error
            if not (self.commit and (self._cache / "snapshots" / self.commit).is_dir()):
                raise
        self.folder = self._cache / "snapshots" / str(self.commit)
        self._download_list = self._cache / f"flowq-{self.commit}.files"
        """Lists the files of the latest download, by which one that broke off is told from a whole model."""
        if self._sizes is None and not weights.file and self._was_interrupted():
            raise self._hub_error

    def _was_interrupted(self) -> bool:
        try:
            return bool(self._missing(self._download_list.read_text().splitlines()))
        except FileNotFoundError:
            return False

    @property
    def files(self) -> list[str]:
        return files_in(self.folder) if self._sizes is None else list(self._sizes)

    def file(self, name: str) -> Path:
        self.fetch([name])
        return self.folder / name

    def fetch(self, files: Iterable[str]) -> None:
        if self.weights.local or not (missing := self._missing(files)):
            return
        if self._sizes is None:
            raise self._hub_error
        if absent := [file for file in missing if file not in self._sizes]:
            raise FileNotFoundError(f"its repository has no file {absent[0]}.")
        self._cache.mkdir(parents=True, exist_ok=True)
        if not self.weights.file:
            self._download_list.write_text("\n".join(missing))
        if (size := sum(self._sizes[file] for file in missing)) < _UNSHOWN_BYTES:
            for file in missing:
                huggingface_hub.hf_hub_download(self.weights.place, file, revision=self.commit)
            return
        amount = f"{size / 2**30:.1f} GB" if size >= 2**30 else f"{size >> 20} MB"
        with (
            LISTENER.get().downloading(f"{self.weights.name} ({amount})") as progress,
            self._download_lock(progress) as lock,
        ):
            if missing := self._missing(missing):
                self._download(missing, sum(self._sizes[file] for file in missing), progress, lock)

    def _missing(self, files: Iterable[str]) -> list[str]:
        return [file for file in files if not (self.folder / file).is_file()]

    @contextmanager
    def _download_lock(self, progress: Progress) -> Iterator[int]:
        """The host's other slots wait, and then find the files there. The lock's file has the part that is done."""
        lock = os.open(self._cache / "flowq.lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            while not _try_lock(lock):
                with suppress(ValueError):
                    progress(float(os.pread(lock, 5, 0) or 0))
                time.sleep(_POLL_SECONDS)
            yield lock
        finally:
            os.close(lock)

    def _download(self, files: list[str], size: int, progress: Progress, lock: int) -> None:
        self._remove_abandoned()
        command = [sys.executable, "-P", "-m", "flowq_worker.engines.weights.download_process"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:
            assert process.stdin and process.stdout
            try:
                process.stdin.write(json.dumps([self.weights.place, self.commit, files]).encode())
                process.stdin.close()
                for written in self._follow(process.stdout.fileno()):
                    os.pwrite(lock, b"%.3f" % (done := min(max(written / size, 0), 1)), 0)
                    progress(done)
            finally:
                process.kill()
                process.wait()
                self._remove_abandoned()
        if self._missing(files):
            raise ConnectionError(f"The download of {self.weights.name} ended early, with status {process.returncode}.")

    def _follow(self, pipe: int) -> Iterator[float]:
        """Yields the bytes written so far, a few times a second, until the process has closed its output."""
        written, unread, heard_at, told_at = 0.0, b"", time.monotonic(), 0.0
        while (now := time.monotonic()) - heard_at < STALL_SECONDS:
            if now - told_at >= _POLL_SECONDS:
                told_at = now
                yield written
            if select.select([pipe], [], [], _POLL_SECONDS)[0]:
                if not (data := os.read(pipe, 1 << 16)):
                    return
                *lines, unread = (unread + data).split(b"\n")
                for report in (json.loads(line) for line in lines if line.startswith(b"{")):
                    if "error" in report:
                        raise (ValueError if report["final"] else ConnectionError)(report["error"])
                    written, heard_at = written + report["written"], time.monotonic()
        raise TimeoutError(
            f"The download of {self.weights.name} was given up, since nothing came for {STALL_SECONDS:g} s. "
            "Check this host's connection to the hub."
        )

    def _remove_abandoned(self) -> None:
        """The hub's client never goes on with a killed download's files, and they can fill the disk.

        Their name is not documented, but nothing in the client removes them for one repository.
        """
        for partial in self._cache.glob("blobs/*.incomplete"):
            with suppress(OSError):
                if time.time() - partial.stat().st_mtime > STALL_SECONDS / 2:
                    partial.unlink()
