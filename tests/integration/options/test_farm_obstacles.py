"""Python callers hear what holds up the whole farm, as the command line does."""

import asyncio
import socket
import warnings

import pytest

import flowq
from flowq.bus import obstacles
from flowq.farm import obstacle
from flowq.farm.remote import RemoteFarm
from served_farm import TOKEN, echoing

pytestmark = pytest.mark.slow


@pytest.fixture
def full_disk(farm, monkeypatch):
    monkeypatch.setattr(obstacle, "_CHECK_SECONDS", 0)
    monkeypatch.setattr(obstacles, "_LEADER_SECONDS", 600)
    bus = farm.api.bus()
    obstacles.Obstacles(bus).publish("database or disk is full", leading=True)
    yield
    bus.redis.delete(bus.key("obstacle:leader"))


def test_each_way_of_waiting_warns_of_a_full_disk(farm, full_disk, monkeypatch, tmp_path):
    for name, value in (farm.remote | {"FLOWQ_HOME": str(tmp_path)}).items():
        monkeypatch.setenv(name, value)
    # The state that a wait begins with must not be what tells it.
    monkeypatch.setattr("flowq.client.warning.JobWarnings.start", lambda *_: None)
    job = farm.client.submit(echoing())

    def block():
        with flowq.Client(farm.url, TOKEN) as client:
            client.job(job.id).wait(60)

    async def wait():
        async with flowq.AsyncClient(farm.url, TOKEN) as client:
            await (await client.job(job.id)).wait(60)

    with warnings.catch_warnings(action="error", category=flowq.FlowqWarning):
        for call in (block, lambda: asyncio.run(wait()), lambda: flowq.run(echoing(), job_id=job.id)):
            with pytest.raises(flowq.FlowqWarning, match=r"Waiting for the database: .* its disk has space"):
                call()
    job.cancel()


def test_asking_a_server_that_is_away_for_obstacles_does_not_wait_for_it():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        assert RemoteFarm(f"http://127.0.0.1:{unheard.getsockname()[1]}", TOKEN).obstacle() is None
