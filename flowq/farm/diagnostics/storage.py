"""Whether the blob store works and is this farm's, and on request whether it still has every job's blobs."""

import os
import shutil
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from sqlalchemy import exc

from flowq.blobs import Backend, BlobStore, FolderBlobs, WrongStore, open_blobs
from flowq.blobs.store import IDENTITY
from flowq.farm.storage import lost_blobs
from flowq.farm.storage.ownership import PROBE, PROBE_NAME, Ownership
from flowq.graph.analysis import analyze
from flowq.protocol.errors import FlowqError
from flowq.protocol.farm import Findings
from flowq.protocol.jobs import ACTIVE
from flowq.settings import Settings
from flowq.store import jobs
from flowq.store.database import REVISIONS, Database, reason

_LOW_SPACE = 1e9
_UNUSED = "No farm has used it yet. If one should have, mount it, or correct FLOWQ_STORAGE_URL."


@contextmanager
def _database(settings: Settings) -> Iterator[Database | None]:
    """None unless it can be read as it is. Another part of the diagnosis says why not."""
    with closing(Database(settings.database, settings.namespace)) as database:
        is_ready = False
        if database.file is None or database.file.exists():
            with suppress(exc.DBAPIError, FlowqError), database.read() as connection:
                is_ready = database.revision(connection) == REVISIONS[-1]
        try:
            yield database if is_ready else None
        except exc.DBAPIError as error:
            raise FlowqError(f"The database failed: {reason(error)}. Try again once it is back.") from None


def check_storage(settings: Settings) -> Findings:
    backend = open_blobs(settings.storage)
    try:
        with _database(settings) as database:
            if database:
                (ownership := Ownership(database, backend)).verify()
                if warning := ownership.why_not_alone():
                    yield "warning", warning
        if backend.label(IDENTITY):
            yield from _probe(backend)
        elif isinstance(backend, FolderBlobs):
            yield from _check_new_folder(backend.root, is_default=settings.storage_url is None)
        else:
            yield from _probe(backend)
            yield "warning", _UNUSED
    except WrongStore as error:
        yield "FAULT", f"{error}."
    except OSError as error:
        yield "FAULT", f"{settings.storage} cannot be written and read: {error}. Check FLOWQ_STORAGE_URL."


def _check_new_folder(root: Path, is_default: bool) -> Findings:
    """Nothing is written, since it may be where a disk is yet to be mounted."""
    nearest = next(folder for folder in (root, *root.parents) if folder.exists())
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise OSError(f"{nearest} is not a writable folder")
    yield "ok", f"{root} will be made by the first job."
    if not is_default:
        yield "warning", _UNUSED


def _probe(backend: Backend) -> Findings:
    with backend.open(backend.put(PROBE)) as file:
        whole = file.read() == PROBE
    # A removal makes a copy first, so keys that may not delete are found out with something that is not there.
    try:
        backend.remove_label("databases/none")
        backend.remove(PROBE_NAME, float("inf"))
        rights = ""
    except OSError:
        rights = " Nothing can be deleted from here, which only `flowq prune` needs."
    if whole:
        yield "ok", f"{backend.location} can be written and read.{rights}"
    else:
        yield "FAULT", "It gave back other bytes than it got."
    if isinstance(backend, FolderBlobs) and (free := shutil.disk_usage(backend.root).free) < _LOW_SPACE:
        yield "warning", f"Only {free / 1e6:,.0f} MB are free. Make room, or run `flowq prune`."


def check_blobs(settings: Settings) -> Findings:
    with _database(settings) as database:
        if database is None:
            yield "FAULT", "They were not checked, since the farm's database is not ready. `flowq jobs` prepares it."
            return
        backend = open_blobs(settings.storage)
        Ownership(database, backend).verify()
        blobs, whole = BlobStore(backend), True
        with database.read() as connection:
            rows = jobs.recent(connection, 2**31, None)
        for row in rows:
            try:
                with database.read() as connection:
                    pinned = jobs.pinned(connection, row.serial)
                plan = analyze(pinned.graph, pinned.descriptors)
            except exc.NoResultFound:
                continue  # It has just been pruned.
            except FlowqError as error:
                whole = False
                yield "warning", f"The job {row.id} was not checked: {error}"
                continue
            lost = lost_blobs.find(database, row.serial, plan, blobs)
            whole = whole and not (lost.blobs or lost.inputs)
            if lost.inputs:
                yield "FAULT", lost.about_inputs(row.id)
            if lost.blobs:
                first = f"`flowq pause {row.id}`, then " if row.status in ACTIVE else ""
                remedy = f"To make them again, run {first}`flowq resume {row.id}`."
                yield "FAULT", f"The job {row.id} has lost {len(lost.blobs):,} of its blobs. {remedy}"
        if whole:
            yield "ok", f"No job lacks any that it needs, of {len(rows):,} checked."
