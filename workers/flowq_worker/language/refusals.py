"""What a server's error means. Servers agree on little beyond the status, so the rest is told by their words."""

import json
import math
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from email.utils import mktime_tz, parsedate_tz
from typing import Any

from flowq.protocol.errors import PermanentError, ServerAway

_MAX_TEXT, _MAX_SEARCHED = 400, 4000
_LONGEST_WAIT = 86_400.0

_QUOTA = re.compile(
    r"insufficient[_ ](quota|balance|credits|funds)|billing_hard_limit|credit balance is too low"
    r"|budget has been exceeded|budget_exceeded|key limit exceeded"
)
_UNSUPPORTED = re.compile(r"not support|unsupported|roles must alternate")
_TOO_LARGE = re.compile(r"context.(length|size|window)|max_model_len|(prompt|input) is too long")


class NotReached(ServerAway):
    """The server is down or turns everyone away, and has not looked at the request."""


class Misconfigured(PermanentError):
    """No request can succeed until somebody corrects this slot's address, key or model, or pays."""


class ServerError(Exception):
    """The server failed at this request, and may not at the next."""


class Refusal(Exception):
    """An error that a server has answered with, as its status or in the middle of a stream."""

    def __init__(self, status: int, text: str, retry_after: float | None = None) -> None:
        """`text` must be free of the key."""
        super().__init__(f"{status}: {text[:_MAX_TEXT].rstrip('.') or 'no reason given'}")
        self.status, self.retry_after, self._words = status, retry_after, text.lower()

    def says(self, pattern: str | re.Pattern[str]) -> bool:
        return re.search(pattern, self._words) is not None

    @property
    def wait_in_words(self) -> str:
        """A sentence with a leading space, or nothing."""
        return f" It has asked for a wait of {math.ceil(self.retry_after):,} s." if self.retry_after else ""

    @property
    def is_spent_quota(self) -> bool:
        """Not by the word "quota", which Gemini also uses for a limit that is over in a minute."""
        return self.status == 402 or self.says(_QUOTA)

    @property
    def is_too_large(self) -> bool:
        """OpenAI and Groq count `max_tokens` towards a rate limit, so that one request can exceed it for ever."""
        if self.status == 429:
            return self.says("request too large")
        return self.status == 413 or (self.status in (400, 422) and self.says(_TOO_LARGE))

    @property
    def is_about_request(self) -> bool:
        """llama.cpp and LiteLLM answer 500 to what they do not support, and OpenRouter 404."""
        if self.status == 404:
            return self.says(r"no endpoints found that (support|can handle)")
        return self.status in (400, 422) or (self.status in (500, 501) and self.says(_UNSUPPORTED))


def error_text(body: bytes | Mapping[str, Any]) -> str:
    """The words of an error, on one line, without the copy of the request that some servers add."""
    error: Any = body
    if isinstance(body, bytes):
        try:
            error = json.loads(body)
        except (ValueError, RecursionError):
            error = re.sub(r"<[^<>]*>", " ", body.decode(errors="replace"))
    return " ".join(_words(error, 6).split()).encode(errors="replace").decode()[:_MAX_SEARCHED]


def _words(error: Any, depth: int) -> str:
    if isinstance(error, list) and depth:
        return " ".join(_words(each, depth - 1) for each in error)
    if not (isinstance(error, Mapping) and depth):
        return str(error)
    said = [_words(error[name], depth - 1) for name in ("error", "detail", "message", "msg") if error.get(name)]
    if isinstance(metadata := error.get("metadata"), Mapping) and (raw := metadata.get("raw")):
        # OpenRouter says only "Provider returned error", and has the provider's own here, often as JSON in a text.
        with suppress(ValueError, TypeError, RecursionError):
            raw = json.loads(raw)
        said.append(f"[{_words(raw, depth - 1)}]")
    about = [_words(error[name], 1) for name in ("param", "loc", "code", "type") if error.get(name)]
    named = ", ".join(dict.fromkeys(word for word in about if not word.isdigit()))
    return " ".join(said) + (f" ({named})" if named else "")


def retry_after(headers: Mapping[str, str]) -> float | None:
    """In seconds. A date counts from the server's own, since this host's clock may be wrong."""
    for name, unit in (("retry-after-ms", 1e-3), ("retry-after", 1.0)):
        with suppress(KeyError, ValueError):
            if math.isfinite(seconds := float(headers[name]) * unit) and seconds >= 0:
                return min(seconds, _LONGEST_WAIT)
    with suppress(ValueError, OverflowError):
        if then := parsedate_tz(headers.get("retry-after")):
            now = parsedate_tz(headers.get("date"))
            return min(max(mktime_tz(then) - (mktime_tz(now) if now else time.time()), 0), _LONGEST_WAIT)
    return None
