"""Workers that are killed, frozen and reclaimed. No job here has a retry to spend."""

import json
import signal
import sys
from pathlib import Path

import pytest

from faults import harm
from faults.rig import Job, doubling, has_ended
from servers import wait_for


@pytest.fixture(scope="module")
def rig_options():
    return {"worker_options": ("--drain-seconds", 60)}


def held_job(farm, **settings):
    """Item 3 is running and all others are committed. Returns the job and the process that runs item 3."""
    job = Job(farm, doubling(8, odd=3, seconds=0.1, **settings), retries=0)
    job.committed(7)
    return job, job.running(3)


def both_slots_work(farm):
    """So each has dealt with whatever it was sent before. Returns their children."""
    jobs = [Job(farm, doubling(1, odd=0)) for _ in range(2)]
    children = [job.running(0) for job in jobs]
    for job in jobs:
        job.ends_undisturbed(1)
    return children


def drains(farm):
    wait_for(lambda: any(slot.state == "draining" for slot in farm.slots()), what=farm.logs)


def test_celery_scenario_04_a_child_killed_in_a_node_costs_only_that_item(farm):
    job, child = held_job(farm, how="subprocess")
    [helper] = wait_for(child.children)
    job.open_gate()

    child.kill()

    job.ends_undisturbed(8)
    assert job.repeated() == {3: 2}
    wait_for(lambda: has_ended(helper))


def test_a_slot_whose_main_process_is_killed_is_started_again_and_leaves_nothing(farm):
    job, child = held_job(farm, how="subprocess")
    wait_for(child.children)
    job.open_gate()
    slot = child.parent()
    processes, folder = harm.family(slot), Path(json.loads(slot.environ()["FLOWQ_WORKER_SETUP"])["folder"])
    traces = [folder, *Path("/dev/shm").glob(f"sem.{folder.name}-*")]
    assert len(traces) > 1 or sys.platform != "linux"

    slot.kill()

    job.running(3, times=2)
    job.ends_undisturbed(8)
    assert job.repeated() == {3: 2}
    wait_for(lambda: all(map(has_ended, processes)) and not any(map(Path.exists, traces)))


def test_the_work_of_a_killed_worker_goes_to_another(farm):
    job, child = held_job(farm)

    harm.kill(farm.worker_of(child))

    job.ends_undisturbed(8)
    assert (job.repeated(), job.attempts()) == ({3: 2}, {1})


def test_slots_end_with_their_killed_supervisor_and_hand_their_work_back(farm):
    job, child = held_job(farm)
    processes = harm.family(worker := farm.worker_of(child))

    worker.kill()

    wait_for(lambda: all(map(has_ended, processes)))
    job.ends_undisturbed(8)
    assert (job.repeated(), job.attempts()) == ({3: 2}, {1})


@pytest.mark.slow
def test_a_busy_worker_that_wakes_after_its_work_went_elsewhere_changes_nothing_and_works_again(farm):
    job, child = held_job(farm)
    wake = harm.freeze(farm.worker_of(child))
    assert job.running(3, times=2) != child
    job.ends_undisturbed(8)
    history = farm.events(job.id)

    wake()

    assert child in both_slots_work(farm)
    assert (farm.events(job.id), job.repeated()) == (history, {3: 2})


@pytest.mark.slow
def test_an_idle_worker_that_wakes_does_not_run_the_task_that_was_taken_from_it(farm):
    wake = harm.freeze(farm.workers[0])
    job = Job(farm, doubling(4, seconds=0.1), retries=0)
    job.ends_undisturbed(4)

    wake()

    both_slots_work(farm)
    assert (job.repeated(), job.attempts()) == ({}, {1})


def test_celery_scenario_11_a_task_sent_to_a_frozen_worker_that_is_then_killed_is_sent_again(farm):
    harm.freeze(farm.workers[0])
    job = Job(farm, doubling(4, seconds=0.1), retries=0)
    job.committed(1)

    harm.kill(farm.workers[0])

    job.ends_undisturbed(4)
    assert (job.repeated(), job.attempts()) == ({}, {1})


def test_sigterm_to_every_process_of_a_worker_lets_its_running_item_finish(farm):
    job, child = held_job(farm)
    processes = harm.family(worker := farm.worker_of(child))

    harm.send(processes, signal.SIGTERM)

    drains(farm)
    job.ends_undisturbed(8)
    assert (job.repeated(), worker.wait()) == ({}, 0)
    wait_for(lambda: all(map(has_ended, processes)))


def test_an_item_whose_subprocess_is_ended_by_the_reclaim_is_handed_back_for_free(farm):
    job, child = held_job(farm, how="subprocess")
    worker, helpers = farm.worker_of(child), wait_for(child.children)
    job.open_gate()
    worker.terminate()
    drains(farm)

    harm.send(helpers, signal.SIGTERM)

    job.ends_undisturbed(8)
    assert (job.repeated(), job.attempts(), worker.wait()) == ({3: 2}, {1}, 0)


def test_celery_scenario_10_a_draining_worker_still_hears_that_its_job_is_cancelled(farm):
    job, child = held_job(farm)
    (worker := farm.worker_of(child)).terminate()
    drains(farm)

    farm.api.stop(job.id, "cancel")

    assert (job.end().status, worker.wait()) == ("cancelled", 0)
    assert (job.executions("cancelled"), job.repeated()) == ({3: 1}, {})


@pytest.mark.slow
def test_work_that_outlasts_the_drain_deadline_is_handed_back_for_free(farm):
    hasty = farm.worker("--drain-seconds", 0.5)
    farm.wait_for_slots(3)
    wakers = [harm.freeze(worker) for worker in farm.workers]
    job = Job(farm, doubling(1, odd=0, how="stubborn"), retries=0)
    child = job.running(0)
    for wake in wakers:
        wake()

    hasty.terminate()

    assert hasty.wait() == 0 and has_ended(child)
    job.ends_undisturbed(1)
    assert (job.repeated(), job.attempts()) == ({0: 2}, {1})
