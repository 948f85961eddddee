"""The HTTP connection to a served farm. A farm that has answered once is waited for when it goes away."""

import logging
import re
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import httpx

from flowq.protocol.errors import (
    HTTP_STATUSES,
    INTERNAL,
    FarmUnavailable,
    FlowqError,
    NotFound,
    RateLimited,
    Unauthorized,
    error_of,
)
from flowq.protocol.jobs import is_job_id
from flowq.protocol.logs import redacted
from flowq.protocol.values import MSGPACK, pack, unpack

log = logging.getLogger("flowq.client")

T = TypeVar("T")

CLIENT_HEADER = "X-Flowq-Client"
"""A random id. A client that has been let in with it is not held up by others' wrong tokens from its address."""
RETRY_SECONDS = 300.0
SLOW_TIMEOUT = httpx.Timeout(1800, connect=10)
"""For requests that go through a whole folder or store."""

_TIMEOUT = httpx.Timeout(60, connect=10)
_MAX_DELAY = 2.0
_TRANSIENT_STATUSES = (429, 502, 503, 504)
_CODES = {status: kind.code for kind, status in HTTP_STATUSES.items()} | {500: INTERNAL}
"""For a server of flowq 0.1.0, which sends none."""


class TransientError(Exception):
    """The server, or its database or blob store, is unavailable for now. The request may be sent again."""


RETRYABLE = (httpx.TransportError, TransientError)

call_cancelled: ContextVar[threading.Event | None] = ContextVar("call_cancelled", default=None)
"""For a call that a thread makes on behalf of an asyncio task. Once it is set, that call sends no further request."""


class CallCancelled(BaseException):
    """Ends the thread of a cancelled call, as KeyboardInterrupt would end a blocking one."""


def job_path(job_id: str, suffix: str = "") -> str:
    if not is_job_id(job_id):
        raise NotFound(f'There is no job "{job_id:.100}". `flowq jobs` lists them.')
    return f"/api/jobs/{job_id}{suffix}"


class Backoff:
    """The delays between retries during one outage, and the decision to give up."""

    def __init__(self, session: "HttpSession", retry_seconds: float) -> None:
        self._session, self._retry_seconds = session, retry_seconds
        self._began: float | None = None
        self._warned = False

    def next_delay(self, error: Exception) -> float:
        """How long to wait before the next try. Raises when there should be none."""
        now, session = time.monotonic(), self._session
        self._began = self._began or now
        cause = redacted(str(error) or type(error).__name__).rstrip(".")
        if not session.reached:
            raise FarmUnavailable(
                f"The farm at {session.display_url} does not answer: {cause}. Start it, or correct FLOWQ_URL."
            )
        if session.closed.is_set() or now - self._began >= self._retry_seconds:
            raise FarmUnavailable(
                f"The farm at {session.display_url} does not answer: {cause}. Its jobs are kept: try again."
            )
        if now - self._began > _MAX_DELAY and not self._warned and self._retry_seconds == float("inf"):
            self._warned = True
            log.warning("The farm at %s does not answer (%s). Waiting for it.", session.display_url, cause)
        return min(0.1 + (now - self._began) / 2, _MAX_DELAY)

    def reset(self) -> None:
        if self._warned:
            log.warning("The farm answers again.")
        self._began, self._warned = None, False


