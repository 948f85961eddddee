"""Writes one commit's `Changes`, inside the leader's transaction."""

from sqlalchemy import Connection

from flowq.store import calls, catalog, jobs, tables, timeline
from flowq.store.reuse import supersede
from flowq.store.rows import Changes, Retirement
from flowq.store.stale_rows import retire_page
from flowq.store.statements import execute_among, insert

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


def write(connection: Connection, changes: Changes) -> list[Retirement]:
    """Returns how far each of its retirements has come."""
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
    for job, run, unfinished in changes.aborted:
        calls.note_aborted(connection, job, run, unfinished)
    if changes.descriptors:
        catalog.remember(connection, changes.descriptors)
    if changes.timeline:
        timeline.write(connection, changes.timeline)
    for serial, columns in changes.jobs.items():
        changes.notifies |= jobs.set_as_leader(connection, serial, columns)
    return [retire_page(connection, place) for place in changes.retirements]
