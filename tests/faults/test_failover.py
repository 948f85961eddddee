"""PostgreSQL and Redis fail over, and leave their clients connected to a server that is up and read-only.

Or a NAT leaves them connected to nothing.
"""

import sys

import httpx
import pytest

from farms import url_of
from faults.rig import Job, Rig, doubling
from flower_client import FlowerClient
from replicas import PostgresPair, ValkeyPair
from servers import wait_for
from slow_line import SlowLine

pytestmark = pytest.mark.slow

TOKEN = "the-token"

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux can make a socket fall silent.")


@pytest.fixture(scope="module")
def databases():
    pair = PostgresPair()
    yield pair
    pair.remove()


@pytest.fixture(scope="module")
def valkeys():
    pair = ValkeyPair()
    yield pair
    pair.stop()


@pytest.fixture(scope="module")
def slots_line():
    line = SlowLine()
    yield line
    line.close()


@pytest.fixture(scope="module")
def farm(tmp_path_factory, databases, valkeys, slots_line):
    """A leader with its API, a standby, a slot and Flower."""
    env = {"FLOWQ_REDIS_URL": valkeys.url, "FLOWQ_TOKEN": TOKEN, "FLOWQ_LEASE_SECONDS": "10"}
    farm = Rig(tmp_path_factory.mktemp("rig"), databases.new_database(), workers=1, coordinators=2, **env)
    try:
        farm.coordinators.append(serving := farm.coordinator("--port", 0))
        farm.workers.append(farm.worker(env={"FLOWQ_REDIS_URL": slots_line.url(valkeys.url)}))
        flower = farm.start("flower", "--port", 0)
        farm.mend()
        headers = {"Authorization": f"Bearer {TOKEN}"}
        with httpx.Client(base_url=url_of(serving), headers=headers, timeout=60, trust_env=False) as farm.http:
            farm.flower = FlowerClient(flower, TOKEN)
            yield farm
    finally:
        farm.close()


def runs_through(farm, fault):
    """A job that is under way, and one that is submitted afterwards. The slot keeps its process, and so its model."""
    job = Job(farm, doubling(8, odd=3, model="0"), retries=0)
    child = job.running(3)
    farm.http.get(f"/api/jobs/{job.id}").raise_for_status()

    fault()

    job.ends_undisturbed(8)
    later = Job(farm, doubling(2, model="0"), retries=0)
    later.ends_undisturbed(2)
    assert (later.running(0), later.lines("load"), job.attempts()) == (child, [], {1})
    assert farm.http.get(f"/api/jobs/{later.id}").raise_for_status().json()["status"] == "completed"
    assert "Traceback" not in farm.logs()
    return job


def test_a_failover_of_postgresql_is_logged_by_both_coordinators_and_redoes_nothing(farm, databases):
    said = {coordinator.log: len(coordinator.log.read_text()) for coordinator in farm.coordinators}

    def fault():
        databases.promote()
        wait_for(lambda: all("is read-only" in log.read_text()[start:] for log, start in said.items()), what=farm.logs)
        databases.point_at(databases.primary)

    assert runs_through(farm, fault).repeated() == {}


def test_a_failover_of_redis_reaches_the_slots_the_api_and_flower_although_the_old_primary_goes_stale(farm, valkeys):
    def fault():
        valkeys.promote()
        valkeys.stop_replicating()
        wait_for(lambda: "read-only replica" in farm.workers[0].log.read_text(), what=farm.logs)
        wait_for(lambda: "read-only replica" in farm.leader().log.read_text(), what=farm.logs)
        valkeys.point_at(valkeys.primary)

    runs_through(farm, fault)

    wait_for(lambda: farm.flower.tasks(farm.run(doubling(1, seconds=0.2)).id), what=farm.logs)
    wait_for(lambda: farm.http.get("/api/workers").json()["leader"], what=farm.logs)


def test_a_second_failover_of_redis_goes_back(farm, valkeys):
    runs_through(farm, valkeys.failover)


@on_linux
def test_a_slot_behind_a_nat_that_forgets_its_connections_keeps_its_model(farm, slots_line):
    assert runs_through(farm, slots_line.forget).repeated() == {}


@on_linux
def test_coordinators_clients_and_flower_get_past_a_nat_that_forgets_every_connection(farm, databases, valkeys):
    def fault():
        assert valkeys.forget() and databases.forget()

    runs_through(farm, fault)

    wait_for(lambda: farm.flower.tasks(farm.run(doubling(1, seconds=0.2)).id), what=farm.logs)
    assert "starts afresh" not in farm.workers[0].log.read_text()
