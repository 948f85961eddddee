"""A client's subscription to one of a job's channels."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from typing import Any
from urllib.parse import quote

import httpx

from flowq.farm.remote import RemoteFarm
from flowq.farm.remote.session import RETRYABLE, Backoff, job_path
from flowq.protocol.values import unpack
from flowq.sdk.conversion import from_plain

_WAIT_SECONDS = 10


class ChannelReader:
    """One reader's position in a channel, which outlasts the requests that it reads with."""

    def __init__(self, farm: RemoteFarm, job_id: str, channel: str) -> None:
        # Dots too, or a channel named ".." would be another path.
        self._farm, self._path = farm, job_path(job_id, f"/channels/{quote(channel, safe='').replace('.', '%2E')}")
        self._query: dict[str, int] = {"wait": _WAIT_SECONDS}
        self._backoff, self._has_ended = Backoff(farm.session, float("inf")), False

    def _messages(self, response: httpx.Response) -> list[Any]:
        self._farm.session.check(response)
        self._backoff.reset()
        page = unpack(response.content)
        self._query |= {"run": page["run"], "after": page["after"]}
        self._has_ended = page["ended"]
        return [from_plain(message, self._farm.blobs) for message in page["messages"]]

    def messages(self) -> Iterator[Any]:
        session = self._farm.session
        while not self._has_ended:
            try:
                yield from self._messages(session.http.get(self._path, params=self._query))
            except RETRYABLE as error:
                session.closed.wait(self._backoff.next_delay(error))

    async def async_messages(self, http: httpx.AsyncClient) -> AsyncIterator[Any]:
        while not self._has_ended:
            try:
                for message in self._messages(await http.get(self._path, params=self._query)):
                    yield message
            except RETRYABLE as error:
                await asyncio.sleep(self._backoff.next_delay(error))
