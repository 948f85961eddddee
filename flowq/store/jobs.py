"""Jobs as rows. The leader alone moves an active job. Others may change its options, or ask it to stop."""

import json
import time
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

from sqlalchemy import Connection, Row, exc, select, update

from flowq.protocol.errors import Conflict, NotFound, suggestion
from flowq.protocol.events import JobUpdate
from flowq.protocol.jobs import (
    ACTIVE,
    NOBODY,
    TRANSITIONS,
    Job,
    JobOptions,
    JobStatus,
    Progress,
    Request,
    changed_in_flight,
    is_job_id,
)
from flowq.protocol.values import pack
from flowq.store import tables
from flowq.store.calls import note_requester
from flowq.store.database import Database
from flowq.store.reuse import supersede
from flowq.store.rows import ActiveJob, ItemKey, Pinned, storable
from flowq.store.statements import change, execute, insert

_jobs = tables.jobs
_HOLDINGS_PER_STATEMENT = 20_000
DELETING = "deleting"
"""The status of a job that is being pruned. To everything else it is already gone."""


def as_job(row: Row[Any]) -> Job:
    fields = dict(row._mapping)
    fields["notifications"] = json.loads(row.notifications or "[]")
    if row.notify_url:
        from flowq.protocol.webhooks import shown

        fields["notify"] = shown(row.notify_url)
    return Job.model_validate(fields | {name: json.loads(fields[name]) for name in ("options", "progress", "models")})


def find(connection: Connection, job_id: str, lock: bool = False) -> Row[Any]:
    query = select(_jobs).where(_jobs.c.id == job_id, _jobs.c.status != DELETING)
    row = connection.execute(query.with_for_update() if lock else query).first() if is_job_id(job_id) else None
    if row is None:
        recent = connection.scalars(select(_jobs.c.id).order_by(_jobs.c.serial.desc()).limit(200))
        hint = suggestion(job_id[:100], recent) or " `flowq jobs` lists them."
        raise NotFound(f'There is no job "{job_id:.100}".{hint}')
    return row


def recent(connection: Connection, limit: int, before: str | None) -> list[Row[Any]]:
    query = select(_jobs).where(_jobs.c.status != DELETING).order_by(_jobs.c.serial.desc()).limit(min(limit, 2**31))
    return list(connection.execute(query.where(_jobs.c.serial < find(connection, before).serial) if before else query))


def active(connection: Connection) -> list[ActiveJob]:
    sql = (
        "SELECT serial, id, request, owner, options, notify_url IS NOT NULL FROM jobs WHERE status IN (?, ?) "
        "ORDER BY serial"
    )
    return list(map(ActiveJob._make, execute(connection, sql, tuple(ACTIVE))))


def any_notifies(connection: Connection) -> bool:
    """Whether a notification is waiting, or may come from a job that has not ended."""
    sql = (
        "SELECT 1 FROM outbox UNION ALL SELECT 1 FROM jobs WHERE status IN (?, ?, ?) AND notify_url IS NOT NULL LIMIT 1"
    )
    return execute(connection, sql, (*ACTIVE, "paused")).first() is not None


def notify_url(connection: Connection, job_id: str) -> str | None:
    url: str | None = find(connection, job_id).notify_url
    return url


def _notify_column(options: JobOptions) -> dict[str, str | None]:
    """The column to set, if the options say anything about it."""
    return {} if options.notify is None else {"notify_url": None if options.notify == NOBODY else options.notify}


def _notify(connection: Connection, serial: int) -> None:
    """The job has an address, and has just stopped."""
    from flowq.store import notifications

    row = _locked(connection, serial)
    notifications.add(connection, serial, as_job(row), row.notify_url)


def pinned(connection: Connection, serial: int) -> Pinned:
    sql = "SELECT graph, descriptors, origin FROM workflows WHERE job = ?"
    return Pinned.from_columns(*execute(connection, sql, (serial,)).one())


