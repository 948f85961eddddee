"""Jobs that cannot go on as they are: each either gets going again, or says why not."""

import json
import resource
from pathlib import Path

import psutil
import pytest

import flowq
from faults.rig import Job, doubling
from servers import wait_for

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def rig_options():
    return {"more_packs": [Path(__file__).with_name("channel_nodes.py")]}


def reasons(farm, job):
    return farm.api.job(job.id).progress.waiting_for


def test_subscribers_that_fill_every_slot_give_way_to_their_publisher(farm):
    workflow = flowq.Workflow()
    # The subscribers are the later stage, so placement prefers them to everything that leads to the publisher.
    numbers = workflow.add("nodetool.control.Reroute", input_value=workflow.each(range(30)))
    deep = workflow.add("nodetool.control.Reroute", input_value=numbers)
    workflow.output("heard", workflow.add("fault.Subscribe", number=deep, channel="second"))
    workflow.add("fault.Relay")
    workflow.add("fault.Publish", number=workflow.add("fault.Prepare", number=4))
    job = Job(farm, workflow)
    assert job.end().status == "completed", job.failures()
    assert job.values("heard") == [number + 50 for number in range(30)]


def test_subscribers_give_way_to_a_later_item_of_their_own_node(farm):
    workflow = flowq.Workflow()
    workflow.add("fault.Subscribe", number=workflow.each(range(4)), channel="own", publisher=3)
    job = Job(farm, workflow)
    assert job.end().status == "completed", job.failures()
    assert job.values() == [100, 101, 102, 103]


def test_a_job_whose_subscribers_nobody_answers_names_the_channel(farm):
    workflow = flowq.Workflow()
    workflow.add("fault.Subscribe", id="listen", number=workflow.each(range(2)), channel="silent")
    job = Job(farm, workflow)
    wait_for(lambda: reasons(farm, job) == ['a message on the channel "silent", which node "listen" reads.'])
    farm.api.stop(job.id, "cancel")
    assert job.end().status == "cancelled"


def test_a_database_that_cannot_grow_is_named_and_the_job_goes_on_once_it_can(farm):
    job = Job(farm, doubling(20, odd=10))
    job.running(10)
    leader = psutil.Process(farm.leader().pid)
    limits = leader.rlimit(resource.RLIMIT_FSIZE)
    leader.rlimit(resource.RLIMIT_FSIZE, (1, limits[1]))
    try:
        job.open_gate()
        wait_for(lambda: (farm.api.obstacle() or "").startswith("the database: disk"))
        [said] = json.loads(farm.flowq("status", job.id, "--json").stdout)["progress"]["waiting_for"]
        assert said.startswith("the database: disk") and "space" in said
    finally:
        leader.rlimit(resource.RLIMIT_FSIZE, limits)
    job.ends_undisturbed(20)
    wait_for(lambda: farm.api.obstacle() is None)
