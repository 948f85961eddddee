"""The one place where Redis clients are made, and the names of a farm's keys."""

import logging
import math
import re
import time
from contextlib import closing
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from flowq.bus import requirements
from flowq.bus.address import FORM, read_address
from flowq.bus.primary import IS_REPLICA, NotPrimary, Primary
from flowq.protocol.errors import FlowqError
from flowq.protocol.logs import redacted

log = logging.getLogger(__name__)

BusError = redis.RedisError
"""Redis is down, full, unreachable or a replica. Each caller decides whether to wait or to go on without it."""

TIMEOUT = 3.0
"""Blocking reads must wait for less than this."""

_REMINDER_SECONDS = 60


class NoAnswer(FlowqError):
    """Redis is down or cannot be reached, which may pass."""


class NoAnswerInTime(NoAnswer):
    """It has not refused the connection either. Its host may only be busy."""


class Bus:
    """A pool of connections to a farm's Redis. Nothing is contacted until it is used."""

    def __init__(self, url: str, namespace: str) -> None:
        self.url = re.sub("^valkey", "redis", url.strip())
        self.address = read_address(self.url)
        self.primary = Primary(self.address)
        self.prefix = f"flowq:{namespace}:"
        defaults = {
            "socket_timeout": TIMEOUT,
            "socket_connect_timeout": TIMEOUT,
            # One immediate retry replaces a connection that was cut. Every command here is safe to repeat.
            "retry": Retry(NoBackoff(), 1, (redis.ConnectionError,)),
            "max_connections": 10_000,
        }
        options: dict[str, Any] = defaults | self.primary.connection_options | self.address.options
        try:
            self.redis: Any = redis.Redis.from_pool(redis.ConnectionPool(self.primary.connection_class, **options))
        except (ValueError, TypeError):
            raise FlowqError(f"FLOWQ_REDIS_URL has an option that is not usable. {FORM}.") from None

    def key(self, name: str) -> str:
        return self.prefix + name

    def check(self) -> None:
        """Refuse a server that cannot work. One that may be in the middle of a failover is only warned of."""
        if fault := self.passing_fault():
            log.warning("%s", fault)

    def passing_fault(self) -> str | None:
        """Why Redis cannot be used for now. Raises FlowqError if waiting would not help."""
        passing = fault = None
        kind = FlowqError
        self.primary.replica_was_named = True  # By the caller, if it is one.
        try:
            self.redis.ping()
            facts = self.primary.greeting or {"version": str(self.info("server").get("redis_version", ""))}
            fault = requirements.unsuitable(facts)
            if not fault and (denied := requirements.denied_commands(self.redis.connection_pool, self.prefix)):
                fault = requirements.too_few_rights(denied, self.prefix)
        except NotPrimary:
            passing, fault = IS_REPLICA, requirements.unsuitable(self.primary.greeting)
        except redis.BusyLoadingError:
            passing = "is still loading its data. Work waits for it."
        except (BusError, TypeError) as error:
            fault = requirements.explain(error, self.address, self.prefix)
            if requirements.is_absence(error):
                kind = NoAnswerInTime if isinstance(error, redis.TimeoutError) else NoAnswer
        if fault:
            raise kind(f"Redis at {self.address} {fault}")
        return passing and f"Redis at {self.address} {passing}"

    def info(self, *sections: str) -> dict[str, Any]:
        """Empty where INFO is denied, since flowq works without it."""
        try:
            return dict(self.redis.info(*sections))
        except redis.ResponseError:
            return {}

    def eviction_fault(self) -> str | None:
        try:
            policy = self.info("memory").get("maxmemory_policy", "noeviction")
        except BusError:
            return None
        if policy == "noeviction":
            return None
        return f"Redis evicts keys (maxmemory-policy is {policy}), so work would be redone. Set it to noeviction."

    def close(self) -> None:
        self.redis.close()


def wait_for_redis(
    url: str, namespace: str, passing: type[NoAnswer] = NoAnswerInTime, seconds: float = math.inf
) -> bool:
    """`Bus.check` for a service that is starting, repeated while it raises `passing`. False if the time runs out."""
    said_at, deadline = -math.inf, time.monotonic() + seconds
    while time.monotonic() < deadline:
        try:
            with closing(Bus(url, namespace)) as bus:
                bus.check()
                return True
        except passing as error:
            if time.monotonic() - said_at > _REMINDER_SECONDS:
                said_at = time.monotonic()
                log.warning("%s Waiting for it.", error)
        time.sleep(0.5)
    return False


def failure_text(error: BaseException) -> str:
    """Without the command that a pipeline's error quotes, which holds users' data and differs each time."""
    return redacted(str(error).rpartition(" of pipeline caused error: ")[2]).rstrip(".")
