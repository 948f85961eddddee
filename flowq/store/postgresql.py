"""Connections to PostgreSQL that survive a failover, and work through a pooler.

After a failover the old primary may stay up, read-only, with its clients still connected. Such a connection is
closed, and its error is one that callers retry. The next one looks the name up again.

A pooler in transaction mode gives each transaction another session, which other namespaces and programs use too. So
there nothing is prepared and nothing is set beyond a transaction, and reads are transactions as well.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

from sqlalchemy import URL, Connection, Engine, event, exc, make_url
from sqlalchemy.engine import ExceptionContext

from flowq.protocol.errors import FlowqError

OLDEST = 10
"""The driver's limit. It is also the first to show which sessions wait for their client."""

READ_ONLY_REMEDY = "Unless a failover is under way, put the primary in FLOWQ_DATABASE_URL."

_READ_ONLY_STATE = "25006"
_REPORTED = (b"in_hot_standby", b"default_transaction_read_only")
"""From version 14 the server says when one changes, along with its next answer."""

_SEVERAL_HOSTS = re.compile(r"([^/]*//(?:[^@]*@)?)([^/?@]*,[^/?@]*)([^@]*)")
_TIMEOUTS = {"connect_timeout": 5, "tcp_user_timeout": 10_000, "keepalives_idle": 5, "keepalives_interval": 2}


class ReadOnly(Exception):
    def __init__(self) -> None:
        super().__init__("it is read-only, as a standby or a former primary is")


def read_url(location: str) -> URL:
    """With libpq's HOST:PORT,HOST:PORT, which SQLAlchemy takes only as options."""
    if not (parts := _SEVERAL_HOSTS.fullmatch(location)):
        return make_url(location)
    servers = [urlsplit(f"//{server}") for server in parts[2].split(",")]
    if not all(hosts := [server.hostname or "" for server in servers]):
        raise ValueError("A host is missing.")
    ports = [str(server.port or 5432) for server in servers]
    return make_url(parts[1] + parts[3]).update_query_dict({"host": ",".join(hosts), "port": ",".join(ports)})


def connection_options(url: URL) -> dict[str, Any]:
    """Those that the URL does not set itself. Of several hosts, the one that takes writes is wanted."""
    has_several = "," in ",".join(url.normalized_query.get("host", ()))
    options = _TIMEOUTS | ({"target_session_attrs": "read-write"} if has_several else {})
    return {name: value for name, value in options.items() if name not in url.query}


def remedy(error: BaseException) -> str:
    is_read_only = isinstance(getattr(error, "orig", None), ReadOnly)
    return READ_ONLY_REMEDY if is_read_only else "Start it, or correct FLOWQ_DATABASE_URL."


def _read_only_error() -> exc.OperationalError:
    return exc.OperationalError(None, None, ReadOnly(), connection_invalidated=True)


class Sessions:
    """Sets up an engine's connections for one schema, and keeps them on the primary."""

    def __init__(self, engine: Engine, name: str, schema: str, lease_seconds: float) -> None:
        self._engine, self._name = engine, name
        # A job's rows are newer than the planner's statistics, so it expects few. For one page it would then collect
        # all of the job's rows in a bitmap and sort them, where an index has them in order.
        reading = [f'search_path = "{schema}"', "enable_bitmapscan = off"]
        # A leader that is frozen inside a transaction must lose its locks before it loses its lease.
        writing = [*reading, f"idle_in_transaction_session_timeout = {int(lease_seconds * 500)}"]
        self._for_session = "; ".join(f"SET {setting}" for setting in writing)
        self._begin_read, self._begin_write = (
            "; SET LOCAL ".join(["BEGIN", *settings]) for settings in (reading, writing)
        )
        self._knew_primary = False
        """Until then a standby may be read, since a command that only looks may have been sent to one on purpose."""
        event.listen(engine, "connect", self._configure, insert=True)
        event.listen(engine, "handle_error", self._on_error)

    def _configure(self, driver: Any, record: Any) -> None:
        driver.autocommit = True
        asked = "SELECT pg_backend_pid(), current_setting('server_version_num')::int / 10000"
        pid, version = driver.execute(asked).fetchone()
        if version < OLDEST:
            driver.close()
            raise FlowqError(
                f"The database {self._name} is PostgreSQL {version}, and flowq needs {OLDEST} or later. Upgrade it."
            )
        # A pooler makes up the process id that it greets a client with. An older server takes the same path, on which
        # each read asks whether it is read-only.
        is_own = pid == driver.info.backend_pid and driver.pgconn.parameter_status(_REPORTED[0]) is not None
        record.info["has_own_session"] = is_own
        if is_own:
            driver.execute(self._for_session)
        else:
            driver.prepare_threshold = None

    def begin(self, connection: Connection) -> str:
        """What begins a transaction that writes, in one round trip."""
        return "BEGIN" if connection.info["has_own_session"] else self._begin_write

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """What a former primary has answered may be stale, be it a row or the lack of one. So that raises instead."""
        with self._engine.connect() as connection:
            driver: Any = connection.connection.driver_connection
            if connection.info["has_own_session"]:
                try:
                    yield connection
                finally:
                    if not connection.invalidated:
                        self._leave_if_read_only(connection, b"on" in map(driver.pgconn.parameter_status, _REPORTED))
                return
            asked = f"SHOW transaction_read_only; {self._begin_read}"
            is_read_only = connection.exec_driver_sql(asked).scalar() == "on"
            try:
                yield connection
            finally:
                if not connection.invalidated:
                    connection.exec_driver_sql("COMMIT")
                    self._leave_if_read_only(connection, is_read_only)

    def _leave_if_read_only(self, connection: Connection, is_read_only: bool) -> None:
        if not is_read_only:
            self._knew_primary = True
            return
        connection.invalidate()
        if self._knew_primary:
            raise _read_only_error()

    def _on_error(self, context: ExceptionContext) -> BaseException | None:
        if getattr(context.original_exception, "sqlstate", None) != _READ_ONLY_STATE:
            return None
        context.is_disconnect = True
        return _read_only_error()
