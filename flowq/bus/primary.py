"""Connections that only ever talk to the primary, for flowq's own commands and for Celery's.

A failover may leave the old primary up, as a replica, with its clients still connected. It refuses their writes, and
answers their reads with what may be stale. Here that counts as a lost connection, which every caller already survives:
the next one looks the name up again, or asks Sentinel.
"""

import logging
import os
import socket
import threading
import time
from contextlib import suppress
from typing import Any
from weakref import WeakSet

import redis
from redis.backoff import NoBackoff
from redis.exceptions import MasterDownError, ReadOnlyError
from redis.retry import Retry

from flowq.bus.address import Address, host_and_port

log = logging.getLogger(__name__)

IS_REPLICA = "is a read-only replica. Unless a failover is under way, put the primary in FLOWQ_REDIS_URL."

_SENTINEL_SECONDS = 1.5
_RECHECK_SECONDS = 5.0
_SERVED_BY_REPLICAS = frozenset({"GET", "XREAD", "PUBLISH"})
"""What the HTTP server, a follower, a standby or Flower may repeat for ever without being refused a write."""

# The probes keep a NAT from forgetting an idle connection. If it does forget one, the kernel ends that in about 10 s.
_KEEPALIVE = {
    getattr(socket, name): value
    for name, value in {
        "TCP_KEEPIDLE": 5,
        "TCP_KEEPALIVE": 5,  # macOS's name for it
        "TCP_KEEPINTVL": 2,
        "TCP_KEEPCNT": 3,
        "TCP_USER_TIMEOUT": 10_000,
    }.items()
    if hasattr(socket, name)
}


class NotPrimary(redis.ConnectionError):
    def __init__(self, server: str) -> None:
        super().__init__(f"{server} is a read-only replica, not the primary")


class NoPrimaryNamed(redis.ConnectionError):
    """No Sentinel says where the primary is."""


class Primary:
    """What the connections of one `Bus` share."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.greeting: dict[str, str] = {}
        """The last answer to HELLO, which no ACL can deny: the server's version, mode and role."""
        self.replica_was_named = False
        """The user has been told that the address leads to a replica, and it has led to no primary since."""
        self._lock = threading.Lock()
        self._connections: WeakSet[Any] = WeakSet()
        self._sentinels = list(address.sentinels)
        self._located: tuple[str, int] | None = None

    @property
    def connection_class(self) -> Any:
        return _Socket if "path" in self.address.options else _Tls if self.address.uses_tls else _Tcp

    @property
    def connection_options(self) -> dict[str, Any]:
        keepalive = {} if "path" in self.address.options else {"socket_keepalive_options": _KEEPALIVE}
        # HELLO takes the place of the round trip in which redis-py would introduce itself.
        return {"primary": self, "protocol": 2, "driver_info": None, **keepalive}

    def add(self, connection: Any) -> None:
        with self._lock:
            self._connections.add(connection)

    def drop_connections(self) -> None:
        """Also those that only listen, and so would notice nothing. Their users see them close, and connect anew."""
        with self._lock:
            connections = list(self._connections)
        for connection in connections:
            # redis-py does not give out the socket, and its `disconnect` would close it under the thread that reads it.
            if (opened := connection._sock) is not None and connection.pid == os.getpid():
                with suppress(OSError):
                    # Not the TLS socket's own method, after which another thread would write in the clear.
                    socket.socket.shutdown(opened, socket.SHUT_RDWR)

    def locate(self) -> tuple[str, int]:
        """As the first Sentinel that knows it says. redis-py's own discovery puts its clients' options in errors."""
        faults = []
        for sentinel in list(self._sentinels):
            try:
                if located := self._ask(sentinel):
                    earlier, self._located = self._located, located
                    if earlier not in (None, located):
                        self.drop_connections()
                    return located
                fault = f'monitors no primary named "{self.address.service}"'
            except redis.AuthenticationError:
                fault = "refuses the sentinel_password" if "password" in sentinel else "wants a ?sentinel_password="
            except redis.RedisError as error:
                fault = f"does not answer ({str(error).rstrip('.')})"
            faults.append(f"the Sentinel at {host_and_port(sentinel)} {fault}")
            self.ask_last(sentinel)
        raise NoPrimaryNamed("; ".join(faults))

    def ask_last(self, sentinel: dict[str, Any] | None = None) -> None:
        """Ask this one last from now on, or the one that was asked first."""
        with self._lock:
            last = sentinel or self._sentinels[0]
            self._sentinels = sorted(self._sentinels, key=lambda each: each is last)

    def _ask(self, sentinel: dict[str, Any]) -> tuple[str, int] | None:
        kind: Any = redis.SSLConnection if self.address.uses_tls else redis.Connection
        once = Retry(NoBackoff(), 0)
        connection = kind(**sentinel, protocol=2, driver_info=None, socket_timeout=_SENTINEL_SECONDS, retry=once)
        connection.socket_connect_timeout = _SENTINEL_SECONDS
        try:
            connection.send_command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self.address.service)
            answer = connection.read_response()
        finally:
            connection.disconnect()
        return (answer[0].decode(), int(answer[1])) if answer else None


