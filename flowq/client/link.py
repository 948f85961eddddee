"""The HTTP connection to a served farm. A farm that has answered once is waited for when it goes away."""

import logging
import re
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import httpx

from flowq.protocol.errors import Conflict, FarmUnavailable, FlowqError, NotFound
from flowq.protocol.jobs import is_job_id
from flowq.protocol.logs import redacted
from flowq.protocol.values import MSGPACK, pack, unpack

log = logging.getLogger("flowq.client")

T = TypeVar("T")

PATIENCE = 300.0
SLOW = httpx.Timeout(1800, connect=10)
"""For requests that go through a whole folder or store."""

_USUAL = httpx.Timeout(60, connect=10)
_LONGEST_REST = 2.0
_PASSING = (429, 502, 503, 504)
_ERRORS: dict[int, type[FlowqError]] = {404: NotFound, 409: Conflict, 500: FarmUnavailable}


class Away(Exception):
    """The farm, or what it stands on, is away for now."""


Cut = (httpx.TransportError, Away)


def job_path(job_id: str, rest: str = "") -> str:
    if not is_job_id(job_id):
        raise NotFound(f'There is no job "{job_id:.100}". `flowq jobs` lists them.')
    return f"/api/jobs/{job_id}{rest}"


class Outage:
    """One spell without the farm."""

    def __init__(self, link: "Link", patience: float) -> None:
        self._link, self._patience = link, patience
        self._began: float | None = None
        self._told = False

    def rest(self, error: Exception) -> float:
        """How long to wait before the next try. Raises when there should be none."""
        now, link = time.monotonic(), self._link
        self._began = self._began or now
        cause = redacted(str(error) or type(error).__name__).rstrip(".")
        if not link.reached:
            raise FarmUnavailable(f"The farm at {link.shown} does not answer: {cause}. Start it, or correct FLOWQ_URL.")
        if link.closed.is_set() or now - self._began >= self._patience:
            raise FarmUnavailable(f"The farm at {link.shown} does not answer: {cause}. Its jobs are kept: try again.")
        if now - self._began > _LONGEST_REST and not self._told and self._patience == float("inf"):
            self._told = True
            log.warning("The farm at %s does not answer (%s). Waiting for it.", link.shown, cause)
        return min(0.1 + (now - self._began) / 2, _LONGEST_REST)

    def end(self) -> None:
        if self._told:
            log.warning("The farm answers again.")
        self._began, self._told = None, False


class Link:
    def __init__(self, url: str, token: str | None) -> None:
        self.shown, token = redacted(url).rstrip("/"), (token or "").strip()
        try:
            parsed = httpx.URL(url)
        except (httpx.InvalidURL, ValueError):
            parsed = httpx.URL()
        if parsed.scheme not in ("http", "https") or not parsed.host or parsed.userinfo or parsed.query:
            raise FlowqError(f"FLOWQ_URL is {self.shown!r:.200}. Give the farm's address, as in http://127.0.0.1:7777.")
        if not re.fullmatch(r"[!-~]+", token):
            raise FlowqError(
                f"FLOWQ_TOKEN is {'not a token' if token else 'not set'}. Set it to the server's own FLOWQ_TOKEN, "
                "or to what the file `token` in the server's home folder holds."
            )
        headers = {"Authorization": f"Bearer {token}", "Accept": MSGPACK}
        # A proxy that is meant for the internet cannot reach this machine, and should not see the token.
        local = parsed.host in ("localhost", "::1") or parsed.host.startswith("127.")
        direct = {"mounts": {f"all://{parsed.netloc.decode()}": None}} if local else {}
        self.setup: dict[str, Any] = {"base_url": parsed, "headers": headers, "timeout": _USUAL, **direct}
        self.reached = False
        self.closed = threading.Event()
        self._http: httpx.Client | None = None
        self._lock = threading.Lock()

    @property
    def http(self) -> httpx.Client:
        """Made again after `close`, since a result's images load when they are read."""
        with self._lock:
            self._http = self._http or httpx.Client(**self.setup, limits=httpx.Limits(max_connections=None))
            return self._http

    def check(self, response: httpx.Response) -> None:
        """Raise what the answer says, if it is an error. Its body must then have been read."""
        status = response.status_code
        if response.is_success:
            self.reached = True
            return
        try:
            problems = list(map(str, response.json()["problems"]))
        except (ValueError, KeyError, TypeError):
            problems = []
        if status in _PASSING:
            raise Away(" ".join(problems) or f"HTTP {status}")
        if status == 401:
            raise FlowqError(f"The farm at {self.shown} refuses the token. Correct FLOWQ_TOKEN.")
        if not problems:
            raise self._stranger(f"HTTP {status}")
        self.reached = True
        raise _ERRORS.get(status, FlowqError)(*problems)

    def _stranger(self, answer: str) -> FlowqError:
        return FlowqError(f"{self.shown} answers with {answer}, and not as flowq. Check FLOWQ_URL and any proxy.")

    def patiently(self, attempt: Callable[[], T], patience: float = PATIENCE) -> T:
        outage = Outage(self, patience)
        while True:
            try:
                return attempt()
            except Cut as error:
                self.closed.wait(outage.rest(error))

    def send(self, method: str, path: str, **options: Any) -> Any:
        """One try."""
        self.check(response := self.http.request(method, path, **options))
        if response.headers.get("content-type") != MSGPACK:
            raise self._stranger(response.headers.get("content-type", "nothing"))
        return unpack(response.content)

    def get(self, path: str, **query: Any) -> Any:
        given = {name: value for name, value in query.items() if value is not None}
        return self.patiently(lambda: self.send("GET", path, params=given))

    def post(self, path: str, body: Any = None, **options: Any) -> Any:
        """Only for what is safe to repeat."""
        return self.patiently(lambda: self.send("POST", path, **packed(body), **options))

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