def hold(connection: Connection, serial: int, blobs: Iterable[str]) -> None:
    """Record that the job refers to these blobs, so that no prune removes them."""
    remaining = iter(blobs)
    while some := sorted(islice(remaining, _HOLDINGS_PER_STATEMENT)):
        insert(connection, tables.holdings, [(serial, bytes.fromhex(blob)) for blob in some], replace=True)


def _name_of(what: Pinned) -> str:
    return storable(what.graph.name)[:200]


def create(
    database: Database,
    job_id: str,
    workflow_id: str,
    what: Pinned,
    options: JobOptions,
    blobs: Iterable[str],
    owner: str | None,
) -> bool:
    """Returns False if the id is taken."""
    values = {
        "id": job_id,
        "name": _name_of(what),
        "workflow_id": workflow_id,
        "status": "queued",
        "run": 1,
        "options": options.model_dump_json(),
        "progress": Progress().model_dump_json(),
        "failures": 0,
        "assets": 0,
        "last_seq": 1,
        "created_at": time.time(),
        "owner": owner,
        **_notify_column(options),
    }
    try:
        with database.write() as connection:
            serial = connection.execute(_jobs.insert().returning(_jobs.c.serial), values).scalar_one()
            insert(connection, tables.workflows, [(serial, *what.columns())])
            _add_job_update(connection, serial, job_id, workflow_id, 1, "queued", 1)
            hold(connection, serial, blobs)
    except exc.IntegrityError:
        return False
    return True


def _move(connection: Connection, row: Row[Any], status: JobStatus, run: int, **values: Any) -> None:
    assert status in TRANSITIONS[row.status]
    values |= {"status": status, "run": run, "last_seq": row.last_seq + 1, "request": None}
    connection.execute(update(_jobs).where(_jobs.c.serial == row.serial), values)
    _add_job_update(connection, row.serial, row.id, row.workflow_id, row.last_seq + 1, status, run)
    if row.notify_url and status not in ACTIVE:
        _notify(connection, row.serial)


def _add_job_update(
    connection: Connection, serial: int, job_id: str, workflow_id: str, seq: int, status: JobStatus, run: int
) -> None:
    event: JobUpdate = {
        "type": "job_update",
        "job_id": job_id,
        "workflow_id": workflow_id,
        "job_seq": seq,
        "time": time.time(),
        "status": status,
        "run": run,
        "error": None,
    }
    insert(connection, tables.events, [(serial, seq, "job_update", pack(event))])
    if status == "queued":
        note_requester(connection, serial, seq)


def set_as_leader(connection: Connection, serial: int, columns: Mapping[str, Any]) -> bool:
    """Returns whether that has added a notification.

    Ending a run clears the job's request. A cancel that came while a pause was being committed takes effect here.
    """
    cancelled = columns.get("status") == "paused" and _locked(connection, serial).request == "cancel"
    assignments = ", ".join(f"{column} = ?" for column in columns)
    sql, values = f"UPDATE jobs SET {assignments} WHERE serial = ?", (*columns.values(), serial)
    if columns.get("status", "running") in ACTIVE:
        change(connection, sql, values)
        return False
    notifies = bool(execute(connection, f"{sql} RETURNING notify_url", values).scalar())
    if cancelled:
        row = _locked(connection, serial)
        _move(connection, row, "cancelled", row.run, ended_at=time.time())
    elif notifies:
        _notify(connection, serial)
    return notifies


def _locked(connection: Connection, serial: int) -> Row[Any]:
    return connection.execute(select(_jobs).where(_jobs.c.serial == serial).with_for_update()).one()


def queue_run(
    connection: Connection, row: Row[Any], what: Pinned, options: JobOptions, owner: str | None, lost: Sequence[ItemKey]
) -> None:
    cleared = {"error": None, "failures": 0, "ended_at": None, "progress": Progress().model_dump_json()}
    _move(
        connection,
        row,
        "queued",
        row.run + 1,
        options=options.model_dump_json(),
        owner=owner,
        **cleared,
        **_notify_column(options),
    )
    insert(connection, tables.workflows, [(row.serial, *what.columns())], replace=True)
    supersede(connection, lost)


