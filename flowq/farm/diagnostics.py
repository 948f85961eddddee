"""A farm's health, part by part. It migrates nothing, and one part's fault does not hide another's."""

import shutil
from collections.abc import Iterator

from sqlalchemy import exc

from flowq.blobs import FolderBlobs, open_blobs
from flowq.bus.connection import Bus, BusError
from flowq.protocol.errors import FlowqError
from flowq.protocol.farm import FarmView, Finding, Verdict
from flowq.protocol.logs import redacted
from flowq.settings import Settings
from flowq.store.database import REVISIONS, Database, reason

_Findings = Iterator[tuple[Verdict, str]]
_LOW_SPACE = 1e9


def diagnose(settings: Settings, view: FarmView | None) -> list[Finding]:
    embedded = settings.redis_url is None
    parts = {
        "database": _database(settings),
        "redis": _redis(settings),
        "storage": _storage(settings),
        "coordinator": _coordinator(view, embedded),
        "workers": _workers(view),
    }
    findings = []
    for part, checks in parts.items():
        try:
            for verdict, text in checks:
                findings.append(Finding(part=part, verdict=verdict, text=text))
        except (FlowqError, BusError, OSError) as error:
            findings.append(Finding(part=part, verdict="FAULT", text=redacted(str(error))))
    return findings


def _database(settings: Settings) -> _Findings:
    database = Database(settings.database, settings.namespace)
    if database.file and not database.file.exists():
        yield "ok", f"{database.name} will be made by the first job."
        return
    try:
        with database.read() as connection:
            revision = database.revision(connection)
    except exc.DBAPIError as error:
        yield "FAULT", f"{database.name} cannot be opened: {reason(error)}. Start it, or correct FLOWQ_DATABASE_URL."
    else:
        pending = "" if revision == REVISIONS[-1] else f" The next command brings it to {REVISIONS[-1]}."
        yield "ok", f"{database.name}, schema {revision or 'not yet made'}.{pending}"
    finally:
        database.close()


def _redis(settings: Settings) -> _Findings:
    if settings.redis_url is None:
        yield "ok", "The embedded farm brings its own Valkey."
        return
    bus = Bus(settings.redis_url, settings.namespace)
    bus.check()
    facts = bus.redis.info()
    version, used, limit = str(facts.get("redis_version", "0")), facts.get("used_memory", 0), facts.get("maxmemory", 0)
    if int(version.partition(".")[0]) < 7:
        yield "FAULT", f"It is version {version}, and flowq needs Redis 7 or Valkey."
    yield "ok", f"{redacted(bus.url)}, version {facts.get('valkey_version', version)}, {used / 1e6:,.0f} MB in use."
    if fault := bus.eviction_fault():
        yield "FAULT", fault
    if limit and used > 0.8 * limit:
        yield "warning", f"It has used {used / limit:.0%} of its maxmemory. Work stops while it is full: raise that."
    if not facts.get("aof_enabled"):
        yield "warning", "It has no append-only file, so a restart redoes the work in flight. Set appendonly yes."


def _storage(settings: Settings) -> _Findings:
    blobs, probe = open_blobs(settings.storage), b"flowq doctor"
    if isinstance(blobs, FolderBlobs) and settings.storage_url is None and not blobs.root.exists():
        yield "ok", f"{blobs.root} will be made by the first job."
        return
    try:
        with blobs.open(sha256 := blobs.put(probe)) as file:
            whole = file.read() == probe
        blobs.remove(sha256, float("inf"))
    except OSError as error:
        yield "FAULT", f"{settings.storage} cannot be written and read: {error}. Check FLOWQ_STORAGE_URL."
        return
    yield (
        ("ok", f"{settings.storage} can be written and read.")
        if whole
        else ("FAULT", "It gave back other bytes than it got.")
    )
    if isinstance(blobs, FolderBlobs) and (free := shutil.disk_usage(blobs.root).free) < _LOW_SPACE:
        yield "warning", f"Only {free / 1e6:,.0f} MB are free. Make room, or run `flowq prune`."


def _coordinator(view: FarmView | None, embedded: bool) -> _Findings:
    if view:
        yield "ok", f"{view.leader} is leading."
    elif embedded:
        yield "ok", "The embedded farm is not running. It starts with a job."
    else:
        yield "FAULT", "None is leading. Start one with `flowq coordinator`."


def _workers(view: FarmView | None) -> _Findings:
    if view is None:
        return
    working = [slot for slot in view.slots if slot.state != "refused"]
    tags = ", ".join(sorted({tag for slot in working for tag in slot.tags})) or "nothing"
    if working:
        yield "ok", f"{len(working)} slot{'s' * (len(working) > 1)}, tagged: {tags}."
    else:
        yield "warning", "There is no slot, so jobs will wait. Start some with `flowq worker`."
    for slot in view.slots:
        for note in slot.notes:
            yield "FAULT" if slot.state == "refused" else "warning", f"{slot.name}: {note}"
