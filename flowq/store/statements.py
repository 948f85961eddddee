"""Statements that run once for each item. They take tuples in column order and skip SQLAlchemy's work per row.

On SQLite, many rows share a statement. Python lets go of its interpreter lock for each one, and getting it back from
a busy thread takes longer than writing a hundred rows.
"""

import functools
import sqlite3
from collections import defaultdict
from collections.abc import Collection, Iterable
from itertools import chain
from typing import Any

from sqlalchemy import Connection, LargeBinary, Table, exc

_SQLITE_ROWS = 256
_STATEMENT_BYTES = 64 << 20
"""PostgreSQL refuses a statement of a gigabyte, however often it is tried."""


def execute(connection: Connection, sql: str, parameters: Any = ()) -> Any:
    """`sql` has question marks for its parameters. A list of tuples runs it once for each."""
    return connection.exec_driver_sql(
        sql if connection.dialect.name == "sqlite" else sql.replace("?", "%s"), parameters
    )


def change(connection: Connection, sql: str, parameters: tuple[Any, ...] = ()) -> int:
    """As `execute`, for a statement of a commit. Returns how many rows it has changed.

    SQLite needs less time for such a statement than SQLAlchemy does, so there it goes straight to the driver.
    """
    if not isinstance(driver := connection.connection.driver_connection, sqlite3.Connection):
        return int(execute(connection, sql, parameters).rowcount)
    try:
        return driver.execute(sql, parameters).rowcount
    except sqlite3.Error as error:
        raise exc.DBAPIError.instance(sql, (), error, sqlite3.Error) from error


def event_of(row: str) -> str:
    """The payload of the event that a row names. As a join, PostgreSQL reads all of a new job's events for each row."""
    return f"(SELECT payload FROM events e WHERE e.job = {row}.job AND e.seq = {row}.seq)"


@functools.cache
def on_conflict(table: Table) -> str:
    keys = ", ".join(f'"{column.name}"' for column in table.primary_key)
    rest = ", ".join(
        f'"{column.name}" = excluded."{column.name}"' for column in table.columns if not column.primary_key
    )
    return f" ON CONFLICT ({keys}) DO {f'UPDATE SET {rest}' if rest else 'NOTHING'}"


def insert(connection: Connection, table: Table, rows: Collection[tuple[Any, ...]], replace: bool = False) -> None:
    """With `replace`, the last row for a key wins, over the table's and over earlier ones in `rows`."""
    if not rows:
        return None
    ending = on_conflict(table) if replace else ""
    if connection.dialect.name == "sqlite":
        return _insert_in_sqlite(connection, table, list(rows), ending)
    if replace:
        rows = {row[: len(table.primary_key)]: row for row in rows}.values()
    # One statement over arrays, where `executemany` would have the server run one for each row.
    arrays = ", ".join(f"%b::{column.type.compile(connection.dialect)}[]" for column in table.columns)
    columns = tuple(map(list, zip(*rows, strict=True)))
    for part in _parts(columns) if isinstance(table.columns[len(columns) - 1].type, LargeBinary) else [columns]:
        connection.exec_driver_sql(f"INSERT INTO {table.name} SELECT * FROM unnest({arrays}){ending}", part)
    return None


def _insert_in_sqlite(connection: Connection, table: Table, rows: list[tuple[Any, ...]], ending: str) -> None:
    marks = f"({', '.join('?' * len(table.columns))})"
    for start in range(0, len(rows), _SQLITE_ROWS):
        part = rows[start : start + _SQLITE_ROWS]
        sql = f"INSERT INTO {table.name} VALUES {', '.join([marks] * len(part))}{ending}"
        change(connection, sql, tuple(chain.from_iterable(part)))


def execute_among(connection: Connection, sql: str, rows: Iterable[tuple[Any, ...]]) -> None:
    """`sql` ends with a column, which must equal a row's last value. The others are its parameters."""
    if connection.dialect.name != "sqlite":
        execute(connection, f"{sql} = ?", list(rows))
        return
    groups: dict[tuple[Any, ...], list[bytes]] = defaultdict(list)
    for row in rows:
        groups[row[:-1]].append(row[-1])
    for fixed, values in groups.items():
        for statement, parameters in _among(sql, fixed, values):
            change(connection, statement, parameters)


def _among(sql: str, fixed: tuple[Any, ...], values: list[bytes]) -> Iterable[tuple[str, tuple[Any, ...]]]:
    for start in range(0, len(values), 900):
        part = values[start : start + 900]
        yield f"{sql} IN ({','.join('?' * len(part))})", (*fixed, *part)


def _parts(columns: tuple[list[Any], ...]) -> list[tuple[list[Any], ...]]:
    """The last column is the one that holds users' values."""
    if not (half := len(columns[-1]) // 2) or sum(map(len, filter(None, columns[-1]))) <= _STATEMENT_BYTES:
        return [columns]
    return _parts(tuple(column[:half] for column in columns)) + _parts(tuple(column[half:] for column in columns))


def select_among(connection: Connection, sql: str, fixed: tuple[Any, ...], values: list[bytes]) -> list[Any]:
    """`sql` ends with a column, which must equal one of `values`."""
    if connection.dialect.name != "sqlite":
        # One look-up by key for each value, and OFFSET keeps it so. Given `= ANY`, the planner scans all of a job's
        # rows for each value whenever its statistics are older than the job.
        each = f"SELECT found.* FROM unnest(%b::bytea[]) wanted, LATERAL ({sql} = wanted OFFSET 0) found"
        return list(execute(connection, each, (list(set(values)), *fixed)).all()) if values else []
    return [row for statement in _among(sql, fixed, values) for row in connection.exec_driver_sql(*statement).all()]