def _is_from_replica(error: redis.ResponseError) -> bool:
    """The texts are those of a blocking read that a demotion ends, and of a transaction that it aborts."""
    text = str(error)
    return isinstance(error, ReadOnlyError | MasterDownError) or text.startswith("UNBLOCKED") or ": READONLY " in text


_Connection: Any = redis.connection.AbstractConnection


class _ToPrimary(_Connection):  # type: ignore[misc]
    """A connection that closes itself, and raises NotPrimary, once it finds that its server is a replica.

    It overrides the `check_health` forms of connecting, which are not documented, since redis-py reconnects through
    those and bypasses `connect` and `on_connect`.
    """

    def __init__(self, primary: Primary, **options: Any) -> None:
        super().__init__(**options)
        self._primary = primary
        self._checked_at: float | None = None
        """When the server last said that it is the primary. None until this connection has heard so."""
        primary.add(self)

    def connect_check_health(self, *arguments: Any, **options: Any) -> None:
        if self.is_connected or not self._primary.address.sentinels:
            super().connect_check_health(*arguments, **options)
            return
        self.host, self.port = self._primary.locate()
        try:
            super().connect_check_health(*arguments, **options)
        except redis.RedisError:
            self._primary.ask_last()  # A Sentinel that is cut off from the others goes on naming the old primary.
            raise

    def on_connect_check_health(self, check_health: bool = True) -> None:
        self._checked_at = None
        super().on_connect_check_health(check_health)
        self._check_role()

    def send_command(self, *arguments: Any, **options: Any) -> None:
        is_due = arguments[0] in _SERVED_BY_REPLICAS and time.monotonic() - (self._checked_at or 0) > _RECHECK_SECONDS
        # A script that is loaded into a replica would be missing on the primary, and redis-py loads it only once.
        if (is_due or arguments[0] == "SCRIPT LOAD") and self.is_connected:
            self._check_role()
        super().send_command(*arguments, **options)

    def read_response(self, *arguments: Any, **options: Any) -> Any:
        try:
            return super().read_response(*arguments, **options)
        except redis.ResponseError as error:
            if _is_from_replica(error):
                raise self._leave() from None
            raise

    def _check_role(self) -> None:
        self.send_command("HELLO", self.protocol, check_health=False)
        try:
            answer = self.read_response()
        except redis.ResponseError:
            answer = []  # A proxy, or a server that is too old. A refused write still gives a replica away.
        pairs = answer.items() if isinstance(answer, dict) else zip(answer[::2], answer[1::2], strict=False)
        greeting = {name.decode(): value.decode() for name, value in pairs if isinstance(value, bytes)}
        self._primary.greeting = greeting
        if greeting.get("role") == "replica":
            raise self._leave()
        self._checked_at, self._primary.replica_was_named = time.monotonic(), False

    def _leave(self) -> NotPrimary:
        was_demoted = self._checked_at is not None
        self.disconnect()
        if was_demoted:
            self._primary.drop_connections()
        elif not self._primary.replica_was_named:
            self._primary.replica_was_named = True
            log.warning("Redis at %s %s", self._primary.address, IS_REPLICA)
        path = self._primary.address.options.get("path")
        return NotPrimary(path or host_and_port({"host": self.host, "port": self.port}))


class _Tcp(_ToPrimary, redis.Connection):
    pass


class _Tls(_ToPrimary, redis.SSLConnection):
    pass


class _Socket(_ToPrimary, redis.UnixDomainSocketConnection):
    pass
