"""Counts the images that an update keeps, draws and removes."""

import sqlite3
from collections.abc import Iterable

from flowq.output.layouts import role_of
from flowq.output.scratch import open_scratch
from flowq.protocol.assets import AssetRecord
from flowq.protocol.errors import FlowqError
from flowq.protocol.jobs import UpdateCounts

_ADD = "INSERT INTO earlier VALUES (?, 1) ON CONFLICT DO UPDATE SET copies = copies + 1"
_TAKE = "UPDATE earlier SET copies = copies - 1 WHERE sha256 = ? AND copies > 0"


class Tally:
    """Starts from the manifest before an update. What is not kept of that is removed. Contact sheets do not count."""

    def __init__(self, earlier: Iterable[AssetRecord]) -> None:
        self.kept = self.drawn = self.cached = 0
        self._last_number = 0
        self._images = open_scratch()
        self._execute("CREATE TABLE earlier (sha256 PRIMARY KEY, copies) WITHOUT ROWID")
        for asset in earlier:
            self._last_number = max(self._last_number, asset["number"])
            if role_of(asset) != "sheet":
                self._execute(_ADD, bytes.fromhex(asset["sha256"]))

    def _execute(self, sql: str, *parameters: bytes) -> sqlite3.Cursor:
        try:
            return self._images.execute(sql, parameters)
        except sqlite3.OperationalError as error:
            raise FlowqError(f"The images cannot be counted: {error}. Free some space, or set TMPDIR.") from None

    def keep(self, sha256: str) -> None:
        self.kept += 1
        self._take(sha256)

    def _take(self, sha256: str) -> bool:
        return self._execute(_TAKE, bytes.fromhex(sha256)).rowcount > 0

    def compare(self, later: Iterable[AssetRecord]) -> UpdateCounts:
        """With the manifest after the update."""
        for asset in later:
            if role_of(asset) == "sheet":
                continue
            if asset["number"] <= self._last_number or "kept_from" in asset:
                self.keep(asset["sha256"])
            elif asset["index"] is None and self._take(asset["sha256"]):
                self.kept += 1  # Only a result saved it, so only its content tells whether it is new.
            elif asset["index"] is not None and asset["worker"] is None:
                self.cached += 1
            else:
                self.drawn += 1
        return self.counts()

    def counts(self) -> UpdateCounts:
        (removed,) = self._execute("SELECT coalesce(sum(copies), 0) FROM earlier").fetchone()
        return UpdateCounts(kept=self.kept, drawn=self.drawn, cached=self.cached, removed=removed)

    def close(self) -> None:
        self._images.close()
