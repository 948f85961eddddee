"""Healthy work that Celery, left to itself, repeats, starves or refuses."""

import json
from contextlib import contextmanager
from itertools import takewhile

import psutil
import pytest

import flowq
from faults.rig import LEASE, Job, doubling
from flowq.bus.queues import TASK
from servers import wait_for

pytestmark = pytest.mark.slow


@contextmanager
def redelivering(farm):
    """At the end, put every task that was sent meanwhile on its queue again, as a visibility timeout would."""
    redis = farm.valkey.client
    with redis.monitor() as monitor:
        yield
        redis.echo("enough")
        heard = takewhile(lambda command: command != "ECHO enough", (entry["command"] for entry in monitor.listen()))
        sent = [command.split(" ", 2)[1:] for command in heard if command.startswith("LPUSH")]
    assert sent
    for queue, message in sent:
        assert json.loads(message)["headers"]["task"] == TASK
        redis.lpush(queue, message)


def test_celery_scenario_01_a_node_that_outlasts_every_timeout_runs_once(farm):
    with redelivering(farm):
        job = Job(farm, doubling(1, odd=0, how=f"sleep {LEASE * 2}"))
        job.running(0)

    job.ends_undisturbed(1)
    Job(farm, doubling(4)).ends_undisturbed(4)
    assert job.executions() == {0: 1}


def test_celery_scenario_02_twenty_nodes_that_wait_behind_a_long_one_each_run_once(farm):
    other = Job(farm, doubling(1, odd=0))
    other.running(0)
    with redelivering(farm):
        job = Job(farm, doubling(25, odd=4, how=f"sleep {LEASE}", seconds=0.05))
        job.running(4)

    job.ends_undisturbed(25)
    other.ends_undisturbed(1)
    assert job.repeated() == {}


def test_celery_scenario_12_short_nodes_do_not_wait_behind_a_long_one(farm):
    job = Job(farm, doubling(400, odd=200))

    job.running(200)
    Job(farm, doubling(20)).ends_undisturbed(20)

    assert job.committed(399) == set(range(400)) - {200}
    job.ends_undisturbed(400)
    assert job.repeated() == {}


def test_celery_scenario_09_a_node_that_holds_the_interpreter_keeps_its_lease(farm):
    lost = farm.counter("slots_lost")

    job = Job(farm, doubling(1, odd=0, how=f"native {LEASE + 2}"))

    job.ends_undisturbed(1)
    assert (job.executions(), farm.counter("slots_lost")) == ({0: 1}, lost)


def test_celery_scenario_06_a_device_that_refuses_a_forked_process_works_even_after_a_crash(farm):
    flow = flowq.Workflow()
    flow.add("fault.OnDevice", number=flow.each(range(2)))
    first = Job(farm, flow)
    assert first.end().status == "completed"

    for pid in set(first.values()):
        (child := psutil.Process(pid)).kill()
        wait_for(lambda child=child: not child.is_running())

    second = Job(farm, flow)
    assert second.end().status == "completed"
    assert not set(first.values()) & set(second.values())


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_celery_scenario_08_a_node_may_use_multiprocessing(farm, method):
    flow = flowq.Workflow()
    flow.add("fault.WithHelpers", method=method)

    job = Job(farm, flow)

    assert job.end().status == "completed", job.failures()
    assert job.values() == [[1, 2, 3]]
