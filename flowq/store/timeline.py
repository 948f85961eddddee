"""The slots' timelines. Whoever adds to them removes what is too old or too much."""

from collections.abc import Iterator, Sequence

from sqlalchemy import Connection

from flowq.store import tables
from flowq.store.rows import TimelineRow
from flowq.store.statements import change, execute, insert

KEPT_HOURS = 7 * 24
MOST_ROWS = 50_000
"""Of at most about 3 kB each."""

_LONGEST_ROW_SECONDS = 86400
"""A row is ended after an hour, but its last step may span an outage of Redis."""


def write(connection: Connection, rows: Sequence[TimelineRow]) -> None:
    insert(connection, tables.timeline, rows, replace=True)
    change(connection, "DELETE FROM timeline WHERE began < ?", (rows[-1].ended - KEPT_HOURS * 3600,))
    last_kept = f"SELECT began FROM timeline ORDER BY began DESC LIMIT 1 OFFSET {MOST_ROWS - 1}"
    change(connection, f"DELETE FROM timeline WHERE began < ({last_kept})")


def since(connection: Connection, time: float) -> list[TimelineRow]:
    """The earliest first."""
    sql = "SELECT began, slot, ended, price_per_hour, spans FROM timeline WHERE began > ? AND ended > ? ORDER BY began"
    rows: Iterator[tuple[object, ...]] = execute(connection, sql, (time - _LONGEST_ROW_SECONDS, time))
    return list(map(TimelineRow._make, rows))
