"""Statements that run once for each item. They take tuples in column order and skip SQLAlchemy's work per row."""

import functools
from collections.abc import Collection
from typing import Any

from sqlalchemy import Connection, LargeBinary, Table

_STATEMENT_BYTES = 64 << 20
"""PostgreSQL refuses a statement of a gigabyte, however often it is tried."""


def execute(connection: Connection, sql: str, parameters: Any = ()) -> Any:
    """`sql` has question marks for its parameters. A list of tuples runs it once for each."""
    return connection.exec_driver_sql(
        sql if connection.dialect.name == "sqlite" else sql.replace("?", "%s"), parameters
    )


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
        return
    ending = on_conflict(table) if replace else ""
    if connection.dialect.name == "sqlite":
        marks = ", ".join("?" * len(table.columns))
        connection.exec_driver_sql(f"INSERT INTO {table.name} VALUES ({marks}){ending}", list(rows))
        return
    if replace:
        rows = {row[: len(table.primary_key)]: row for row in rows}.values()
    # One statement over arrays, where `executemany` would have the server run one for each row.
    arrays = ", ".join(f"%b::{column.type.compile(connection.dialect)}[]" for column in table.columns)
    columns = tuple(map(list, zip(*rows, strict=True)))
    for part in _parts(columns) if isinstance(table.columns[len(columns) - 1].type, LargeBinary) else [columns]:
        connection.exec_driver_sql(f"INSERT INTO {table.name} SELECT * FROM unnest({arrays}){ending}", part)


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
    rows: list[Any] = []
    for start in range(0, len(values), 900):
        part = values[start : start + 900]
        rows += connection.exec_driver_sql(f"{sql} IN ({','.join('?' * len(part))})", (*fixed, *part)).all()
    return rows
