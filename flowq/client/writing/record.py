"""What flowq has written to an output folder, so that it can tell its own files from the user's."""

import json
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from typing import BinaryIO, Literal, NamedTuple, TypeAlias

from flowq.atomic import replacing
from flowq.client.writing.disk import Disk, Stamp, is_inside, partial_name
from flowq.client.writing.marker import require_marker
from flowq.output.scratch import open_scratch

RECORD, _LOCK = ".flowq-files", ".flowq-lock"
_VERSION = 1
_SHORT = 24
PAGE = 256

Kind: TypeAlias = Literal["image", "sidecar", "list"]
UNKNOWN = Stamp(-2, 0)
"""No file has it, so one that is recorded with it gets hashed."""


class Written(NamedTuple):
    """A file that flowq wrote. `source`, `owner` and `row` say what it is, wherever it has moved."""

    path: str
    kind: Kind
    source: str
    """From `short`: of its content, or for a shard of what it was made from."""
    owner: str
    """The image that a sidecar describes, or the path that a list should have."""
    row: str
    sha256: str
    """As flowq wrote it."""
    size: int = UNKNOWN.size
    mtime: int = UNKNOWN.mtime
    is_changed: bool = False
    """As it was when it had that stamp."""

    @property
    def stamp(self) -> Stamp:
        return Stamp(self.size, self.mtime)

    def stamped(self, stamp: Stamp | None) -> "Written":
        size, mtime = stamp or UNKNOWN
        return Written(*self[:6], size, mtime, self.is_changed)


class Rename(NamedTuple):
    source: str
    file: Written
    replaces: Stamp | None = None
    """Of the file that is there now, if that may go."""


def short(sha256: str) -> str:
    return sha256[:_SHORT]


COLUMNS = ", ".join(Written._fields)
_PUT = f"REPLACE INTO files VALUES ({', '.join('?' * len(Written._fields))})"


