"""Cancelling a call of flowq.AsyncClient, whose work goes on in a thread."""

import asyncio
import threading

import httpx
import PIL.Image
import pytest

import flowq
from flowq.farm.remote.session import HttpSession, TransientError
from served_farm import TOKEN, echoing
from servers import wait_for


class Gate:
    """Holds the threads that reach it, until their call has been cancelled and its client closed."""

    def __init__(self):
        self._reached, self._opened = threading.Event(), threading.Event()

    def hold(self):
        self._reached.set()
        assert self._opened.wait(60)

    def cancel(self, served, call):
        """Returns once the call's thread has ended, since asyncio.run waits for that."""

        async def main():
            try:
                async with flowq.AsyncClient(served.url, TOKEN) as client:
                    task = asyncio.create_task(call(client))
                    assert await asyncio.to_thread(self._reached.wait, 60)
                    task.cancel()
                    with pytest.raises(asyncio.CancelledError):
                        await task
            finally:
                self._opened.set()

        asyncio.run(main())


def job_ids(served):
    return {job.id for job in served.client.jobs(1000)}


@pytest.mark.parametrize(
    "call",
    [
        lambda client: client.submit(echoing()),
        lambda client: client.submit(echoing(), job_id="never-submitted"),
        lambda client: client.generate(prompts=["a fox"], model="procedural", size="16x16"),
    ],
    ids=["submit", "named", "generate"],
)
def test_a_submission_that_is_cancelled_while_it_is_checked_starts_no_job(served, monkeypatch, call):
    gate, before = Gate(), job_ids(served)
    monkeypatch.setattr("flowq.client.blocking.load_packs", gate.hold)
    gate.cancel(served, call)
    assert job_ids(served) == before


def test_a_submission_that_is_cancelled_while_it_uploads_sends_no_more_files(served, monkeypatch, tmp_path):
    gate, before, uploads, send = Gate(), job_ids(served), [], HttpSession.send
    for shade in range(12):
        PIL.Image.new("RGB", (16, 16), (shade, 77, 201)).save(tmp_path / f"{shade}.png")

    def held(session, method, path, **options):
        if path == "/api/blobs":
            uploads.append(path)
            gate.hold()
        return send(session, method, path, **options)

    monkeypatch.setattr(HttpSession, "send", held)
    gate.cancel(served, lambda client: client.generate(tmp_path, prompts=["a fox"], model="procedural"))
    assert len(uploads) <= 4
    assert job_ids(served) == before


@pytest.mark.parametrize("job_id", [None, "submitted-in-time"])
def test_a_job_that_a_cancelled_call_has_started_is_cancelled_unless_it_has_a_given_id(served, monkeypatch, job_id):
    gate, before, request = Gate(), job_ids(served), httpx.Client.request

    def held(http, method, path, **options):
        response = request(http, method, path, **options)
        if (method, path) == ("POST", "/api/jobs"):
            gate.hold()
            if http.is_closed:
                raise httpx.ReadError("The connection was closed before the answer came.")
        return response

    monkeypatch.setattr(httpx.Client, "request", held)
    gate.cancel(served, lambda client: client.submit(echoing(), job_id=job_id))
    (job,) = map(served.client.job, job_ids(served) - before)
    if job_id:
        job.end("items")
    assert job.wait(60).status == ("completed" if job_id else "cancelled")


def test_a_cancelled_call_is_not_sent_again_after_an_outage(served, monkeypatch):
    job, gate, send = served.client.submit(echoing()), Gate(), HttpSession.send
    job.cancel()
    wait_for(lambda: job.state().status == "cancelled")
    outages = [TransientError("HTTP 503")]

    def failing(session, method, path, **options):
        if path.endswith("/resume") and outages:
            raise outages.pop()
        return send(session, method, path, **options)

    def held(*_):
        gate.hold()
        return 0

    async def resume(client):
        await (await client.job(job.id)).resume()

    monkeypatch.setattr(HttpSession, "send", failing)
    monkeypatch.setattr("flowq.farm.remote.session.Backoff.next_delay", held)
    gate.cancel(served, resume)
    assert (job.state().status, job.state().run) == ("cancelled", 1)
