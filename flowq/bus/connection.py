"""The one place where Redis clients are made, and the names of a farm's keys."""

import os
import re
import ssl
from typing import Any
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.retry import Retry

from flowq.protocol.errors import FlowqError
from flowq.protocol.logs import redacted

BusError = redis.RedisError
"""Redis is down, full or unreachable. Each caller decides whether to wait or to go on without it."""

TIMEOUT = 3.0
"""Blocking reads must wait for less than this."""

_FORM = "Write redis://:PASSWORD@HOST:6379/0, or rediss://... for TLS"


def _parsed(url: str) -> dict[str, Any]:
    """No error repeats any of the URL, since a password that is not encoded spills into its other parts."""
    try:
        parts = urlsplit(url)
        spills = "@" in parts.path + parts.query and (parts.scheme != "unix" or bool(parts.netloc))
        options: dict[str, Any] = parse_url(url)  # type: ignore[no-untyped-call]
    except ValueError:
        spills = True
    if spills or "#" in url or re.search(r"\s", url):
        raise FlowqError(
            f"FLOWQ_REDIS_URL is not usable. {_FORM}, and percent-encode the password: %40 for @, %2F for /, %23 for #."
        )
    if parts.scheme != "rediss" and any(name.startswith("ssl_") for name in options):
        raise FlowqError("FLOWQ_REDIS_URL has ssl_ options, but would connect without TLS. Start it with rediss://.")
    for name in ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile"):
        if name in options and not os.access(options[name], os.R_OK):
            raise FlowqError(f"{options[name]}, the {name} of FLOWQ_REDIS_URL, cannot be read. Copy it to this host.")
    return options


class Bus:
    def __init__(self, url: str, namespace: str) -> None:
        self.url = re.sub("^valkey", "redis", url.strip())
        self.options = _parsed(self.url)
        """The URL as redis-py reads it."""
        self.prefix = f"flowq:{namespace}:"
        try:
            # One immediate retry replaces a connection that was cut. Every command here is safe to repeat.
            self.redis: Any = redis.Redis.from_url(
                self.url,
                protocol=2,
                socket_timeout=TIMEOUT,
                socket_connect_timeout=TIMEOUT,
                retry=Retry(NoBackoff(), 1, (redis.ConnectionError,)),
                max_connections=10_000,
            )
        except (ValueError, TypeError):
            raise FlowqError(f"FLOWQ_REDIS_URL has an option that is not usable. {_FORM}.") from None

    @property
    def address(self) -> str:
        """The socket's path, or HOST:PORT."""
        host = self.options.get("host", "localhost")
        return self.options.get("path") or f"{f'[{host}]' if ':' in host else host}:{self.options.get('port', 6379)}"

    @property
    def uses_tls(self) -> bool:
        return self.options.get("connection_class") is redis.SSLConnection

    def key(self, name: str) -> str:
        return self.prefix + name

    def check(self) -> None:
        try:
            self.redis.ping()
            if "username" in self.options:
                # Celery subscribes by pattern, and a slot that may not would only reconnect for ever.
                with self.redis.pubsub() as listener:
                    listener.psubscribe(self.key("check"))
                    listener.get_message(timeout=TIMEOUT)
        except (BusError, TypeError) as error:
            raise FlowqError(f"Redis at {self.address} {self._fault(error)}") from None

    def _fault(self, error: Exception) -> str:
        if isinstance(error, redis.AuthenticationError):
            fault = "refuses the password" if "password" in self.options else "wants a password"
            return f"{fault}. Put it in FLOWQ_REDIS_URL, percent-encoded, as in redis://:PASSWORD@HOST:6379/0."
        if isinstance(error, redis.exceptions.NoPermissionError):
            return f"gives this user too few rights. Give it: ~{self.prefix}* allchannels +@all -@dangerous +info"
        if isinstance(cause := error.__context__, ssl.SSLCertVerificationError):
            return (
                f"has a certificate that is not trusted: {cause.verify_message.rstrip('.')}. In FLOWQ_REDIS_URL, use "
                "the host name that it was issued for, and name its authority with ?ssl_ca_certs=FILE."
            )
        scheme = "" if isinstance(cause, ConnectionRefusedError) else " (rediss:// is with TLS, redis:// without)"
        return f"does not answer: {redacted(str(error)).rstrip('.')}. Start it, or correct FLOWQ_REDIS_URL{scheme}."

    def eviction_fault(self) -> str | None:
        policy = self.redis.info("memory").get("maxmemory_policy", "noeviction")
        if policy == "noeviction":
            return None
        return f"Redis evicts keys (maxmemory-policy is {policy}), so work would be redone. Set it to noeviction."

    def close(self) -> None:
        self.redis.close()
