"""Paths inside an output folder, as strings relative to it: a `Path` for each of a million files is slow."""

import hashlib
import os
import re
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from flowq.output.paths import folders_of

_PARTIAL = re.compile(r"\.partial-[0-9a-f]{16}")
_OUTSIDE = re.compile(r"[\0\\:\ud800-\udfff]|/\.{0,2}/")


class Stamp(NamedTuple):
    """While it stays the same, a file is taken to be the same. What is no regular file has the size -1."""

    size: int
    mtime: int


def partial_name() -> str:
    return f".partial-{os.urandom(8).hex()}"


def is_inside(path: object) -> bool:
    """For a path that was read from a file."""
    return isinstance(path, str) and not _OUTSIDE.search(f"/{path}/")


def sha256_of(file: BinaryIO) -> str:
    digest = hashlib.sha256()
    while block := file.read(1 << 20):
        digest.update(block)
    return digest.hexdigest()


class Disk:
    """The files below one folder. No symbolic link is followed, but for `images` itself, which only the user makes."""

    def __init__(self, root: Path) -> None:
        self.root, self._prefix = root, f"{root}/"
        self._checked_folder = ""

    def full(self, path: str) -> str:
        return self._prefix + path

    def stamp(self, path: str) -> Stamp | None:
        try:
            status = os.lstat(self._prefix + path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return Stamp(status.st_size if stat.S_ISREG(status.st_mode) else -1, status.st_mtime_ns)

    def sha256(self, path: str) -> str | None:
        """None for whatever cannot be read as a regular file."""
        if (stamp := self.stamp(path)) and stamp.size >= 0:
            with suppress(FileNotFoundError, PermissionError), self.open(path) as file:
                return sha256_of(file)
        return None

    def open(self, path: str) -> BinaryIO:
        return open(self._prefix + path, "rb")

    def create(self, path: str) -> BinaryIO:
        return open(self._prefix + path, "xb")

    def write(self, path: str, pieces: Iterable[bytes]) -> str:
        """Returns the new file's hash."""
        digest = hashlib.sha256()
        with self.create(path) as file:
            for piece in pieces:
                digest.update(piece)
                file.write(piece)
        return digest.hexdigest()

    def obstacle(self, path: str) -> str | None:
        """The first of its folders that is a file or a link."""
        if (parent := path.rpartition("/")[0]) in ("", "images", self._checked_folder):
            return None
        for folder in reversed(list(folders_of(path))):
            try:
                if folder != "images" and not stat.S_ISDIR(os.lstat(self._prefix + folder).st_mode):
                    return folder
            except FileNotFoundError:
                return None
        self._checked_folder = parent
        return None

    def forget_checked_folder(self) -> None:
        """`obstacle` remembers the last folder that it found to be a real one, until this is called."""
        self._checked_folder = ""

    def is_free(self, path: str) -> bool:
        return not self.obstacle(path) and not self.stamp(path)

    def rename(self, source: str, target: str) -> None:
        try:
            os.replace(self._prefix + source, self._prefix + target)
        except FileNotFoundError:
            for folder in reversed(list(folders_of(target))):
                with suppress(FileExistsError):
                    os.mkdir(self._prefix + folder)
            os.replace(self._prefix + source, self._prefix + target)

    def remove(self, path: str) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self._prefix + path)

    def remove_empty_folders(self, path: str) -> None:
        """Those around a file that has gone."""
        with suppress(OSError):
            for folder in folders_of(path):
                if folder != "images":
                    os.rmdir(self._prefix + folder)

    def remove_partials(self) -> None:
        for name in filter(_PARTIAL.fullmatch, os.listdir(self.root)):
            self.remove(name)
