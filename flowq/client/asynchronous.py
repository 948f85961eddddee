"""`flowq.AsyncClient` and its jobs. Waiting for a job takes no thread. Short requests and file work borrow one."""

import asyncio
import logging
import os
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Coroutine, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import aclosing, suppress
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, Self

import httpx

from flowq.client.async_methods import Wrapper, describe_as, in_thread, paged_in_thread, run_cancellable
from flowq.client.blocking import Client
from flowq.client.channels import ChannelReader
from flowq.client.handles import JobHandle, still_running
from flowq.client.result import Result
from flowq.client.view import View
from flowq.farm.remote.session import CallCancelled
from flowq.protocol.errors import Conflict, FlowqError
from flowq.protocol.events import Event, PublicEvent, as_public
from flowq.protocol.jobs import ACTIVE, Job
from flowq.protocol.reruns import FailedItem, FailureGroup
from flowq.protocol.review import Where

log = logging.getLogger("flowq.client")

P = ParamSpec("P")


class AsyncJobHandle(Wrapper[JobHandle]):
    """A job of an `AsyncClient`. Waiting for it takes no thread, so one program can follow many jobs."""

    def __init__(self, handle: JobHandle, http: httpx.AsyncClient) -> None:
        super().__init__(handle)
        self._http, self.id = http, handle.id

    def __repr__(self) -> str:
        return f"<AsyncJobHandle {self.id}>"

    state = in_thread(JobHandle.state)
    push = in_thread(JobHandle.push)
    end = in_thread(JobHandle.end)
    cancel = in_thread(JobHandle.cancel)
    pause = in_thread(JobHandle.pause)
    set_priority = in_thread(JobHandle.set_priority)
    resume = in_thread(JobHandle.resume)
    redo = in_thread(JobHandle.redo)
    failure_groups = in_thread(JobHandle.failure_groups)
    retry = in_thread(JobHandle.retry)
    archive = in_thread(JobHandle.archive)
    fields = in_thread(JobHandle.fields)
    values = in_thread(JobHandle.values)
    grid = in_thread(JobHandle.grid)
    marks = in_thread(JobHandle.marks)
    mark = in_thread(JobHandle.mark)
    mark_all = in_thread(JobHandle.mark_all)
    undo_marks = in_thread(JobHandle.undo_marks)
    images = paged_in_thread(JobHandle.images)

    def _batches(self, after: int) -> "aclosing[AsyncGenerator[list[Event]]]":
        return aclosing(self._blocking._follower(after).async_batches(self._http))

    async def events(self, after: int = 0) -> AsyncIterator[PublicEvent]:
        async with self._batches(after) as batches:
            async for batch in batches:
                for event in batch:
                    yield as_public(event)

    def subscribe(self, channel: str) -> AsyncIterator[Any]:
        return ChannelReader(self._blocking._farm, self.id, channel).async_messages(self._http)

    async def watch(self) -> AsyncIterator[View]:
        view = View(latest_only=(await self.state()).options.latest_only)
        async with self._batches(0) as batches:
            async for batch in batches:
                if batch:
                    yield self._blocking._fold(view, batch)

    async def wait(self, timeout: float | None = None) -> Job:
        job = await self.state()
        try:
            async with asyncio.timeout(timeout):
                while job.status in ACTIVE:
                    self._blocking._warnings.start(job)
                    async with self._batches(job.last_seq) as batches:
                        async for batch in batches:
                            await self._blocking._warnings.on_events_async(batch)
                    job = await self.state()
        except TimeoutError:
            raise still_running(self.id, timeout) from None
        return job

    async def result(self, timeout: float | None = None) -> Result:
        job = await self.wait(timeout)
        return await run_cancellable(lambda: self._blocking._result_of(job))

    async def download(
        self,
        out: str | os.PathLike[str],
        *,
        search: str | None = None,
        where: Where = None,
        mark: str | Iterable[str] | None = None,
    ) -> Path:
        """As `JobHandle.download`, except that it starts to write only when the job has stopped."""
        await self.wait()
        return await run_cancellable(lambda: self._blocking.download(out, search=search, where=where, mark=mark))

    async def failures_in(self, group: str | FailureGroup) -> list[FailedItem]:
        """As `JobHandle.failures_in`, except that it returns a list."""
        return await run_cancellable(lambda: list(self._blocking.failures_in(group)))


def _starting_job(
    method: Callable[Concatenate[Client, P], JobHandle],
) -> Callable[Concatenate["AsyncClient", P], Coroutine[Any, Any, AsyncJobHandle]]:
    """If the call is cancelled after its request has left, the job that it starts is cancelled too.

    A job with a given id is not: it may have been running before, or the caller may have submitted it again since.
    """

    async def call(self: "AsyncClient", /, *arguments: P.args, **keywords: P.kwargs) -> AsyncJobHandle:
        started: Future[JobHandle | None] = Future()

        def start() -> JobHandle:
            if not started.set_running_or_notify_cancel():
                raise CallCancelled
            handle = None
            try:
                return (handle := method(self._blocking, *arguments, **keywords))
            finally:
                started.set_result(handle)

        try:
            return AsyncJobHandle(await run_cancellable(start), self._http)
        except asyncio.CancelledError:
            if not started.cancel() and keywords.get("job_id") is None:
                self._last_undo = self._undoing.submit(_cancel_once_started, started)
            raise

    describe_as(method, call, AsyncJobHandle)
    return call


def _cancel_once_started(started: "Future[JobHandle | None]") -> None:
    if handle := started.result():
        try:
            with suppress(Conflict):  # It has ended already.
                handle.cancel()
        except FlowqError as error:
            log.warning("A cancelled call has started a job. Stop it with `flowq cancel %s`. %s", handle.id, error)


class AsyncClient(Wrapper[Client]):
    """`Client` for asyncio, whose jobs are `AsyncJobHandle`s. Use it in an `async with` block, or await `close`.

    A call that is cancelled, by a timeout for example, sends no further request. One that the farm has received takes
    effect, except that a job which `submit` or `generate` has started without a `job_id` is cancelled. A cancelled
    `update` may leave its job paused.
    """

    def __init__(self, url: str | None = None, token: str | None = None) -> None:
        super().__init__(Client(url, token))
        options = self._blocking._farm.session.client_options
        self._http = httpx.AsyncClient(**options, limits=httpx.Limits(max_connections=None))
        # A thread, since it must outlast the event loop, which a cancellation often ends.
        self._undoing = ThreadPoolExecutor(1, "flowq-cancel")
        self._last_undo: Future[None] | None = None

    submit = _starting_job(Client.submit)
    generate = _starting_job(Client.generate)
    dry_run = in_thread(Client.dry_run)
    jobs = in_thread(Client.jobs)
    slots = in_thread(Client.slots)
    drain = in_thread(Client.drain)
    unload = in_thread(Client.unload)
    timeline = in_thread(Client.timeline)
    costs = in_thread(Client.costs)

    async def job(self, job_id: str) -> AsyncJobHandle:
        return AsyncJobHandle(await run_cancellable(lambda: self._blocking.job(job_id)), self._http)

    async def close(self) -> None:
        if self._last_undo:
            # A cancelled submission needs its connection, to learn whether it has started a job.
            self._last_undo.add_done_callback(lambda _: self._blocking.close())
        else:
            self._blocking.close()
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
