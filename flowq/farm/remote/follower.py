"""Reads a job's events over HTTP. After any disconnect it resumes from the last `job_seq`, however long that takes."""

import asyncio
from collections.abc import AsyncGenerator, Generator
from itertools import chain
from typing import Any

import httpx

from flowq.farm.remote.session import RETRYABLE, Backoff, HttpSession, job_path
from flowq.protocol.events import Event, last_seq
from flowq.protocol.values import unpacker

_READ_TIMEOUT = httpx.Timeout(20, connect=10)
"""The server is asked for a heartbeat each second, so this much silence is a dead connection."""


class RemoteFollower:
    """One reader's position in a served job's events, which outlasts the connections that it reads them on."""

    def __init__(self, session: HttpSession, job_id: str, after: int, recent: bool) -> None:
        self._session, self._path, self._seq, self._recent = session, job_path(job_id, "/events"), after, recent
        self._backoff, self._unpacker = Backoff(session, float("inf")), unpacker()

    def _request(self) -> dict[str, Any]:
        self._unpacker = unpacker()
        query = {"after": self._seq, "recent": self._recent, "heartbeat": 1}
        return {"method": "GET", "url": self._path, "params": query, "timeout": _READ_TIMEOUT}

    def _batches(self, block: bytes) -> list[list[Event]]:
        self._backoff.reset()
        self._unpacker.feed(block)
        batches: list[list[Event]] = list(self._unpacker)
        self._seq = last_seq(chain.from_iterable(batches), self._seq)
        self._recent = self._recent and not any(batches)
        return batches

    def batches(self) -> Generator[list[Event]]:
        """A stream that ends proves nothing, as the server may be restarting. Only a 204 says that the job is over."""
        while True:
            try:
                with self._session.http.stream(**self._request()) as response:
                    if not response.is_success:
                        response.read()
                    self._session.check(response)
                    if response.status_code == 204:
                        return
                    for block in response.iter_bytes():
                        yield from self._batches(block)
            except RETRYABLE as error:
                self._session.closed.wait(self._backoff.next_delay(error))
                yield []

    async def async_batches(self, http: httpx.AsyncClient) -> AsyncGenerator[list[Event]]:
        while True:
            try:
                async with http.stream(**self._request()) as response:
                    if not response.is_success:
                        await response.aread()
                    self._session.check(response)
                    if response.status_code == 204:
                        return
                    async for block in response.aiter_bytes():
                        for batch in self._batches(block):
                            yield batch
            except RETRYABLE as error:
                await asyncio.sleep(self._backoff.next_delay(error))
                yield []
