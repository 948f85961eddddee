"""Brings one kind of file in an output folder into line with what a job has now."""

import itertools
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from flowq.client.writing.disk import Stamp, partial_name
from flowq.client.writing.record import COLUMNS, PAGE, Kind, Record, Rename, Written
from flowq.client.writing.report import Finding, Report
from flowq.output.paths import split_extension

_SAME = "f.path = w.path AND f.source = w.source AND f.owner = w.owner AND f.row = w.row"
_MATCHES = (("source", "owner", "row"), ("path", "source", "owner"), ("source", "owner"), ("path", "source"))
"""What a file that is not quite in its place can share with a wanted one, from the surest sign to the least."""


class Wanted(NamedTuple):
    """A file that should be there. Its fields mean what `Written`'s do."""

    id: int
    path: str
    source: str
    owner: str
    row: str
    sha256: str
    """Empty if it is not known until the file is made."""
    size: int
    content: bytes = b""


class Files(ABC):
    """The files of one kind that a folder should have, and how to make them."""

    kind: Kind
    batch = PAGE
    goes_beside = True
    """Whether a file whose name is taken is still of use under another."""

    @abstractmethod
    def wanted(self) -> Iterable[Wanted]: ...

    @abstractmethod
    def make(self, files: Sequence[tuple[Wanted, str]]) -> Iterable[str | None]:
        """Write each to the path that comes with it. Gives its hash, or None if it cannot be had."""

    def expect(self, size: int) -> None:  # noqa: B027
        """So many bytes are about to be made."""

    def is_reserved(self, file: Wanted, path: str) -> bool:
        """Whether it must not have that path, though the path is free."""
        return False

    def displaced(self, file: Wanted, path: str) -> None:  # noqa: B027
        """It is there, and not at its own path."""

    def may_remove(self, file: Written) -> bool:
        return True

    def before_leaving(self, file: Written) -> bool:
        """Called for a file that is gone from its path, or may be soon. Returns whether it has added to the record."""
        return False

    def finding(self, path: str) -> Finding | None:
        """What to tell the user of a changed file that is in its place."""
        return "changed"


