"""`flowq.AsyncClient` and its jobs. Waiting takes no thread; short requests and file work borrow one."""

import asyncio
import os
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import aclosing
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import httpx

from flowq.client.channels import ChannelReader
from flowq.client.handles import Client, JobHandle, still_running
from flowq.client.operating import AsyncOperating
from flowq.client.rerunning import AsyncRerunning
from flowq.client.result import Result
from flowq.client.reviewing import AsyncReviewing
from flowq.client.view import View
from flowq.client.warning import warn
from flowq.graph.builder import Workflow
from flowq.protocol.events import PublicEvent, as_public
from flowq.protocol.jobs import ACTIVE, Job
from flowq.protocol.review import Where

if TYPE_CHECKING:
    from flowq.sweeps.dry_run import DryRun


class AsyncJobHandle(AsyncReviewing, AsyncRerunning):
    """As JobHandle."""

    def __init__(self, handle: JobHandle, http: httpx.AsyncClient) -> None:
        self._handle, self._http, self.id = handle, http, handle.id

    def __repr__(self) -> str:
        return f"<AsyncJobHandle {self.id}>"

    async def state(self) -> Job:
        return await asyncio.to_thread(self._handle.state)

    async def events(self, after: int = 0) -> AsyncIterator[PublicEvent]:
        async with aclosing(self._handle._follower(after).async_batches(self._http)) as batches:
            async for batch in batches:
                for event in batch:
                    yield as_public(event)

    def subscribe(self, channel: str) -> AsyncIterator[Any]:
        return ChannelReader(self._handle._farm, self.id, channel).async_messages(self._http)

    async def watch(self) -> AsyncIterator[View]:
        view = View(latest_only=(await self.state()).options.latest_only)
        async with aclosing(self._handle._follower(0).async_batches(self._http)) as batches:
            async for batch in batches:
                if batch:
                    yield self._handle._fold(view, batch)

    async def wait(self, timeout: float | None = None) -> Job:
        job = await self.state()
        try:
            async with asyncio.timeout(timeout):
                while job.status in ACTIVE:
                    self._handle._notices.start(job)
                    async with aclosing(self._handle._follower(job.last_seq).async_batches(self._http)) as batches:
                        async for batch in batches:
                            await self._handle._notices.on_events_async(batch)
                    job = await self.state()
        except TimeoutError:
            raise still_running(self.id, timeout) from None
        return job

    async def result(self, timeout: float | None = None) -> Result:
        job = await self.wait(timeout)
        return self._handle._with_warning(job, await asyncio.to_thread(self._handle._read_result, job))

    async def download(
        self,
        out: str | os.PathLike[str],
        *,
        search: str | None = None,
        where: Where = None,
        mark: str | Iterable[str] | None = None,
    ) -> Path:
        """It writes the folder once the job has stopped."""
        await self.wait()
        return await asyncio.to_thread(self._handle.download, out, search=search, where=where, mark=mark)

    async def push(self, stream: str, *values: Any) -> None:
        await asyncio.to_thread(self._handle.push, stream, *values)

    async def end(self, stream: str) -> None:
        await asyncio.to_thread(self._handle.end, stream)

    async def cancel(self) -> None:
        await asyncio.to_thread(self._handle.cancel)

    async def pause(self, *, now: bool = False) -> None:
        await asyncio.to_thread(self._handle.pause, now=now)

    async def set_priority(self, priority: int) -> None:
        await asyncio.to_thread(self._handle.set_priority, priority)

    async def resume(self, **options: Any) -> None:
        warn((await asyncio.to_thread(self._handle._farm.resume, self.id, options)).warnings)


class AsyncClient(AsyncOperating):
    """As Client, for asyncio."""

    def __init__(self, url: str | None = None, token: str | None = None) -> None:
        self._client: Client = Client(url, token)
        self._http = httpx.AsyncClient(
            **self._client._farm.session.client_options, limits=httpx.Limits(max_connections=None)
        )

    async def submit(
        self,
        workflow: Workflow | str | os.PathLike[str],
        params: Mapping[str, Any] | None = None,
        *,
        job_id: str | None = None,
        model: str | None = None,
        **options: Any,
    ) -> AsyncJobHandle:
        # The warnings are given here, since the caller's line is on no other thread's stack.
        prepared = await asyncio.to_thread(self._client._prepare, workflow, params, job_id, model, options)
        warn(prepared.plan.warnings)
        job = await asyncio.to_thread(prepared.send, self._client._farm, again=False)
        warn(job.warnings)
        return AsyncJobHandle(JobHandle(self._client._farm, job.id), self._http)

    async def generate(
        self,
        table: str | os.PathLike[str] | None = None,
        *,
        job_id: str | None = None,
        update: bool = False,
        **options: Any,
    ) -> AsyncJobHandle:
        job = await asyncio.to_thread(lambda: self._client._generation(table, job_id, update, options).start())
        warn(job.warnings)
        return AsyncJobHandle(JobHandle(self._client._farm, job.id), self._http)

    async def dry_run(
        self,
        table: str | os.PathLike[str] | None = None,
        *,
        job_id: str | None = None,
        update: bool = False,
        **options: Any,
    ) -> "DryRun":
        return await asyncio.to_thread(self._client.dry_run, table, job_id=job_id, update=update, **options)

    async def job(self, job_id: str) -> AsyncJobHandle:
        return AsyncJobHandle(await asyncio.to_thread(self._client.job, job_id), self._http)

    async def jobs(self, limit: int = 50) -> list[Job]:
        return await asyncio.to_thread(self._client.jobs, limit)

    async def close(self) -> None:
        self._client.close()
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
