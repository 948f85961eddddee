"""Opens SQLite or PostgreSQL, brings its schema up to date, and refuses one from a newer flowq untouched."""

import fcntl
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import URL, Connection, create_engine, event, exc, make_url

from flowq.protocol.errors import FlowqError
from flowq.protocol.logs import redacted
from flowq.store import postgresql, schema
from flowq.store.statements import change

T = TypeVar("T")

REVISIONS = ("0001", "0002", "0003", "0004")
_SQLITE_OPTIONS = {"timeout": 20, "cached_statements": 32}
"""A statement for many rows takes some 100 kB, and there is one for each number of rows."""

Unavailable = (exc.OperationalError, exc.InterfaceError, exc.InternalError, exc.TimeoutError)
"""The database is down, busy, full or read-only for now. The same statement may work later."""


def _url(location: str | Path) -> URL:
    if isinstance(location, Path):
        return URL.create("sqlite", database=str(location))
    if location.startswith("postgres") and location.count("@") > 1:
        # The rest of the password would be taken for the host, looked up, and repeated in the error.
        raise FlowqError("FLOWQ_DATABASE_URL has more than one @. In a user's name or a password, write it as %40.")
    try:
        url = postgresql.read_url(location) if location.startswith("postgres") else make_url(location)
    except (exc.ArgumentError, ValueError):
        url = URL.create("unreadable")
    if url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
        return url
    raise FlowqError("FLOWQ_DATABASE_URL is not usable. Write postgresql://USER:PASSWORD@HOST/NAME or sqlite:///PATH.")


def reason(error: BaseException) -> str:
    """Without the statement and its parameters, which hold users' data."""
    return redacted(str(getattr(error, "orig", None) or error).strip().partition("\n")[0].rstrip("."))


def retrying(attempt: Callable[[], T], wait: Callable[[int, Exception], None]) -> T:
    """Repeat while the database is unavailable. `wait` gets the failures so far and the error, and may raise.

    The first connection that is lost, or is on a former primary, does not count: a new one may work at once.
    """
    failures, has_reconnected = 0, False
    while True:
        try:
            return attempt()
        except Unavailable as error:
            if getattr(error, "connection_invalidated", False) and not (has_reconnected or failures):
                has_reconnected = True
                continue
            wait(failures, error)
            failures += 1


def _configure_sqlite(connection: Any, _record: object) -> None:
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA cache_size = -8000")
    connection.execute("PRAGMA wal_autocheckpoint = 4000")
    connection.execute("PRAGMA journal_size_limit = 67108864")