class HttpSession:
    """Sends authenticated msgpack requests to a served farm, and turns its error responses into FlowqError.

    Transient failures are retried only once the farm has answered, so that a wrong URL fails at once. Threads may share
    one session.
    """

    def __init__(self, url: str, token: str | None) -> None:
        self.display_url, token = redacted(url).rstrip("/"), (token or "").strip()
        try:
            parsed = httpx.URL(url)
        except (httpx.InvalidURL, ValueError):
            parsed = httpx.URL()
        if parsed.scheme not in ("http", "https") or not parsed.host or parsed.userinfo or parsed.query:
            raise FlowqError(
                f"FLOWQ_URL is {self.display_url!r:.200}. Give the farm's address, as in http://127.0.0.1:7777."
            )
        if not re.fullmatch(r"[!-~]+", token):
            raise FlowqError(
                f"FLOWQ_TOKEN is {'not a token' if token else 'not set'}. Set it to the server's own FLOWQ_TOKEN, "
                "or to what the file `token` in the server's home folder holds."
            )
        headers = {"Authorization": f"Bearer {token}", "Accept": MSGPACK, CLIENT_HEADER: secrets.token_hex(16)}
        # A proxy that is meant for the internet cannot reach this machine, and should not see the token.
        local = parsed.host in ("localhost", "::1") or parsed.host.startswith("127.")
        direct = {"mounts": {f"all://{parsed.netloc.decode()}": None}} if local else {}
        self.client_options: dict[str, Any] = {"base_url": parsed, "headers": headers, "timeout": _TIMEOUT, **direct}
        self.reached = False
        self.closed = threading.Event()
        self._http: httpx.Client | None = None
        self._lock = threading.Lock()

    @property
    def http(self) -> httpx.Client:
        """Made again after `close`, since a result's images load when they are read."""
        with self._lock:
            self._http = self._http or httpx.Client(**self.client_options, limits=httpx.Limits(max_connections=None))
            return self._http

    def check(self, response: httpx.Response) -> None:
        """Raise what the answer says, if it is an error. Its body must then have been read."""
        status = response.status_code
        if response.is_success:
            self.reached = True
            return
        try:
            answer = response.json()
            problems = list(map(str, answer["problems"]))
            code = str(answer.get("code") or _CODES.get(status, FlowqError.code))
        except (ValueError, KeyError, TypeError):
            problems, code = [], ""
        if code == RateLimited.code and not self.reached:
            raise RateLimited(*problems)
        if status in _TRANSIENT_STATUSES:
            raise TransientError(" ".join(problems) or f"HTTP {status}")
        if status == 401:
            raise Unauthorized(f"The farm at {self.display_url} refuses the token. Correct FLOWQ_TOKEN.")
        if not problems:
            raise self._not_flowq(f"HTTP {status}")
        self.reached = True
        raise error_of(code, problems)

    def _not_flowq(self, answer: str) -> FlowqError:
        return FlowqError(f"{self.display_url} answers with {answer}, and not as flowq. Check FLOWQ_URL and any proxy.")

    def retrying(self, attempt: Callable[[], T], retry_seconds: float = RETRY_SECONDS) -> T:
        backoff, cancelled = Backoff(self, retry_seconds), call_cancelled.get()
        while True:
            if cancelled and cancelled.is_set():
                raise CallCancelled
            try:
                return attempt()
            except RETRYABLE as error:
                self.closed.wait(backoff.next_delay(error))

    def send(self, method: str, path: str, **options: Any) -> Any:
        """One try."""
        self.check(response := self.http.request(method, path, **options))
        if response.headers.get("content-type") != MSGPACK:
            raise self._not_flowq(response.headers.get("content-type", "nothing"))
        return unpack(response.content)

    def get(self, path: str, **query: Any) -> Any:
        given = {name: value for name, value in query.items() if value is not None}
        return self.retrying(lambda: self.send("GET", path, params=given))

    def post(self, path: str, body: Any = None, **options: Any) -> Any:
        """Only for what is safe to repeat."""
        return self.retrying(lambda: self.send("POST", path, **packed(body), **options))

    def items(self, path: str, limit: int = 1000, **query: Any) -> Iterator[Any]:
        """Of every page, `limit` at a time."""
        page: dict[str, Any] = {}
        while page.get("next", True):
            page = self.get(path, limit=min(limit, 1000), cursor=page.get("next"), **query)
            yield from page["items"]

    def close(self) -> None:
        self.closed.set()
        with self._lock:
            http, self._http = self._http, None
        if http:
            http.close()


def packed(body: Any) -> dict[str, Any]:
    return {"content": pack(body), "headers": {"Content-Type": MSGPACK}}
