"""The one place where Redis clients are made, and the names of a farm's keys."""

from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from flowq.protocol.errors import FlowqError
from flowq.protocol.logs import redacted

BusError = redis.RedisError
"""Redis is down, full or unreachable. Each caller decides whether to wait or to go on without it."""

TIMEOUT = 3.0
"""Blocking reads must wait for less than this."""


class Bus:
    def __init__(self, url: str, namespace: str) -> None:
        self.url = url.replace("valkey", "redis", 1) if url.startswith("valkey") else url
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
        except (ValueError, TypeError) as error:
            raise FlowqError(
                f"FLOWQ_REDIS_URL is not usable: {redacted(str(error)).rstrip('.')}. Write redis://HOST:6379/0."
            ) from None

    def key(self, name: str) -> str:
        return self.prefix + name

    def check(self) -> None:
        try:
            self.redis.ping()
        except (BusError, TypeError) as error:
            raise FlowqError(
                f"Redis at {redacted(self.url)} does not answer: {redacted(str(error)).rstrip('.')}. "
                "Start it, or correct FLOWQ_REDIS_URL."
            ) from None

    def eviction_fault(self) -> str | None:
        policy = self.redis.info("memory").get("maxmemory_policy", "noeviction")
        if policy == "noeviction":
            return None
        return f"Redis evicts keys (maxmemory-policy is {policy}), so work would be redone. Set it to noeviction."

    def close(self) -> None:
        self.redis.close()
