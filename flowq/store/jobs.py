"""Jobs as rows. The leader alone changes an active job, which others can only ask to stop; anyone may restart one."""

import json
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Row, exc, select, update

from flowq.graph.model import Graph
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.errors import Conflict, NotFound, suggestion
from flowq.protocol.events import job_update
from flowq.protocol.jobs import ACTIVE, TRANSITIONS, Job, JobOptions, JobStatus, Progress, Request, is_job_id
from flowq.protocol.values import pack, references_in, unpack
from flowq.store import tables
from flowq.store.database import Database
from flowq.store.statements import insert

_jobs = tables.jobs
DELETING = "deleting"
"""The status of a job that is being pruned. To everything else it is already gone."""


@dataclass(frozen=True, slots=True)
class Pinned:
    """What a job runs."""

    graph: Graph
    descriptors: Mapping[str, Descriptor]
    origin: dict[str, Any]

    def row(self, serial: int) -> tuple[Any, ...]:
        described = {
            name: descriptor.model_dump(exclude_defaults=True) for name, descriptor in self.descriptors.items()
        }
        return serial, pack(unsaved(self.graph.document())), json.dumps(described), pack(self.origin)


def unsaved(value: Any) -> Any:
    """A copy for a job to take in. An image that another job has marked as saved is not yet saved in this one."""
    copy = unpack(pack(value))
    for reference in references_in(copy):
        reference.pop("saved", None)
    return copy


def storable(text: str) -> str:
    """PostgreSQL's text holds no NUL, and no database's holds half a surrogate pair."""
    return text.replace("\0", "\ufffd").encode(errors="replace").decode()


def as_job(row: Row[Any]) -> Job:
    fields = dict(row._mapping)
    return Job.model_validate(fields | {name: json.loads(fields[name]) for name in ("options", "progress")})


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


def active(connection: Connection) -> list[Row[Any]]:
    columns = (_jobs.c.serial, _jobs.c.id, _jobs.c.run, _jobs.c.request, _jobs.c.owner)
    return list(connection.execute(select(*columns).where(_jobs.c.status.in_(ACTIVE)).order_by(_jobs.c.serial)))


def pinned(connection: Connection, serial: int) -> Pinned:
    row = connection.execute(select(tables.workflows).where(tables.workflows.c.job == serial)).one()
    descriptors = {name: Descriptor.model_validate(fields) for name, fields in json.loads(row.descriptors).items()}
    return Pinned(Graph.model_validate(unpack(row.graph)), descriptors, unpack(row.origin))


def hold(connection: Connection, serial: int, blobs: Iterable[str]) -> None:
    insert(connection, tables.holdings, [(serial, bytes.fromhex(blob)) for blob in sorted(blobs)], replace=True)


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
        "name": storable(what.graph.name)[:200],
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
    }
    try:
        with database.write() as connection:
            serial = connection.execute(_jobs.insert().returning(_jobs.c.serial), values).scalar_one()
            insert(connection, tables.workflows, [what.row(serial)])
            event = job_update(job_id, workflow_id, 1, "queued", 1)
            insert(connection, tables.events, [(serial, 1, "job_update", pack(event))])
            hold(connection, serial, blobs)
    except exc.IntegrityError:
        return False
    return True


def _move(connection: Connection, row: Row[Any], status: JobStatus, run: int, **values: Any) -> None:
    assert status in TRANSITIONS[row.status]
    values |= {"status": status, "run": run, "last_seq": row.last_seq + 1, "request": None}
    connection.execute(update(_jobs).where(_jobs.c.serial == row.serial), values)
    event = job_update(row.id, row.workflow_id, row.last_seq + 1, status, run)
    insert(connection, tables.events, [(row.serial, row.last_seq + 1, "job_update", pack(event))])


def restart(database: Database, job_id: str, what: Pinned, options: JobOptions, owner: str | None) -> None:
    """Start a new run, unless one is under way."""
    with database.write() as connection:
        row = find(connection, job_id, lock=True)
        if row.status not in ACTIVE:
            cleared = {"error": None, "failures": 0, "ended_at": None, "progress": Progress().model_dump_json()}
            _move(connection, row, "queued", row.run + 1, options=options.model_dump_json(), owner=owner, **cleared)
            insert(connection, tables.workflows, [what.row(row.serial)], replace=True)
        elif row.request is not None:
            raise Conflict(f'The job "{job_id}" is still stopping. Try again once its running work has ended.')


def ask(database: Database, job_id: str, request: Request) -> None:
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