class Database:
    """A pool of connections to one farm's tables. `read` gives one as it is, and `write` one in a transaction."""

    def __init__(self, location: str | Path, namespace: str = "default", lease_seconds: float = 10) -> None:
        """Nothing is contacted until it is used."""
        url, self._lease_seconds = _url(location), lease_seconds
        self.is_sqlite = url.get_backend_name() == "sqlite"
        if self.is_sqlite and isinstance(location, str) and namespace != "default":
            path = Path(url.database or "")
            url = url.set(database=str(path.with_stem(f"{path.stem}-{namespace}")))
        self.file = Path(url.database or "") if self.is_sqlite else None
        self.name = str(self.file or redacted(url.set(drivername="postgresql").render_as_string()))
        self._schema = "flowq" if namespace == "default" else f"flowq_{namespace}"
        self.engine = create_engine(
            url,
            isolation_level="AUTOCOMMIT",
            hide_parameters=True,
            max_overflow=40,
            # The connection that was used last has the pages and statements, so the others need keep none.
            pool_use_lifo=self.is_sqlite,
            connect_args=_SQLITE_OPTIONS if self.is_sqlite else postgresql.connection_options(url),
        )
        if self.is_sqlite:
            event.listen(self.engine, "connect", _configure_sqlite)
        else:
            self._sessions = postgresql.Sessions(self.engine, self.name, self._schema, lease_seconds)

    @property
    def now(self) -> str:
        """SQL for the database's own clock, in seconds, so that hosts' clocks need not agree."""
        return "(julianday('now') - 2440587.5) * 86400" if self.is_sqlite else "extract(epoch from clock_timestamp())"

    def read(self) -> AbstractContextManager[Connection]:
        return self.engine.connect() if self.is_sqlite else self._sessions.read()

    def is_read_only(self) -> bool:
        """Whether the address leads to a standby, or to a primary that was made read-only."""
        with self.read() as connection:
            return not self.is_sqlite and connection.exec_driver_sql("SHOW transaction_read_only").scalar() == "on"

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """One transaction. SQLite's takes the write lock at once, since a later upgrade could not wait for it."""
        with self.engine.connect() as connection:
            try:
                change(connection, "BEGIN IMMEDIATE" if self.is_sqlite else self._sessions.begin(connection))
                yield connection
                change(connection, "COMMIT")
            except BaseException:
                with suppress(exc.SQLAlchemyError):
                    if not connection.invalidated:
                        connection.exec_driver_sql("ROLLBACK")
                raise

    def revision(self, connection: Connection) -> str | None:
        listed = "SELECT 1 FROM sqlite_master WHERE name = 'alembic_version'"
        if not connection.exec_driver_sql(
            listed if self.is_sqlite else "SELECT to_regclass('alembic_version')"
        ).scalar():
            return None
        revision: str | None = connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()
        if revision is not None and revision not in REVISIONS:
            raise FlowqError(
                f"The database {self.name} was written by a newer flowq (schema {revision}; this one knows up to "
                f"{REVISIONS[-1]}). Nothing was changed. Upgrade flowq."
            )
        return revision

    def prepare(self) -> "Database":
        """Make it ready for use, or say why it cannot be."""
        try:
            if self.file:
                self.file.parent.mkdir(parents=True, exist_ok=True)
            with self.read() as connection:
                revision = self.revision(connection)
            if revision != REVISIONS[-1]:
                if revision and self.is_sqlite:
                    self._refuse_under_earlier_leader(revision)
                self._migrate()
        except (exc.DBAPIError, sqlite3.Error, OSError) as error:
            remedy = "Check FLOWQ_HOME and FLOWQ_DATABASE_URL." if self.file else postgresql.remedy(error)
            raise FlowqError(f"The database {self.name} cannot be opened: {reason(error)}. {remedy}") from None
        return self

    def _refuse_under_earlier_leader(self, revision: str) -> None:
        """SQLite refuses an earlier flowq's rows once a table has gained columns, and its jobs would wait for ever.

        A leader that was killed leaves its lease behind too, so only a renewal shows that one is alive.
        """
        deadline, seen = time.monotonic() + self._lease_seconds, set()
        while time.monotonic() < deadline:
            with self.read() as connection:
                commits = connection.exec_driver_sql(f"SELECT commits FROM leader WHERE expires > {self.now}").scalar()
                if commits is None or self.revision(connection) != revision:
                    return
            seen.add(commits)
            if len(seen) > 1:
                raise FlowqError(
                    f"An earlier flowq is still running a farm on {self.name}, and upgrading the database would stall "
                    "its jobs. Nothing was changed. Let its jobs finish, or stop its `flowq up`, coordinator or "
                    "command, and try again."
                )
            time.sleep(0.05)

    @contextmanager
    def _migration_lock(self) -> Iterator[Connection]:
        if self.file is None:
            with self.write() as connection:
                connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
                connection.exec_driver_sql("SELECT pg_advisory_xact_lock(hashtext('flowq migration'))")
                if not connection.exec_driver_sql(f"SELECT to_regnamespace('{self._schema}')").scalar():
                    connection.exec_driver_sql(f'CREATE SCHEMA "{self._schema}"')
                yield connection
            return
        # Changing the journal mode does not wait for SQLite's own locks.
        with self.file.with_name(f"{self.file.name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            with self.read() as connection:
                connection.exec_driver_sql("PRAGMA journal_mode = WAL")
            with self.write() as connection:
                yield connection

    def _migrate(self) -> None:
        with self._migration_lock() as connection:
            if (revision := self.revision(connection)) != REVISIONS[-1]:
                (schema.migrate if revision else schema.create)(connection, REVISIONS[-1])

    def close(self) -> None:
        self.engine.dispose()
