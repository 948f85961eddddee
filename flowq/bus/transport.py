"""kombu's Redis transport, on a bus's own kind of connection.

So Celery reaches the same server in the same way: through Sentinel, with its certificate verified, which kombu would
not do, and only while it is the primary. Its settings, which Flower shows, hold no password.
"""

from contextlib import suppress
from typing import Any

from kombu.transport import redis

from flowq.bus.connection import Bus, BusError
from flowq.bus.primary import Primary

_FROM_URL = ("host", "port", "path", "db", "username", "password", "ssl_")
_FROM_KOMBU = (
    "connection_class",
    "max_connections",
    "socket_timeout",
    "socket_connect_timeout",
    "health_check_interval",
)

_primaries: list[Primary] = []
"""Celery copies its settings and sends them to the slot's child, so they can name one only by its place here."""


def options_for(bus: Bus) -> dict[str, Any]:
    """The transport options that lead to this bus's server."""
    if bus.primary not in _primaries:
        _primaries.append(bus.primary)
    return {"primary": _primaries.index(bus.primary)}


_Channel: Any = redis.Channel


class Channel(_Channel):  # type: ignore[misc]
    """Overrides two private methods, for which kombu has no setting and no public hook."""

    def _connparams(self, asynchronous: bool = False) -> dict[str, Any]:
        """kombu's transport options are a fixed list, so they cannot pass a connection class or its arguments."""
        primary = _primaries[self.connection.client.transport_options["primary"]]
        self.connection_class = primary.connection_class
        own = super()._connparams(asynchronous)
        given = {name: value for name, value in primary.address.options.items() if name.startswith(_FROM_URL)}
        return {"db": 0, **{name: own[name] for name in _FROM_KOMBU}, **primary.connection_options, **given}

    def _restore(self, message: Any, leftmost: bool = False) -> None:
        """kombu would dump a task that it cannot put back, prompts and all. The coordinator sends it again."""
        with suppress(BusError):
            super()._restore(message, leftmost)


class Transport(redis.Transport):
    Channel = Channel