class Record:
    """The folder's `.flowq-files`, a journal of JSON lines, and the same in the scratch table `files`.

    A file takes its place only by a rename, and each batch of renames is in the journal before the first is tried.
    The next line says which of them did not happen. If a killed process never wrote that line, the next one to take
    the lock does: a rename has happened if its source is gone and its target is there. So no kill makes one of
    flowq's files look like the user's, or the other way round.

    Several commands may write one folder. They take turns with `locked`, and each reads what the others appended.
    It is a journal and not a database because output folders are often on network disks.
    """

    def __init__(self, disk: Disk) -> None:
        self.disk, self.tables = disk, open_scratch()
        self.tables.execute(f"CREATE TABLE files ({COLUMNS}, UNIQUE (path))")
        self._header, self._offset = b"", 0
        self._pending: list[Rename] = []
        self._is_saved, self._has_earlier = True, False

    @property
    def exists(self) -> bool:
        return bool(self._header)

    @contextmanager
    def locked(self, *, wait: bool = True) -> Iterator[None]:
        """Everything else is for use inside this. Without `wait` it raises BlockingIOError if another holds it."""
        require_marker(self.disk.root)
        with self._open(_LOCK, "ab") as lock:
            _lock(lock, wait)
            self._catch_up()
            try:
                yield
            finally:
                if not self._pending:  # Or else they tell the next reader what has not been renamed.
                    self.disk.remove_partials()

    def _open(self, name: str, mode: Literal["ab", "rb"]) -> BinaryIO:
        def opener(path: str, flags: int) -> int:
            return os.open(path, flags | getattr(os, "O_NOFOLLOW", 0), 0o666)

        return open(self.disk.full(name), mode, opener=opener)

    def _catch_up(self) -> None:
        if not self.disk.stamp(RECORD):
            self._start_over(b"")
            return
        with self._open(RECORD, "rb") as file:
            if (header := file.readline()) != self._header or file.seek(0, os.SEEK_END) < self._offset:
                self._start_over(header if _is_header(header) else b"")
            file.seek(self._offset)
            for line in file if self.exists else ():
                if line.endswith(b"\n"):
                    with suppress(ValueError, TypeError, KeyError, RecursionError):
                        self._apply(json.loads(line))  # Damaged entries leave their files unknown, and so untouched.
                    self._offset += len(line)
        if self._pending:
            self._close_batch({at for at, rename in enumerate(self._pending) if self._has_happened(rename)})

    def _has_happened(self, rename: Rename) -> bool:
        return not self.disk.stamp(rename.source) and self.disk.stamp(rename.file.path) is not None

    def _start_over(self, header: bytes) -> None:
        self.tables.execute("DELETE FROM files")
        self._header, self._offset, self._pending, self._is_saved = header, len(header), [], True

    def _apply(self, entry: dict[str, list[list[object]]]) -> None:
        if "files" in entry:
            self.tables.executemany(_PUT, list(map(_checked, entry["files"])))
        elif "renames" in entry:
            self._pending = [Rename(str(source), _checked(file)) for source, *file in entry["renames"]]
        else:
            self._apply_renames(entry["undone"])

    def _apply_renames(self, undone: Sequence[object]) -> None:
        done = [rename for at, rename in enumerate(self._pending) if at not in undone]
        self.tables.executemany("DELETE FROM files WHERE path = ?", [(rename.source,) for rename in done])
        self.tables.executemany(_PUT, [rename.file for rename in done])
        self._pending, self._is_saved = [], False

    def _append(self, entry: object) -> None:
        line = _line(entry)
        with self._open(RECORD, "ab") as file:
            if file.tell() > self._offset:  # A write was cut short.
                file.truncate(self._offset)
            file.write(line)
        self._offset += len(line)

    def _close_batch(self, done: set[int]) -> None:
        undone = [at for at in range(len(self._pending)) if at not in done]
        self._append({"undone": undone})
        self._apply_renames(undone)

    def rename(self, renames: Sequence[Rename]) -> list[Rename]:
        """Returns those that were left out because someone has just taken their place."""
        if not renames:
            return []
        require_marker(self.disk.root)
        self._pending = list(renames)
        self._append({"renames": [(source, *file) for source, file, _ in renames]})
        self.disk.forget_checked_folder()
        done: set[int] = set()
        try:
            for at, (source, file, replaces) in enumerate(renames):
                if not self.disk.obstacle(file.path) and self.disk.stamp(file.path) == replaces:
                    self.disk.rename(source, file.path)
                    done.add(at)
        finally:
            # An interrupt may come between a rename and its being counted.
            self._close_batch(done | {at for at, it in enumerate(renames) if at not in done and self._has_happened(it)})
        return [rename for at, rename in enumerate(renames) if at not in done]

    def find(self, path: str) -> Written | None:
        row = self.tables.execute("SELECT * FROM files WHERE path = ?", (path,)).fetchone()
        return row and Written._make(row)

    def find_all(self, paths: Sequence[str]) -> list[Written]:
        query = f"SELECT * FROM files WHERE path IN ({', '.join('?' * len(paths))})"
        return list(map(Written._make, self.tables.execute(query, paths)))

    def sidecars_of(self, sha256: str, row: str) -> list[str]:
        """The paths of those of that image in that row."""
        self.tables.execute("CREATE INDEX IF NOT EXISTS by_owner ON files (owner, row)")
        found = self.tables.execute("SELECT path FROM files WHERE owner = ? AND row = ?", (sha256, row))
        return [path for (path,) in found]

    def had(self, sha256: str) -> bool:
        """Whether the folder had that image or a caption of it, under any name, when this was first asked."""
        if not self._has_earlier:
            self.tables.execute("CREATE TABLE earlier (source PRIMARY KEY) WITHOUT ROWID")
            self.tables.execute(
                "INSERT OR IGNORE INTO earlier SELECT CASE kind WHEN 'image' THEN source ELSE substr(owner, 1, ?) END "
                "FROM files WHERE kind != 'list' ORDER BY 1",
                (_SHORT,),
            )
            self._has_earlier = True
        return bool(self.tables.execute("SELECT 1 FROM earlier WHERE source = ?", (short(sha256),)).fetchone())

    def put(self, file: Written) -> None:
        """This and `forget` are for what can be found out again. They reach the disk only with `save`."""
        self.tables.execute(_PUT, file)
        self._is_saved = False

    def forget(self, path: str) -> None:
        self.tables.execute("DELETE FROM files WHERE path = ?", (path,))
        self._is_saved = False

    def save(self) -> None:
        """Write the journal anew, with one entry for each file."""
        if self._is_saved and self.exists:
            return
        require_marker(self.disk.root)
        header, rows = (
            _line({"version": _VERSION, "id": os.urandom(8).hex()}),
            self.tables.execute("SELECT * FROM files"),
        )
        root = self.disk.root
        with replacing(root / RECORD, root / partial_name()) as partial, partial.open("xb") as file:
            file.write(header)
            file.writelines(_line({"files": page}) for page in iter(lambda: list(islice(rows, PAGE)), []))
            size = file.tell()
        self._header, self._offset, self._is_saved = header, size, True


def _line(entry: object) -> bytes:
    return json.dumps(entry, separators=(",", ":")).encode() + b"\n"


def _is_header(line: bytes) -> bool:
    try:
        version = json.loads(line)["version"]
    except (ValueError, TypeError, KeyError, RecursionError):
        return False
    if version != _VERSION:
        raise OSError(f"its {RECORD} was written by a newer flowq, so upgrade this one")
    return line.endswith(b"\n")


def _checked(fields: Iterable[object]) -> Written:
    file = Written._make(fields)
    if not is_inside(file.path) or tuple(map(type, file[1:8])) != (str, str, str, str, str, int, int):
        raise ValueError(file)
    return file._replace(is_changed=True) if file.is_changed not in (0, 1) else file


def _lock(file: BinaryIO, wait: bool) -> None:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            raise
        except OSError:
            pass  # Some network disks have no locks. One command at a time needs none.
