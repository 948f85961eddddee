"""The route, and the processes that it waits for."""

import asyncio
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from anyio import to_thread
from fastapi import Request, Response

from flowq.farm.direct import DirectFarm
from flowq.protocol.errors import FarmUnavailable, FlowqError, RequestTooLarge, error_of
from flowq.protocol.jobs import AcceptedJob
from flowq.protocol.values import pack, unpack
from flowq.server import limits
from flowq.server.generating.body import NewGeneration
from flowq.server.submitting.admission import check_notify
from flowq.server.wire.encoding import reply
from flowq.server.wire.routing import Farm, api_router
from flowq.sweeps.dry_run import DryRun

router = api_router("jobs")

_COMMAND = [sys.executable, "-P", "-c", "from flowq.server.generating.process import main; main()"]


class GenerateProcesses:
    """Runs a process for each request, a few at a time. The others wait their turn, and hold no thread meanwhile."""

    def __init__(self, farm: DirectFarm) -> None:
        self._farm = farm
        self._turns = asyncio.Semaphore(limits.GENERATING)
        self._requests = 0

    async def answer(self, request: NewGeneration) -> Any:
        if self._requests >= limits.GENERATING + limits.WAITING_TO_GENERATE:
            raise FarmUnavailable("The server is busy reading other tables. Send this again in a moment.")
        self._requests += 1
        try:
            async with self._turns:
                folder = Path(tempfile.mkdtemp(prefix="flowq-generate-")).resolve()
                try:
                    outcome = await self._run(request, folder)
                finally:
                    await asyncio.shield(asyncio.to_thread(shutil.rmtree, folder, ignore_errors=True))
        finally:
            self._requests -= 1
        if "code" in outcome:
            raise error_of(outcome["code"], outcome["problems"])
        return outcome["answer"]

    def _message(self, request: NewGeneration, folder: Path) -> bytes:
        settings = self._farm.settings.model_dump(mode="json", exclude={"token", "read_token", "notify_secret"})
        settings |= {"redis_url": bus.url} if (bus := self._farm.bus()) else {}
        return pack({"folder": str(folder), "settings": settings, "request": request.model_dump(exclude_unset=True)})

    async def _run(self, request: NewGeneration, folder: Path) -> Any:
        for name in ("uploads", "scratch"):
            (folder / name).mkdir()
        message = await to_thread.run_sync(self._message, request, folder)
        environment, pipe = {**os.environ, "TMPDIR": str(folder / "scratch")}, asyncio.subprocess.PIPE
        process = await asyncio.create_subprocess_exec(
            *_COMMAND, str(len(message)), stdin=pipe, stdout=pipe, env=environment
        )
        assert process.stdin and process.stdout
        try:
            async with asyncio.timeout(limits.GENERATE_SECONDS):
                process.stdin.write(message)  # It stays open, and the process ends when it closes.
                answer, status = await process.stdout.read(), await process.wait()
        except TimeoutError:
            raise RequestTooLarge(limits.TOO_SLOW) from None
        finally:
            with suppress(ProcessLookupError):
                process.kill()
            await asyncio.shield(process.wait())
        if status < 0:  # A reader that is refused memory aborts.
            raise RequestTooLarge(limits.TOO_MUCH_MEMORY)
        if status:
            raise RuntimeError(f"The process for a request to /api/generate ended with status {status}.")
        return await to_thread.run_sync(unpack, answer)


async def _unless_abandoned(request: Request, work: "asyncio.Task[Any]") -> Any:
    """A form asks again after each edit, and nobody waits for the earlier answers."""
    gone = asyncio.ensure_future(request.receive())
    try:
        await asyncio.wait([work, gone], return_when=asyncio.FIRST_COMPLETED)
        if not work.done():
            raise FlowqError("The request was cut short. Send it again.")
        return work.result()
    finally:
        gone.cancel()
        work.cancel()


@router.post("/generate", response_model=AcceptedJob | DryRun)
async def generate(request: Request, farm: Farm, body: NewGeneration) -> Response:
    """Make images from `prompts` or a `table`, as `flowq generate` does.

    Most fields are that command's flags, with underscores.

    The answer is the job. With `dry_run` it has `count`, `rows`, `summary`, `warnings` and the first five `items`, and
    with `update` also what that would keep, draw and remove.
    """
    if body.update and body.job_id is None:
        raise FlowqError('Name the job to update in "job_id".')
    if not (body.prompts or body.from_ or body.table):
        raise FlowqError('Give "prompts", a list of texts, or "table", a file that was sent to /api/blobs.')
    check_notify(farm, body.notify)
    work = request.app.state.generating.answer(body)
    return reply(request, await (_unless_abandoned(request, asyncio.create_task(work)) if body.dry_run else work))
