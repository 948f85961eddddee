"""Items that kill their process, hang, or ignore a cancel, and generators that die halfway."""

import pytest

import flowq
from faults.rig import Job, doubling, has_ended
from servers import wait_for

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def rig_options():
    return {"workers": 1}


def fails_alone(job, count, item):
    assert job.end().status == "failed"
    assert job.values() == [number * 2 for number in range(count) if number != item]
    [failure] = job.failures()
    assert failure["key"] == [item]
    return failure


def test_celery_scenario_03_an_item_that_kills_its_process_fails_alone_though_it_shared_a_task(farm):
    job = Job(farm, doubling(300, odd=200, how="die"))

    failure = fails_alone(job, 300, 200)

    assert failure["attempts"] == 3 and "Its process died: signal 9 (SIGKILL)" in failure["error"]
    assert job.executions()[200] == 4, "once in a shared task, which is free, and three times alone"
    assert max(count for item, count in job.executions().items() if item != 200) <= 2


@pytest.mark.parametrize(("how", "error"), [("memory", "MemoryError"), ("exit", "SystemExit: 1")])
def test_celery_scenario_03_an_item_that_raises_what_would_end_a_worker_fails_alone(farm, how, error):
    job = Job(farm, doubling(6, odd=2, how=how), retries=1)

    assert fails_alone(job, 6, 2)["error"] == error
    assert job.repeated() == {2: 2}
    assert len({pid for _, _, pid, _ in job.lines("double")}) == 1


def timed(how):
    flow = flowq.Workflow()
    node = flow.add("fault.Double", id="double", number=flow.each(range(4)), odd=1, how=how, model="0")
    node.configure(timeout=1, retries=0)
    return flow


def test_a_timeout_in_python_code_keeps_the_process_and_its_models(farm):
    job = Job(farm, timed("sleep 600"))

    assert fails_alone(job, 4, 1)["error"] == "Timed out after 1 s."
    assert job.repeated() == {}
    assert len({pid for _, _, pid, _ in job.lines("double")}) == 1


def test_a_timeout_in_native_code_replaces_the_process(farm):
    job = Job(farm, timed("native 600"))
    child = job.running(1)

    assert fails_alone(job, 4, 1)["error"] == "Timed out after 1 s."
    wait_for(lambda: has_ended(child))


def test_a_cancel_that_the_node_heeds_keeps_the_model_loaded(farm):
    job = Job(farm, doubling(4, odd=1, model="0.0"))
    child = job.running(1)

    farm.api.stop(job.id, "cancel")

    assert job.end().status == "cancelled"
    (later := Job(farm, doubling(1, model="0.0"))).ends_undisturbed(1)
    assert (job.executions("cancelled"), later.running(0)) == ({1: 1}, child)
    assert (len(job.lines("load")), len(later.lines("load"))) == (1, 0)
    assert 1 not in job.committed(0)


def test_a_cancel_that_the_node_ignores_is_forced_and_ends_its_subprocesses(farm):
    job = Job(farm, doubling(4, odd=1, how="subprocess"))
    child = job.running(1)
    [helper] = wait_for(child.children)

    farm.api.stop(job.id, "cancel")

    assert job.end().status == "cancelled"
    Job(farm, doubling(1)).ends_undisturbed(1)
    assert has_ended(child) and has_ended(helper) and job.failures() == []


def test_celery_scenario_07_a_slot_recovers_from_a_crash_though_its_model_loads_slowly(farm):
    """Slower than Celery's own four seconds for a new child, and than the lease."""
    job = Job(farm, doubling(3, odd=1, model="4.2"))

    job.running(1).kill()

    job.ends_undisturbed(3)
    assert (len(job.lines("load")), job.executions()[1]) == (2, 2)


def test_a_slot_that_is_alive_but_takes_no_tasks_starts_afresh(farm):
    (first := Job(farm, doubling(1))).ends_undisturbed(1)
    (child := first.running(0)).suspend()

    job = Job(farm, doubling(2), retries=0)

    job.ends_undisturbed(2)
    assert has_ended(child) and job.repeated() == {}


def killed_halfway(farm, generator, salted, released):
    flow = flowq.Workflow()
    doubled = flow.add("fault.Double", id="double", number=flow.add(generator, id="frames", salted=salted))
    flow.output("each", doubled)
    flow.output("all", flow.collect(doubled))
    job = Job(farm, flow)
    child = job.running(None, what="halfway")
    wait_for(lambda: committed_frames(job) == released, what="frames")
    child.kill()
    job.open_gate()
    return job, child.pid * 100


def committed_frames(job):
    with job.farm.api.database.read() as connection:
        serial = job.farm.api.serial(job.id)
        return connection.exec_driver_sql("SELECT count(*) FROM frames WHERE job = ?", (serial,)).scalar()


def test_a_generator_that_dies_after_releasing_frames_goes_on_from_them(farm):
    job, _ = killed_halfway(farm, "fault.Frames", salted=False, released=3)

    assert job.end().status == "completed"
    assert job.values("all") == [job.values("each")] == [[0, 2, 4, 6, 8, 10]]
    assert (job.executions("frames"), job.repeated()) == ({None: 2}, {})


def test_a_generator_that_does_not_reproduce_its_frames_fails_and_those_released_stand(farm):
    job, salt = killed_halfway(farm, "fault.Frames", salted=True, released=3)

    assert job.end().status == "failed"
    assert (job.values("each"), job.values("all")) == ([(salt + position) * 2 for position in range(3)], [])
    [failure] = job.failures()
    assert "did not reproduce the 3 frames" in failure["error"] and "atomic=True" in failure["error"]


def test_an_atomic_generator_that_dies_gives_only_the_frames_of_its_next_attempt(farm):
    job, _ = killed_halfway(farm, "fault.AtomicFrames", salted=True, released=0)

    assert job.end().status == "completed"
    salt = job.running(None, times=2, what="frames").pid * 100
    assert job.values("all") == [[(salt + position) * 2 for position in range(6)]]
    assert job.repeated() == {}
