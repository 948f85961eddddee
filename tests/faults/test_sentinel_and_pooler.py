"""A farm that finds Redis through Sentinel, with only the rights that flowq asks for, and is behind PgBouncer."""

from contextlib import ExitStack

import pytest

from faults.rig import Job, Rig, doubling
from flower_client import FlowerClient
from flowq.bus.connection import Bus
from flowq.bus.requirements import COMMANDS
from flowq.protocol.errors import FlowqError
from poolers import PgBouncer
from replicas import Sentinel, ValkeyPair
from servers import Valkey, wait_for

pytestmark = pytest.mark.slow

RIGHTS = [f"+{command.split()[0]}" for command in (*COMMANDS, "PING", "MULTI", "EXEC", "SELECT")]


@pytest.fixture(scope="module")
def sentinel():
    with ExitStack() as running:
        running.callback((pair := ValkeyPair()).stop)
        for server in (pair.primary, pair.replica):
            server.client.execute_command("ACL", "SETUSER", "farm", "on", ">hush@1", "~flowq:*", "allchannels", *RIGHTS)
        running.callback((sentinel := Sentinel(pair, "hush2")).stop)
        # No Sentinel, so the next one has to be asked.
        running.callback((other := Valkey()).stop)
        hosts = f"127.0.0.1:{other.port},127.0.0.1:{sentinel.port}"
        sentinel.farm_url = f"redis+sentinel://farm:hush%401@{hosts}/farm/3?sentinel_password=hush2"
        sentinel.servers = pair.primary, pair.replica
        yield sentinel


@pytest.fixture(scope="module")
def farm(tmp_path_factory, postgres, sentinel):
    with ExitStack() as running:
        running.callback((pooler := PgBouncer(postgres.port)).stop)
        env = {"FLOWQ_REDIS_URL": sentinel.farm_url, "FLOWQ_TOKEN": "the-token"}
        farm = Rig(tmp_path_factory.mktemp("rig"), pooler.url(postgres.new_database()), workers=1, **env)
        running.callback(farm.close)
        flower = farm.start("flower", "--port", 0)
        farm.mend().flower = FlowerClient(flower, "the-token")
        yield farm


def test_a_job_goes_on_through_sentinels_failover_with_its_model_loaded(farm, sentinel):
    job = Job(farm, doubling(12, odd=3, model="0"), retries=0)
    child = job.running(3)

    sentinel.failover()
    sentinel.servers[0].process.kill()

    job.ends_undisturbed(12)
    assert (job.running(11), len(job.lines("load")), job.attempts()) == (child, 1, {1})
    wait_for(lambda: farm.flower.tasks(farm.run(doubling(1, seconds=0.2)).id), what=farm.logs)


def test_the_rights_that_are_checked_at_start_are_all_that_a_farm_uses(farm, sentinel):
    (slot,) = wait_for(farm.flower.online)
    wait_for(lambda: farm.flower.json("/api/workers", refresh=1).get(slot, {}).get("active_queues"), what=farm.logs)
    queues = farm.flower.json("/api/queues/length")["active_queues"]
    assert [(queue["name"].partition(".")[0], queue["messages"]) for queue in queues] == [("backlog", 0), ("slot", 0)]

    denied = {entry["object"] for entry in sentinel.servers[1].client.acl_log(100)}
    assert denied <= {"info"}


def test_doctor_passes_without_info_and_nothing_shows_a_password(farm):
    said = farm.flowq("doctor").stdout
    (slot,) = wait_for(farm.flower.online)
    pages = [farm.flower.get(path).raise_for_status().text for path in ("/broker", f"/worker/{slot}", "/api/workers")]

    assert "denies INFO" in said and "redis+sentinel://farm:***@" in said
    assert not any("hush" in text for text in (said, farm.logs(), *pages))
    assert "Traceback" not in farm.logs()


@pytest.mark.parametrize(
    ("right", "wrong", "fault"),
    [
        ("/farm/", "/other/", 'monitors no primary named "other"'),
        ("=hush2", "=hush3", "refuses the sentinel_password"),
        ("?sentinel_password=hush2", "", r"wants a \?sentinel_password="),
        ("hush%401", "hush4", "refuses the password"),
        ("/farm/3", "", "where NAME is the primary's"),
        ("hush%401", "hush@1/", "percent-encode"),
        ("redis+sentinel", "sentinel", r"write redis\+sentinel://"),
    ],
)
def test_a_mistake_in_a_sentinel_url_is_named(sentinel, right, wrong, fault):
    with pytest.raises(FlowqError, match=fault) as refusal:
        Bus(sentinel.farm_url.replace(right, wrong), "default").check()
    assert "hush" not in str(refusal.value)


def test_a_sentinel_that_is_given_as_the_server_is_named(sentinel):
    with pytest.raises(FlowqError, match=r"is a Sentinel.*redis\+sentinel://"):
        Bus(f"redis://:hush2@127.0.0.1:{sentinel.port}", "default").check()
