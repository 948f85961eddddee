"""Whether the database and Redis answer, and suit flowq."""

from sqlalchemy import exc

from flowq.bus.connection import Bus
from flowq.protocol.farm import Findings
from flowq.protocol.logs import redacted
from flowq.settings import Settings
from flowq.store import postgresql
from flowq.store.database import REVISIONS, Database, reason


def check_database(settings: Settings) -> Findings:
    database = Database(settings.database, settings.namespace)
    if database.file and not database.file.exists():
        yield "ok", f"{database.name} will be made by the first job."
        return
    try:
        with database.read() as connection:
            revision = database.revision(connection)
        read_only = database.is_read_only()
    except exc.DBAPIError as error:
        yield "FAULT", f"{database.name} cannot be opened: {reason(error)}. Start it, or correct FLOWQ_DATABASE_URL."
    else:
        pending = "" if revision == REVISIONS[-1] else f" The next command brings it to {REVISIONS[-1]}."
        yield "ok", f"{database.name}, schema {revision or 'not yet made'}.{pending}"
        if read_only:
            yield "FAULT", f"It is read-only, as a standby is, so no job can run. {postgresql.READ_ONLY_REMEDY}"
    finally:
        database.close()


def check_redis(settings: Settings) -> Findings:
    if settings.redis_url is None:
        yield "ok", "The embedded farm brings its own Valkey."
        return
    bus = Bus(settings.redis_url, settings.namespace)
    if passing := bus.passing_fault():
        yield "FAULT", passing
        return
    if not (facts := bus.info()):
        yield "ok", f"{redacted(bus.url)}, version {bus.primary.greeting.get('version', 'unknown')}."
        yield "warning", "It denies INFO, so its memory and eviction policy are unknown. That must be noeviction."
        return
    version = facts.get("valkey_version", facts.get("redis_version", "unknown"))
    used, limit = facts.get("used_memory", 0), facts.get("maxmemory", 0)
    yield "ok", f"{redacted(bus.url)}, version {version}, {used / 1e6:,.0f} MB in use."
    if fault := bus.eviction_fault():
        yield "FAULT", fault
    if limit and used > 0.8 * limit:
        yield "warning", f"It has used {used / limit:.0%} of its maxmemory. Work stops while it is full: raise that."
    if not facts.get("aof_enabled"):
        yield "warning", "It has no append-only file, so a restart redoes the work in flight. Set appendonly yes."
