"""One slot's HTTP connection to its server."""

import asyncio
import json
from collections.abc import Callable
from typing import Any, Protocol

import httpx

from flowq.protocol.errors import ServerAway
from flowq_worker.language.address import Address
from flowq_worker.language.completion import Completion
from flowq_worker.language.refusals import NotReached, Refusal, ServerError, error_text, retry_after

_SILENT_SECONDS = 600
"""A request may wait in the server's queue, and some models think for minutes before they send a word."""
_TIMEOUT = httpx.Timeout(_SILENT_SECONDS, connect=10)
_LIMITS = httpx.Limits(keepalive_expiry=2)
"""Servers close an idle connection after five seconds, and a request that crossed that would look like an outage."""
_POLL_SECONDS = 0.1
_MAX_ERROR_BYTES = 1 << 20


class Caller(Protocol):
    """The invocation for which a request is made."""

    def check(self) -> None:
        """Raises if it is cancelled or out of time."""

    def wait(self, is_over: Callable[[], bool]) -> None:
        """For a time that does not count towards its timeout."""

    def show(self, text: str) -> None:
        """The answer so far."""

    def warn(self, text: str) -> None: ...


class Connection:
    """Makes one slot's requests, one at a time.

    It has an event loop only because that can abandon a read, which closes the socket and so stops the model.
    """

    def __init__(self, address: Address) -> None:
        self._address, self._loop = address, asyncio.new_event_loop()
        self._client = httpx.AsyncClient(timeout=_TIMEOUT, limits=_LIMITS, **address.client_options)

    def complete(self, body: dict[str, Any], caller: Caller) -> Completion:
        completion = Completion(self._address)
        request = self._loop.create_task(self._request(body, completion))
        shown = ""
        try:
            while not self._loop.run_until_complete(asyncio.wait([request], timeout=_POLL_SECONDS))[0]:
                if completion.is_over:  # Some servers leave the stream open after its end.
                    return completion
                caller.check()
                if (text := completion.text_so_far) != shown:
                    caller.show(shown := text)
        finally:
            if request.cancel():
                self._loop.run_until_complete(asyncio.wait([request], timeout=1))
        request.result()
        return completion

    async def _request(self, body: dict[str, Any], completion: Completion) -> None:
        address, response = self._address, None
        try:
            content, headers = json.dumps(body).encode(), {"Content-Type": "application/json"}
            async with self._client.stream("POST", "chat/completions", content=content, headers=headers) as response:
                if not response.is_success:
                    raise await self._refusal(response)
                async for data in response.aiter_bytes():
                    completion.feed(data)
                completion.end()
        except httpx.RequestError as error:
            why = address.scrubbed(reason_of(error))
            if completion.is_over:
                return
            if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout | httpx.ProxyError):
                raise NotReached(f"{address} does not answer ({why}). Start it, or correct --llm.") from None
            if isinstance(error, httpx.ReadTimeout):
                raise ServerError(f"{address} has sent nothing for {_SILENT_SECONDS // 60} minutes.") from None
            if response is None:
                raise ServerAway(f"{address} has closed the connection ({why}).") from None
            raise ServerError(f"{address} broke off its answer ({why}).") from None

    async def _refusal(self, response: httpx.Response) -> Refusal:
        body = b""
        async for data in response.aiter_bytes():
            if len(body := body + data) > _MAX_ERROR_BYTES:
                break
        return Refusal(response.status_code, self._address.scrubbed(error_text(body)), retry_after(response.headers))


def reason_of(error: httpx.RequestError) -> str:
    return str(error).rstrip(".")[:200] or type(error).__name__
