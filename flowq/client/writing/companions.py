"""Files that someone else has put beside an image under its name, as a captioning tool does."""

import sqlite3
from collections.abc import Iterator

from flowq.client.writing.record import Record, Written
from flowq.output.listing import Listing
from flowq.output.paths import split_extension

_EXTENSIONS = (".txt", ".caption", ".json", ".xmp")


def companion_paths(image: str) -> list[str]:
    stem = split_extension(image)[0]
    return [stem + extension for extension in _EXTENSIONS]


class Companions:
    """Keeps such files with their images. Left behind, each would describe the image that takes that name next.

    They are looked for only when an image leaves its name. One is then recorded as a changed sidecar of that image,
    with no hash, so that it is renamed with the image and is never removed.
    """

    def __init__(self, tables: sqlite3.Connection, listing: Listing, record: Record) -> None:
        self._tables, self._listing, self._record = tables, listing, record
        self._has_any = False
        tables.execute("CREATE TABLE companions (path PRIMARY KEY, was UNIQUE)")

    def claim(self, image: Written) -> bool:
        """Returns whether it has any that were not known."""
        record, disk, is_found = self._record, self._record.disk, False
        for path in companion_paths(image.path):
            if (stamp := disk.stamp(path)) and stamp.size >= 0 and not (record.find(path) or disk.obstacle(path)):
                record.put(
                    Written(path, "sidecar", split_extension(path)[1], image.sha256, image.row, "", *stamp, True)
                )
                is_found = True
        return is_found

    def places(self) -> Iterator[Written]:
        """Each whose image the job still has, as it should be now. Of equal images it prefers that of its own row.

        A rewritten caption is one too, once the folder has no captions of flowq's.
        """
        theirs = "sha256 = ''" if "captions" in self._listing.layouts else "owner != ''"
        query = f"SELECT * FROM files WHERE kind = 'sidecar' AND is_changed AND {theirs}"
        for is_strict in (True, False):
            for file in map(Written._make, self._record.tables.execute(query)):
                if self._tables.execute("SELECT 1 FROM companions WHERE was = ?", (file.path,)).fetchone():
                    continue
                stem, extension = split_extension(file.path)
                for image in self._listing.with_pixels(file.owner, file.row if is_strict else None, stem):
                    if not self.has(path := split_extension(image.path)[0] + extension):
                        self._tables.execute("INSERT INTO companions VALUES (?, ?)", (path, file.path))
                        self._has_any = True
                        yield file._replace(path=path, row=image.row)
                        break

    def has(self, path: str) -> bool:
        """Whether `places` has given that path."""
        find = "SELECT 1 FROM companions WHERE path = ?"
        return self._has_any and bool(self._tables.execute(find, (path,)).fetchone())
