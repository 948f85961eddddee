"""Retires what earlier runs left and a finished run has not reached, a page of rows in each commit.

An update may leave a million images behind, and every job waits for a long commit. A run may stop between any two
pages. Outcomes go first for that reason: one that a later run could still use never lacks its assets.
"""

from collections import defaultdict
from typing import NamedTuple

from sqlalchemy import Connection

from flowq.store.rows import RETIRED, Retirement
from flowq.store.statements import execute

_ROWS_PER_COMMIT = 5000
_UNFILED = "AND node > ''"
"""Skips the results that an update has filed, which come first and are never current."""


class _Table(NamedTuple):
    name: str
    key: tuple[str, ...]
    """The columns of an index, after `job`."""
    retire: str
    is_current: str = "true"
    first_page: str = ""


_TABLES = (
    # Outcomes are kept, since one failure near the source is enough for a run to reach none of a night's work.
    _Table("outcomes", ("node", "trail"), f"UPDATE outcomes SET run = {RETIRED}", f"run > {RETIRED}", _UNFILED),
    _Table("results", ("node", "trail", "handle"), "DELETE FROM results"),
    _Table("pairings", ("node", "trail"), "DELETE FROM pairings"),
    _Table("failures", ("node", "trail", "handle", "run"), "DELETE FROM failures"),
    _Table("assets", ("trail", "node", "number"), "UPDATE assets SET retired = true", "NOT retired"),
)


def retire_page(connection: Connection, place: Retirement) -> Retirement:
    """Returns where the next commit goes on."""
    room = _ROWS_PER_COMMIT
    for number, table in enumerate(_TABLES[place.table :], place.table):
        first = place.start if number == place.table else ()
        key, is_left = ", ".join(table.key), f"run < ? AND {table.is_current}"
        later = f"AND ({key}) >= ({', '.join('?' * len(first))})" if first else table.first_page
        sql = f"SELECT {is_left}, node, trail, {key} FROM {table.name} WHERE job = ? {later}"
        order = ", ".join(f"{table.name}.{column}" for column in table.key)
        rows = execute(connection, f"{sql} ORDER BY {order} LIMIT ?", (place.run, place.job, *first, room + 1)).all()
        trails: dict[str, list[bytes]] = defaultdict(list)
        for left, node, trail, *_ in rows[:room]:
            if left:
                trails[node].append(trail)
        for node, own in trails.items():
            sql = f"{table.retire} WHERE job = ? AND node = ? AND trail >= ? AND trail <= ? AND {is_left}"
            execute(connection, sql, (place.job, node, own[0], own[-1], place.run))
        if len(rows) > room:
            return place._replace(table=number, start=tuple(rows[room][3:]))
        room -= len(rows)
    return place._replace(is_done=True)
