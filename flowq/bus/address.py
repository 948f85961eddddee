"""Reads FLOWQ_REDIS_URL. No error repeats any of it, since a password that is not encoded spills into other parts."""

import os
import re
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote, urlsplit

from redis.connection import parse_url

from flowq.protocol.errors import FlowqError

FORM = "Write redis://:PASSWORD@HOST:6379/0, or rediss://... for TLS"
SENTINEL_FORM = "redis+sentinel://:PASSWORD@HOST:26379,HOST:26379/NAME/0"

_SENTINEL = re.compile(r"(rediss?)\+sentinel://([^/?]*@)?([^/?@]+)/([^/?@]+)(/\d*)?(\?.*)?")
_SENTINEL_LOGIN = ("sentinel_username", "sentinel_password")


@dataclass(frozen=True)
class Address:
    """Where a farm's Redis is: at a host and port, at a socket, or wherever its Sentinels say."""

    options: dict[str, Any] = field(repr=False)
    """For redis-py's connections."""
    uses_tls: bool
    service: str = ""
    """The name by which Sentinel knows the primary."""
    sentinels: list[dict[str, Any]] = field(default_factory=list, repr=False)
    """The options for each."""

    def __str__(self) -> str:
        if self.sentinels:
            return f"{','.join(map(host_and_port, self.sentinels))}/{self.service}"
        return self.options.get("path") or host_and_port(self.options)


def host_and_port(options: dict[str, Any]) -> str:
    host = options.get("host", "localhost")
    return f"{f'[{host}]' if ':' in host else host}:{options.get('port', 6379)}"


def read_address(url: str) -> Address:
    if "sentinel" in url.partition(":")[0]:
        return _by_sentinel(url)
    options = _options(url)
    if options.keys() & _SENTINEL_LOGIN:
        raise FlowqError(f"FLOWQ_REDIS_URL has sentinel_ options, but names no Sentinel. Write {SENTINEL_FORM}.")
    return Address(options, url.startswith("rediss:"))


def _by_sentinel(url: str) -> Address:
    if not (parts := _SENTINEL.fullmatch(url)) or "" in parts[3].split(",") or re.search(r"[#\s]", url):
        raise FlowqError(
            f"FLOWQ_REDIS_URL is not usable. For Sentinel write {SENTINEL_FORM}, where NAME is the primary's, and "
            "percent-encode the password."
        )
    scheme, login, hosts, service, database, query = parts.groups("")
    each = [{"port": 26379} | _options(f"{scheme}://{login}{host}{database}{query}") for host in hosts.split(",")]
    options = {name: value for name, value in each[0].items() if name not in ("host", "port", *_SENTINEL_LOGIN)}
    shared = {name: value for name, value in options.items() if name.startswith("ssl_")}
    shared |= {name.removeprefix("sentinel_"): each[0][name] for name in _SENTINEL_LOGIN if name in each[0]}
    sentinels = [{"host": one.get("host", "localhost"), "port": one["port"], **shared} for one in each]
    return Address(options, scheme == "rediss", unquote(service), sentinels)


def _options(url: str) -> dict[str, Any]:
    try:
        parts = urlsplit(url)
        spills = "@" in parts.path + parts.query and (parts.scheme != "unix" or bool(parts.netloc))
        options: dict[str, Any] = parse_url(url)  # type: ignore[no-untyped-call]
    except ValueError:
        spills = True
    if spills or "#" in url or re.search(r"\s", url):
        raise FlowqError(
            f"FLOWQ_REDIS_URL is not usable. {FORM}, and percent-encode the password: %40 for @, %2F for /, %23 for #."
        )
    if parts.scheme != "rediss" and any(name.startswith("ssl_") for name in options):
        raise FlowqError("FLOWQ_REDIS_URL has ssl_ options, but would connect without TLS. Start it with rediss://.")
    for name in ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile"):
        if name in options and not os.access(options[name], os.R_OK):
            raise FlowqError(f"{options[name]}, the {name} of FLOWQ_REDIS_URL, cannot be read. Copy it to this host.")
    options.pop("connection_class", None)
    return options
