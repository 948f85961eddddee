"""Writes one commit's `Changes`, inside the leader's transaction."""

from sqlalchemy import Connection

from flowq.store import catalog, jobs, tables
from flowq.store.reuse import supersede
from flowq.store.rows import RETIRED, Changes
from flowq.store.statements import execute, execute_among, insert

_APPENDED = (tables.events, tables.assets)
_REPLACED = (
    tables.outcomes,
    tables.frames,
    tables.results,
    tables.failures,
    tables.pairings,
    tables.nodes,
    tables.cache,
    tables.holdings,
)


def write(connection: Connection, changes: Changes) -> None:
    supersede(connection, changes.superseded)
    for sql, rows in (
        (
            "UPDATE assets SET retired = true WHERE job = ? AND node = ? AND handle = ? AND trail",
            changes.retired_assets,
        ),
        ("UPDATE outcomes SET run = ? WHERE job = ? AND node = ? AND trail", changes.reached),
        ("UPDATE assets SET run = ? WHERE job = ? AND node = ? AND handle = ? AND trail", changes.reached_assets),
    ):
        if rows:
            execute_among(connection, sql, rows)
    for table in (*_APPENDED, *_REPLACED):
        if added := getattr(changes, table.name):
            insert(connection, table, added, replace=table not in _APPENDED)
    if changes.descriptors:
        catalog.remember(connection, changes.descriptors)
    for job, run in changes.finished:
        _retire(connection, job, run)
    for serial, columns in changes.jobs.items():
        jobs.set_as_leader(connection, serial, columns)


def _retire(connection: Connection, job: int, run: int) -> None:
    # Outcomes are kept, since one failure near the source is enough for a run to reach none of a night's work.
    execute(
        connection, f"UPDATE outcomes SET run = {RETIRED} WHERE job = ? AND run < ? AND run > {RETIRED}", (job, run)
    )
    for table in ("results", "pairings", "failures"):
        execute(connection, f"DELETE FROM {table} WHERE job = ? AND run < ?", (job, run))
    execute(connection, "UPDATE assets SET retired = true WHERE job = ? AND run < ? AND NOT retired", (job, run))
