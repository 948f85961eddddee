"""What flowq needs of a Redis, and what to tell the user when one lacks it."""

import ssl
from collections.abc import Mapping
from typing import Any

import redis
from redis.exceptions import NoPermissionError

from flowq.bus.address import SENTINEL_FORM, Address
from flowq.bus.primary import NoPrimaryNamed
from flowq.protocol.logs import redacted

_OLDEST = 7
"""Scripts with flags came with it."""

_CLUSTER = (
    "is in cluster mode, which flowq cannot use. Give it a single primary, with replicas or Sentinel if you like."
)

COMMANDS = (
    # flowq's own, with those in its scripts.
    *("GET {}", "SET {} 1", "DEL {}", "EXISTS {}", "EXPIRE {} 1", "SCAN 0", "EVALSHA 0 1 {}", "SCRIPT LOAD 0"),
    *("HGET {} 1", "HSET {} 1 1", "HSETNX {} 1 1", "HDEL {} 1", "HEXISTS {} 1", "HGETALL {}", "HKEYS {}"),
    *("HINCRBY {} 1 1", "XADD {} * 1 1", "XREAD STREAMS {} 0", "XREVRANGE {} + -", "XTRIM {} MINID 0"),
    *("XRANGE {} - +", "RENAME {0} {0}", "RPUSH {} 1", "LPOP {}", "BLPOP {} 1"),
    # Celery's.
    *("LPUSH {} 1", "BRPOP {} 1", "LLEN {}", "PEXPIRE {} 1", "SADD {} 1", "SREM {} 1", "SMEMBERS {}", "TIME"),
    *("ZADD {} 1 1", "ZREM {} 1", "ZRANGE {} 0 0", "ZRANGEBYSCORE {} 0 0"),
    *("PUBLISH {} 1", "PSUBSCRIBE {}", "PUNSUBSCRIBE {}"),
)
"""Beside PING, MULTI and EXEC. {} stands for a key or a channel."""


def unsuitable(facts: Mapping[str, str]) -> str | None:
    """`facts` are named as in the answer to HELLO. What the server does not say is not held against it."""
    if facts.get("mode") == "cluster":
        return _CLUSTER
    if facts.get("mode") == "sentinel":
        return f"is a Sentinel. In FLOWQ_REDIS_URL, write {SENTINEL_FORM}, where NAME is the primary's."
    major = facts.get("version", "").partition(".")[0]
    if major.isdigit() and int(major) < _OLDEST:
        return f"is version {facts['version']}, and flowq needs Redis {_OLDEST} or later, or Valkey. Upgrade it."
    return None


def denied_commands(pool: redis.ConnectionPool, prefix: str) -> list[str]:
    """None of them runs: Redis checks a command as it is queued, and this transaction is never executed."""
    connection: Any = pool.get_connection()

    def denied(*commands: str) -> list[str]:
        lines = [command.format(f"{prefix}check").split() for command in commands]
        connection.send_packed_command(connection.pack_commands(lines))
        return [line[0] for line in lines if _is_denied(connection)]

    try:
        return denied("MULTI", "EXEC", "MULTI")[:1] or denied(*COMMANDS)
    finally:
        connection.disconnect()
        pool.release(connection)


def _is_denied(connection: Any) -> bool:
    """Other refusals, as of a full server, are only for now. An unknown command has been renamed or removed."""
    try:
        connection.read_response()
    except redis.ResponseError as error:
        return isinstance(error, NoPermissionError) or "NOPERM" in str(error) or str(error).startswith("unknown")
    return False


def too_few_rights(denied: list[str], prefix: str) -> str:
    named = ", ".join(denied[:5]) + (f" and {len(denied) - 5} more" if len(denied) > 5 else "")
    return f"gives this user too few rights: it denies {named}. Give it: ~{prefix}* allchannels +@all -@dangerous +info"


def is_absence(error: Exception) -> bool:
    """Nothing has answered. Whatever refuses a password or fails at TLS will do so tomorrow too."""
    has_answered = isinstance(error, redis.AuthenticationError) or isinstance(error.__context__, ssl.SSLError)
    return isinstance(error, NoPrimaryNamed | redis.ConnectionError | redis.TimeoutError) and not has_answered


def explain(error: Exception, address: Address, prefix: str) -> str:
    """Why the first command failed, and the next step."""
    if isinstance(error, NoPrimaryNamed):
        return f"cannot be found: {error}. Check the Sentinels, and FLOWQ_REDIS_URL."
    if isinstance(error, redis.AuthenticationError):
        fault = "refuses the password" if "password" in address.options else "wants a password"
        return f"{fault}. Put it in FLOWQ_REDIS_URL, percent-encoded, as in redis://:PASSWORD@HOST:6379/0."
    if isinstance(error, NoPermissionError):
        return too_few_rights(["SELECT" if "select" in str(error).lower() else "PING"], prefix)
    if "cluster mode" in str(error):
        return _CLUSTER
    if "DB index" in str(error):
        return (
            f"has no database {address.options.get('db')}. End FLOWQ_REDIS_URL with /0, "
            "unless it is in cluster mode, which flowq cannot use."
        )
    if isinstance(cause := error.__context__, ssl.SSLCertVerificationError):
        return (
            f"has a certificate that is not trusted: {cause.verify_message.rstrip('.')}. In FLOWQ_REDIS_URL, use "
            "the host name that it was issued for, and name its authority with ?ssl_ca_certs=FILE."
        )
    scheme = "" if isinstance(cause, ConnectionRefusedError) else " (rediss:// is with TLS, redis:// without)"
    return f"does not answer: {redacted(str(error)).rstrip('.')}. Start it, or correct FLOWQ_REDIS_URL{scheme}."