def restart(
    database: Database,
    job_id: str,
    what: Pinned,
    options: JobOptions,
    owner: str | None,
    lost: Sequence[ItemKey] = (),
    workflow_id: str | None = None,
) -> bool:
    """Start a new run without the `lost` outcomes. If one is under way, that gets the options, and this is False.

    `workflow_id` is the job's as the caller has read it, so that no update is undone which has come since.
    """
    with database.write() as connection:
        row = find(connection, job_id, lock=True)
        if workflow_id and (row.workflow_id, as_job(row).options.seed) != (workflow_id, options.seed):
            raise Conflict(f'The job "{job_id}" has just been updated. Go on with `flowq resume {job_id}`.')
        if row.status not in ACTIVE:
            queue_run(connection, row, what, options, owner, lost)
        elif row.request is not None:
            raise Conflict(f'The job "{job_id}" is still stopping. Try again once its running work has ended.')
        else:
            _set_options(connection, row, dict(options))
        return row.status not in ACTIVE


def replace_workflow(
    database: Database,
    stopped: Job,
    workflow_id: str,
    what: Pinned,
    options: JobOptions,
    blobs: Iterable[str],
    owner: str | None,
    lost: Sequence[ItemKey],
) -> bool:
    """Start a new run with another workflow or seed. Returns False if the job has run since it was `stopped`."""

    def unchanged(connection: Connection) -> Row[Any] | None:
        row = find(connection, stopped.id, lock=True)
        return row if (row.run, as_job(row).created_at) == (stopped.run, stopped.created_at) else None

    # In short transactions, since SQLite has one writer. A blob that is held in vain only stays until a prune.
    remaining = iter(blobs)
    while some := list(islice(remaining, _HOLDINGS_PER_STATEMENT)):
        with database.write() as connection:
            if (row := unchanged(connection)) is None:
                return False
            hold(connection, row.serial, some)
    with database.write() as connection:
        if (row := unchanged(connection)) is None:
            return False
        renamed = {"workflow_id": workflow_id, "name": _name_of(what)}
        connection.execute(update(_jobs).where(_jobs.c.serial == row.serial), renamed)
        queue_run(connection, _locked(connection, row.serial), what, options, owner, lost)
    return True


def amend(database: Database, job_id: str, changes: Mapping[str, Any]) -> bool:
    """Change some options of a run that is under way. Returns False if none is."""
    with database.write() as connection:
        if (row := find(connection, job_id, lock=True)).status in ACTIVE:
            _set_options(connection, row, changes)
        return row.status in ACTIVE


def _set_options(connection: Connection, row: Row[Any], changes: Mapping[str, Any]) -> None:
    """The leader finds them in its next listing, and any later leader as it loads the job."""
    current = JobOptions.model_validate_json(row.options)
    options = changed_in_flight(row.id, current, current.model_copy(update=changes))
    if options != current:
        columns = {"options": options.model_dump_json(), **_notify_column(options)}
        connection.execute(update(_jobs).where(_jobs.c.serial == row.serial), columns)


def request_stop(database: Database, job_id: str, request: Request) -> None:
    """A firmer request replaces a milder one. Asking for what already holds does nothing."""
    firmness = [None, "pause", "interrupt", "cancel"]
    with database.write() as connection:
        row = find(connection, job_id, lock=True)
        if row.status in ACTIVE:
            firmest = max(request, row.request, key=firmness.index)
            connection.execute(update(_jobs).where(_jobs.c.serial == row.serial), {"request": firmest})
        elif row.status == "paused" and request == "cancel":
            _move(connection, row, "cancelled", row.run, ended_at=time.time())
        elif row.status != ("cancelled" if request == "cancel" else "paused"):
            raise Conflict(f'The job "{job_id}" has already ended as {row.status}, so there is nothing to stop.')
