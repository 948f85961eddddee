"""Redis, PostgreSQL and the blob store fail for a while. No job here has a retry to spend."""

import random
import sys

import psutil
import pytest

import flowq
from faults import harm
from faults.rig import LEASE, Job, doubling
from servers import Postgres, wait_for

IN_FLIGHT = 4
"""Two slots, each with a task and one to follow. An item of a tenth of a second has a task to itself."""


@pytest.fixture(scope="module")
def own_postgres():
    server = Postgres()
    yield server
    server.remove()


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return harm.FailingStore(tmp_path_factory.mktemp("store"))


@pytest.fixture(scope="module")
def rig_options(own_postgres, store):
    return {"database": own_postgres.new_database(), "FLOWQ_STORAGE_URL": store.url}


def flowing_job(farm):
    """Item 0 holds one slot, while the others pass through the second. Returns the job and what is committed."""
    job = Job(farm, doubling(16, odd=0, seconds=0.1), retries=0)
    job.running(0)
    return job, job.committed(3)


def gets_through(job, committed, faults=1):
    job.committed(15)
    job.ends_undisturbed(16)
    assert job.attempts() == {1}
    assert not job.repeated().keys() & (committed | {0})
    assert sum(job.repeated().values()) - len(job.repeated()) <= faults * IN_FLIGHT


def test_celery_scenario_05_redis_restarts_empty_and_then_cuts_its_connections(farm):
    job, committed = flowing_job(farm)

    farm.valkey.stop()
    farm.valkey.start()
    job.committed(min(len(job.committed(0)) + 2, 15))
    assert harm.cut_redis(farm.valkey)

    gets_through(job, committed, faults=2)


@pytest.mark.slow
def test_a_result_is_kept_until_redis_is_back_and_no_slot_is_lost(farm):
    job, lost = Job(farm, doubling(1, odd=0, how=f"sleep {LEASE + 1}"), retries=0), farm.counter("slots_lost")
    child = job.running(0)

    farm.valkey.stop()
    wait_for(lambda: job.lines("finished"))
    farm.valkey.start()

    job.ends_undisturbed(1)
    assert (job.repeated(), farm.counter("slots_lost"), child.is_running()) == ({}, lost, True)


def refusals(farm):
    return farm.valkey.client.info("errorstats").get("errorstat_OOM", {"count": 0})["count"]


def test_a_full_redis_only_delays_the_job(farm):
    (job, committed), before = flowing_job(farm), refusals(farm)

    make_room = harm.fill_redis(farm.valkey)
    wait_for(lambda: refusals(farm) > before + 40)
    make_room()

    gets_through(job, committed)


def test_a_new_leader_gets_into_a_full_redis_and_commits_the_reports_that_fill_it(farm):
    job = Job(farm, doubling(1, odd=0), retries=0)
    job.running(0)
    farm.leader().terminate()
    farm.leader().wait()
    job.open_gate()
    job.is_reported(0)
    make_room = harm.fill_redis(farm.valkey)

    farm.coordinators.append(farm.coordinator())

    try:
        job.ends_undisturbed(1)
        wait_for(lambda: not farm.valkey.client.xlen("flowq:default:reports"))
    finally:
        make_room()
    assert job.repeated() == {}


@pytest.mark.slow
def test_a_crash_of_postgresql_that_outlasts_the_lease_redoes_nothing_and_keeps_the_leader(farm, own_postgres):
    standby = farm.coordinator()
    wait_for(lambda: "Standing by" in standby.log.read_text(), what=farm.logs)
    job, committed = flowing_job(farm)
    clock = Job(farm, doubling(1, odd=0, how=f"sleep {LEASE + 0.5}"), priority=1)
    clock.running(0)

    own_postgres.stop()
    wait_for(lambda: clock.lines("finished"))
    own_postgres.start()

    gets_through(job, committed, faults=0)
    clock.ends_undisturbed(1)
    harm.kill(standby)
    assert (harm.epoch(standby), clock.repeated()) == (0, {})


def test_cut_connections_to_postgresql_redo_nothing(farm):
    job, committed = flowing_job(farm)

    for count in range(4, 15, 2):
        assert harm.cut_postgres(farm.env["FLOWQ_DATABASE_URL"])
        job.committed(count)

    gets_through(job, committed, faults=0)


def noise_job(farm, numbers, odd=-1):
    flow = flowq.Workflow()
    image = flow.add("fault.Noise", id="noise", number=flow.each(numbers), odd=odd)
    flow.output("pixels", flow.add("fault.FirstPixels", image=image))
    return Job(farm, flow)


def has_every_image(job, numbers, store):
    assert job.end().status == "completed", job.failures()
    assert job.values() == [[random.Random(number).randbytes(256 * 256)[0] for number in numbers]]
    assert [asset["key"] for asset in job.farm.api.manifest(job.id)] == [[key] for key in range(len(numbers))]
    assert not list(store.writes.folder.iterdir())


def waits_for_the_store(job):
    wait_for(lambda: "blob store" in str(job.farm.api.job(job.id).progress.waiting_for), what=job.farm.logs)


def test_workers_wait_for_a_failing_blob_store_and_say_so(farm, store):
    mend = store.whole.spoil()
    job = noise_job(farm, range(4))

    waits_for_the_store(job)
    mend()

    has_every_image(job, range(4), store)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux can limit another process's files.")
def test_a_store_that_runs_out_of_space_halfway_through_a_blob_keeps_no_part_of_it(farm, store):
    children = [p for worker in farm.workers for p in harm.family(worker) if "spawn_main" in str(p.cmdline())]
    for child in children:
        child.rlimit(psutil.RLIMIT_FSIZE, (30_000, psutil.RLIM_INFINITY))
    job = noise_job(farm, range(10, 14))

    waits_for_the_store(job)
    for child in children:
        child.rlimit(psutil.RLIMIT_FSIZE, (psutil.RLIM_INFINITY, psutil.RLIM_INFINITY))

    has_every_image(job, range(10, 14), store)
    assert all(path.stat().st_size > 256 * 256 for path in store.folder.glob("??/*"))


@pytest.mark.slow
def test_a_node_in_the_coordinator_waits_for_a_failing_blob_store_and_nothing_is_redone(farm, store):
    job = noise_job(farm, range(20, 24), odd=23)
    job.committed(3, "noise")
    job.running(3, what="noise")
    wake = harm.freeze(farm.leader())
    job.open_gate()
    job.is_reported(3)

    mend = store.whole.spoil()
    wake()
    waits_for_the_store(job)
    mend()

    has_every_image(job, range(20, 24), store)
    assert job.repeated("noise") == {}
