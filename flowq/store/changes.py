"""Everything that one commit writes. Rows are tuples in the order of their table's columns."""

from collections import defaultdict
from typing import Any

from sqlalchemy import Connection, Table

from flowq.store import tables
from flowq.store.statements import execute, insert

Row = tuple[Any, ...]
ItemKey = tuple[int, str, bytes]
"""A job's serial number, a node and an encoded trail."""

_ITEM = "job = ? AND node = ? AND trail = ?"
_APPENDED = (tables.events, tables.assets)


class Changes:
    def __init__(self) -> None:
        self.rows: dict[Table, list[Row]] = defaultdict(list)
        self.superseded: list[ItemKey] = []
        """Outcomes that no longer hold. They go, with their frames and assets, before the new rows come."""
        self.reached: list[tuple[int, int, str, bytes]] = []
        """A run, and an earlier run's outcome that it has used."""
        self.reached_assets: list[tuple[int, int, str, bytes, str]] = []
        self.retired_assets: list[tuple[int, str, bytes, str]] = []
        self.finished: list[tuple[int, int]] = []
        """A job, and its run that has reached everything that still holds."""
        self.jobs: dict[int, dict[str, Any]] = defaultdict(dict)

    def __bool__(self) -> bool:
        return bool(self.jobs or self.reached or self.reached_assets or self.superseded or any(self.rows.values()))

    def write(self, connection: Connection) -> None:
        retired = [*((*key, "") for key in self.superseded), *self.retired_assets]
        for sql, parameters in (
            (f"DELETE FROM outcomes WHERE {_ITEM}", self.superseded),
            (f"DELETE FROM frames WHERE {_ITEM}", self.superseded),
            (f"UPDATE assets SET retired = true WHERE {_ITEM} AND handle = ?", retired),
            (f"UPDATE outcomes SET run = ? WHERE {_ITEM}", self.reached),
            (f"UPDATE assets SET run = ? WHERE {_ITEM} AND handle = ?", self.reached_assets),
        ):
            if parameters:
                execute(connection, sql, parameters)
        for table, rows in self.rows.items():
            insert(connection, table, rows, replace=table not in _APPENDED)
        for job, run in self.finished:
            _retire(connection, job, run)
        for serial, values in self.jobs.items():
            columns = ", ".join(f"{column} = ?" for column in values)
            execute(connection, f"UPDATE jobs SET {columns} WHERE serial = ?", (*values.values(), serial))


def _retire(connection: Connection, job: int, run: int) -> None:
    # Outcomes are kept, since one failure near the source is enough for a run to reach none of a night's work.
    execute(connection, "UPDATE outcomes SET run = ? WHERE job = ? AND run < ?", (tables.RETIRED, job, run))
    for table in ("results", "pairings", "failures"):
        execute(connection, f"DELETE FROM {table} WHERE job = ? AND run < ?", (job, run))
    execute(connection, "UPDATE assets SET retired = true WHERE job = ? AND run < ? AND NOT retired", (job, run))
