"""The addresses that are told when a job stops, and the signature of Standard Webhooks.

An address may hold a secret anywhere but in its host, so only `shown` may go in a message.
"""

import base64
import binascii
import hmac
import re
from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import unquote

SECRET_PREFIX = "whsec_"

_SHORTEST_KEY = 24
# Narrower than a URL may be, so that no two parsers can find different hosts in one.
_URL = re.compile(
    r"(?P<scheme>https?)://(?:[\w.~%!$&'()*+,;=:-]*@)?(?P<host>[a-z0-9_.-]{1,253}|\[[0-9a-f:.]{2,45}\])"
    r"(?::(?P<port>[0-9]{1,5}))?(?P<path>/[^?#\\]*)?(?P<query>\?[^#\\]*)?",
    re.ASCII | re.IGNORECASE,
)


class Address(NamedTuple):
    scheme: str
    host: str
    port: int
    path: str
    query: str


def read_address(url: str) -> Address:
    """Raises ValueError."""
    found = _URL.fullmatch(url) if re.fullmatch(r"[!-~]{1,2000}", url) else None
    if found is None or not 0 < int(found["port"] or 1) < 2**16:
        raise ValueError(
            "give an http:// or https:// address, as in https://example.org/hooks/flowq, with any space or other "
            "special character percent-encoded"
        )
    scheme = found["scheme"].lower()
    port = int(found["port"] or (443 if scheme == "https" else 80))
    return Address(scheme, found["host"].lower(), port, found["path"] or "/", found["query"] or "")


def shown(url: str) -> str:
    address = read_address(url)
    port = "" if address.port == (443 if address.scheme == "https" else 80) else f":{address.port}"
    return f"{address.scheme}://{address.host}{port}"


def is_listed(url: str, listed: Iterable[str]) -> bool:
    """An entry covers its own path and those below it. One with a query covers only that very address."""
    wanted = read_address(url)
    for entry in map(read_address, listed):
        is_below = wanted.path.startswith(entry.path.rstrip("/") + "/") and not entry.query
        goes_back = ".." in unquote(unquote(wanted.path[len(entry.path) :]))
        is_same = wanted.path == entry.path and entry.query in ("", wanted.query)
        if wanted[:3] == entry[:3] and (is_same or (is_below and not goes_back)):
            return True
    return False


def key_of(secret: str) -> bytes:
    """Raises ValueError."""
    text = secret.strip().removeprefix(SECRET_PREFIX).rstrip("=")
    try:
        key = base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
    except (binascii.Error, ValueError):
        key = b""
    if len(key) < _SHORTEST_KEY:
        raise ValueError(f"write {SECRET_PREFIX} and then random base64, as from `openssl rand -base64 32`")
    return key


def signed_headers(key: bytes, id: str, timestamp: int, body: bytes) -> dict[str, str]:
    signature = base64.b64encode(hmac.digest(key, f"{id}.{timestamp}.".encode() + body, "sha256")).decode()
    return {"webhook-id": id, "webhook-timestamp": str(timestamp), "webhook-signature": f"v1,{signature}"}
