"""Where a server is, and the key for it, which must appear in nothing that flowq records."""

import ipaddress
import re
import ssl
from functools import cached_property
from typing import Any
from urllib.parse import urlsplit

import httpx

_HIDDEN = "***"
_REVEALING = 8
"""So many of a key's characters in a row give it away. A shorter key is a placeholder, as Ollama's users give."""
_WORD = re.compile(r"[\w*.%+/=\\~-]+")
_MASKED = re.compile(r"[^*]\*{4,}[^*]")


class Address:
    """A server's URL and key. It makes the HTTP client's options, and removes the key from the server's texts."""

    def __init__(self, url: str, key: str) -> None:
        self.url, self._key = url.rstrip("/"), key
        self._parts = {key[start : start + _REVEALING] for start in range(len(key) - _REVEALING + 1)}

    def __str__(self) -> str:
        return f"The language-model server at {self.url}"

    @property
    def has_key(self) -> bool:
        return bool(self._key)

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        """Shared, since each has its own copy of all root certificates. Plain HTTP needs none."""
        is_secure = urlsplit(self.url).scheme == "https"
        return httpx.create_ssl_context() if is_secure else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)

    @property
    def client_options(self) -> dict[str, Any]:
        """For httpx. It follows no redirect, so the key goes to no other host. A proxy serves all but this machine."""
        headers = {"Authorization": f"Bearer {self._key}"} if self._key else {}
        return {"base_url": self.url, "headers": headers, "verify": self._tls, "trust_env": not self._is_local}

    @property
    def _is_local(self) -> bool:
        host = urlsplit(self.url).hostname or ""
        try:
            return ipaddress.ip_address(host).is_loopback
        except ValueError:
            return host == "localhost"

    def scrubbed(self, error: str) -> str:
        """Servers quote a key in their errors: whole, escaped, cut short, or with stars in its middle."""
        if not self._parts:
            return re.sub(rf"(?<!\w){re.escape(self._key)}(?!\w)", _HIDDEN, error) if self._key else error
        return _WORD.sub(lambda word: _HIDDEN if self._reveals_key(word[0]) else word[0], self.without_key(error))

    def _reveals_key(self, word: str) -> bool:
        runs = (word[start : start + _REVEALING] for start in range(len(word)))
        return bool(_MASKED.search(word)) or not self._parts.isdisjoint(runs)

    def without_key(self, answer: str) -> str:
        """For a model's own words, in which a likeness to a placeholder key is chance."""
        return answer.replace(self._key, _HIDDEN) if len(self._key) > _REVEALING else answer