class Sync:
    """Makes the folder hold what is wanted, and never overwrites or removes what flowq did not write as it is now.

    Each wanted file is matched with a recorded one that has the same source. That one stays or is renamed, whether or
    not the user has changed it, so a retouched image follows its row. The other wanted files are made, and the other
    recorded ones are removed unless they were changed. Where someone else's file has a wanted name, flowq's goes
    beside it as `NAME.new.png`.

    A file is hashed only when its stamp has changed, and just before it is removed or replaced. All lists are scratch
    tables: `wanted`, `missing` (wanted, and not in place) and `spare` (recorded, and not wanted).
    """

    def __init__(self, record: Record, files: Files, report: Report) -> None:
        self._record, self._files, self._report = record, files, report
        self._disk, self._sql = record.disk, record.tables.execute
        self._must_save = False

    def run(self) -> None:
        self._survey()
        self._match()
        if self._must_save:  # It cannot be found out again once files have moved.
            self._record.save()
        self._remove_spare("path NOT IN (SELECT path FROM wanted)")
        self._set_aside()
        self._files.expect(int(self._sql("SELECT total(size) FROM missing WHERE found IS NULL").fetchone()[0]))
        for page in self._pages("missing", "1", self._files.batch):
            self._place([(Wanted._make(file), found, was) for *file, found, was in page])
        self._remove_spare("1")
        changed = "SELECT path, path IN (SELECT path FROM spare) FROM files WHERE kind = ? AND is_changed ORDER BY path"
        for path, is_spare in self._sql(changed, (self._files.kind,)):
            if finding := "left" if is_spare else self._files.finding(path):
                self._report.add(finding, path)

    def _pages(self, table: str, where: str, size: int = PAGE, columns: str = "*") -> Iterator[list[Any]]:
        """The table may change between them."""
        after, (last,) = 0, self._sql(f"SELECT max(rowid) FROM {table}").fetchone()
        query = (
            f"SELECT rowid, {columns} FROM {table} WHERE rowid > ? AND rowid <= ? AND {where} ORDER BY rowid LIMIT ?"
        )
        while page := self._sql(query, (after, last, size)).fetchall():
            after = page[-1][0]
            self._disk.forget_checked_folder()
            yield [row[1:] for row in page]

    def _rows(self, table: str, where: str, columns: str = "*") -> Iterator[Any]:
        return itertools.chain.from_iterable(self._pages(table, where, PAGE, columns))

    def _survey(self) -> None:
        for path, size, mtime in self._rows("files", f"kind = '{self._files.kind}'", "path, size, mtime"):
            stamp = None if self._disk.obstacle(path) else self._disk.stamp(path)
            if stamp == (size, mtime):
                continue
            file = self._recorded(path)
            if stamp and stamp.size == 0 and file.kind == "image":  # As after a power cut. It holds nobody's work.
                self._disk.remove(file.path)
                stamp = None
            if stamp:
                self._record.put(file.stamped(stamp)._replace(is_changed=self._disk.sha256(file.path) != file.sha256))
            else:
                self._must_save |= self._files.before_leaving(file)
                self._record.forget(file.path)

    def _match(self) -> None:
        for table in ("wanted", "missing", "spare"):
            self._sql(f"DROP TABLE IF EXISTS {table}")
        self._sql(f"CREATE TABLE wanted ({', '.join(Wanted._fields)})")
        insert = f"INSERT INTO wanted VALUES ({', '.join('?' * len(Wanted._fields))})"
        self._record.tables.executemany(insert, self._files.wanted())
        self._sql("CREATE INDEX wanted_by_path ON wanted (path)")
        self._sql(
            "CREATE TABLE missing AS SELECT *, NULL AS found, NULL AS was FROM wanted w "
            f"WHERE NOT EXISTS (SELECT 1 FROM files f WHERE {_SAME})"
        )
        self._sql(
            f"CREATE TABLE spare AS SELECT {COLUMNS} FROM files f WHERE kind = '{self._files.kind}' "
            f"AND NOT EXISTS (SELECT 1 FROM wanted w WHERE {_SAME})"
        )
        self._sql("CREATE UNIQUE INDEX spare_by_path ON spare (path)")
        self._sql("CREATE INDEX spare_by_source ON spare (source, owner, row, is_changed DESC)")
        self._sql("CREATE UNIQUE INDEX missing_by_id ON missing (id)")
        self._prefer_changed()
        for spare in map(Written._make, self._rows("spare", "1")):
            self._must_save |= self._files.before_leaving(spare)
        for fields in _MATCHES:
            if not self._sql("SELECT 1 FROM spare LIMIT 1").fetchone():
                break
            equal = " AND ".join(f"{name} = ?" for name in fields)
            index = "spare_by_path" if "path" in fields else "spare_by_source"
            alike = f"SELECT path FROM spare INDEXED BY {index} WHERE {equal} ORDER BY row, is_changed DESC LIMIT 1"
            for file in (Wanted._make(row[:-2]) for row in self._rows("missing", "found IS NULL")):
                if found := self._sql(alike, [getattr(file, name) for name in fields]).fetchone():
                    self._sql("DELETE FROM spare WHERE path = ?", found)
                    self._sql("UPDATE missing SET found = ?1, was = ?1 WHERE id = ?2", (found[0], file.id))

    def _prefer_changed(self) -> None:
        """An update that is paused has a row both where it was and where it is, and the latter gets a plain copy.

        Once the former has gone, that copy gives way to the file that the user changed.
        """
        if self._sql("SELECT 1 FROM spare WHERE is_changed").fetchone():
            copies = (
                f"FROM wanted w JOIN files f ON {_SAME} WHERE NOT f.is_changed AND EXISTS (SELECT 1 FROM spare s "
                "WHERE s.source = f.source AND s.owner = f.owner AND s.row = f.row AND s.is_changed = 1)"
            )
            self._sql(f"INSERT INTO missing SELECT w.*, NULL, NULL {copies}")
            self._sql(f"INSERT OR IGNORE INTO spare SELECT f.* {copies}")

    def _is_intact(self, file: Written) -> bool:
        """Some editors keep a file's time, so the stamp is not enough to destroy a file by."""
        if not file.is_changed and self._disk.sha256(file.path) != file.sha256:
            self._record.put(file._replace(is_changed=True))
            self._sql("UPDATE spare SET is_changed = 1 WHERE path = ?", (file.path,))
            return False
        return not file.is_changed

    def _remove_spare(self, where: str) -> None:
        for file in map(Written._make, self._rows("spare", where)):
            if self._files.may_remove(file) and self._is_intact(file) and not self._disk.obstacle(file.path):
                self._disk.remove(file.path)
                self._disk.remove_empty_folders(file.path)
                self._record.forget(file.path)
                self._sql("DELETE FROM spare WHERE path = ?", (file.path,))
                self._report.removed += 1

    def _recorded(self, path: str) -> Written:
        file = self._record.find(path)
        assert file is not None
        return file

    def _set_aside(self) -> None:
        """Files that move may trade places, so all of them first take a name of their own, which a user can see."""
        for page in self._pages("missing", "found != path"):
            renames = []
            for id, path, *_, found, _ in page:
                stem, extension = split_extension(path.rpartition("/")[2])
                aside = f"{found[: found.rfind('/') + 1]}{stem}.moving-{os.urandom(6).hex()}{extension}"
                renames.append(Rename(found, self._recorded(found)._replace(path=aside)))
                self._sql("UPDATE missing SET found = ? WHERE id = ?", (aside, id))
            self._rename(renames)

    def _rename(self, renames: Sequence[Rename]) -> None:
        if left_out := self._record.rename(renames):
            raise OSError(f"{self._disk.full(left_out[0].file.path)} was written by someone else at the same moment")

    def _place(self, page: Sequence[tuple[Wanted, str | None, str | None]]) -> None:
        """Each comes with where its file is, and where that was at first, if it has one."""
        unmade = [(file, partial_name()) for file, found, _ in page if not (found or self._adopt(file, file.sha256))]
        renames: list[Rename | None] = []
        for (file, partial), sha256 in zip(unmade, self._files.make(unmade), strict=True):
            if sha256 and (file.sha256 or not self._adopt(file, sha256)):
                renames.append(self._towards(file, self._as_written(file, sha256, partial)))
        for file, found, was in page:
            if found:
                known = self._recorded(found)._replace(owner=file.owner, row=file.row)
                renames.append(rename := self._towards(file, known))
                if known.is_changed and rename and rename.file.path != was:
                    self._report.add("moved", f"{was} is now {rename.file.path}")
        self._rename([rename for rename in renames if rename])
        for _, found, _ in page:
            self._disk.remove_empty_folders(found or "")

    def _as_written(self, file: Wanted, sha256: str, path: str) -> Written:
        return Written(path, self._files.kind, file.source, file.owner, file.row, sha256).stamped(
            self._disk.stamp(path)
        )

    def _adopt(self, file: Wanted, sha256: str) -> bool:
        """Take over a file that already has the very content that would be written there."""
        if not sha256 or self._disk.obstacle(file.path) or not (stamp := self._disk.stamp(file.path)):
            return False
        if (known := self._record.find(file.path)) and not known.is_changed and known.sha256 != sha256:
            return False
        if (file.sha256 and stamp.size != file.size) or self._disk.sha256(file.path) != sha256:
            return False
        self._record.put(self._as_written(file, sha256, file.path))
        self._sql("DELETE FROM spare WHERE path = ?", (file.path,))
        return True

    def _towards(self, file: Wanted, now: Written) -> Rename | None:
        """The rename that puts it in its place or else beside that, if it needs one."""
        if now.path == file.path:
            self._record.put(now)
            return None
        replaces = self._replaceable(file.path)
        if (replaces or self._disk.is_free(file.path)) and not self._files.is_reserved(file, file.path):
            self._sql("DELETE FROM spare WHERE path = ?", (file.path,))
            return Rename(now.path, now._replace(path=file.path), replaces)
        if not self._files.goes_beside and self._is_intact(now):
            if not ((known := self._record.find(file.path)) and known.is_changed):
                self._report.add("foreign", file.path)
            self._disk.remove(now.path)
            self._record.forget(now.path)
            return None
        beside = next(path for path in self._names_beside(file.path) if not self._files.is_reserved(file, path))
        self._files.displaced(file, beside)
        self._report.add("displaced", f"{file.path} is written as {beside}")
        if self._files.kind == "list":
            self._report.add("outdated", file.path)
        return Rename(now.path, now._replace(path=beside, is_changed=now.is_changed or not self._files.goes_beside))

    def _replaceable(self, path: str) -> Stamp | None:
        row = self._sql("SELECT * FROM spare WHERE path = ?", (path,)).fetchone()
        stamp = self._disk.stamp(path) if row else None
        return stamp if stamp and self._is_intact(Written._make(row)) else None

    def _names_beside(self, path: str) -> Iterator[str]:
        while folder := self._disk.obstacle(path):
            path = f"{folder}.new{path.removeprefix(folder)}"
        stem, extension = split_extension(path)
        marks = itertools.chain(("", ".new"), (f".new{number}" for number in itertools.count(2)))
        for name in (stem + mark + extension for mark in marks):
            if self._disk.is_free(name) and not self._sql("SELECT 1 FROM wanted WHERE path = ?", (name,)).fetchone():
                yield name
