"""New options for a job that is under way take effect as it runs, or are refused by name."""

import warnings
from pathlib import Path

import pytest

import flowq
from servers import wait_for


class Gates:
    """Jobs of orders.Gated, whose items end only when the test lets them."""

    def __init__(self, folder):
        self.folder = Path(folder)
        (self.folder / "calls").touch()

    def workflow(self, *values):
        workflow = flowq.Workflow()
        workflow.add("orders.Gated", id="gated", value=workflow.each(values), gates=str(self.folder))
        return workflow

    def open(self, *values):
        for value in values:
            (self.folder / value).touch()

    def calls(self):
        return (self.folder / "calls").read_text().split()

    def await_call(self, value, shell):
        wait_for(lambda: value in self.calls(), 120, shell.logs)


@pytest.fixture
def gates(tmp_path):
    gates = Gates(tmp_path)
    yield gates
    gates.open("all")


def await_log(process, job_id, text):
    """The leader has taken the change."""
    lines = process.log.read_text
    wait_for(lambda: any(job_id in line and text in line for line in lines().splitlines()), 120, lines)


def by_command(farm, job_id, workflow):
    assert "Changed priority from 0 to 9." in farm.flowq("resume", job_id, "--priority", 9, "--detach").stderr


def by_the_same_command(farm, job_id, workflow):
    workflow.save(farm.folder / "same.json")
    done = farm.flowq("run", "same.json", "--job-id", job_id, "--priority", 9, "--detach", env=farm.remote)
    assert "Changed priority from 0 to 9." in done.stderr


def by_http(farm, job_id, workflow):
    assert farm.post(f"/api/jobs/{job_id}/resume", {"priority": 9})["options"]["priority"] == 9


def by_handle(farm, job_id, workflow):
    farm.client.job(job_id).resume(priority=9)


def by_the_same_submission(farm, job_id, workflow):
    farm.client.submit(workflow, job_id=job_id, priority=9)


@pytest.mark.parametrize("change", [by_command, by_the_same_command, by_http, by_handle, by_the_same_submission])
def test_a_raised_priority_gets_the_next_slot_and_no_work_is_redone(farm, gates, change):
    first = farm.submit(gates.workflow("a0", "a1", "a2"), priority=5)
    gates.await_call("a0", farm)
    second = farm.submit(workflow := gates.workflow("b0", "b1", "b2"))
    wait_for(lambda: farm.api.job(second).progress.nodes, 120, farm.logs)
    change(farm, second, workflow)
    await_log(farm.leader, second, "Going on with priority 9")
    gates.open("all")
    assert [(job.status, job.run) for job in map(farm.wait, (first, second))] == [("completed", 1)] * 2
    calls = gates.calls()
    assert sorted(calls) == ["a0", "a1", "a2", "b0", "b1", "b2"]
    # The slot may start a1 before it has been taken back.
    assert calls.index("b0") < calls.index("a2")


@pytest.mark.slow
def test_the_window_and_retries_change_in_flight_and_outlive_the_leader(make_farm, database_url, gates):
    farm = make_farm(database_url, [Path(__file__).with_name("order_nodes.py")])
    leader = farm.coordinator()
    farm.worker(slots=2)
    job = farm.submit(gates.workflow("a", "bad1", "c", "bad2"), window=1)
    gates.await_call("a", farm)
    farm.wait_for_slots(2)
    assert gates.calls() == ["a"]
    farm.api.resume(job, {"window": 2, "retries": 1})
    gates.await_call("bad1", farm)
    gates.open("bad1")
    wait_for(lambda: "bad1 will not do" in farm.logs(), 120, farm.logs)

    leader.terminate()
    leader.wait()
    farm.coordinator()
    gates.open("all")
    assert farm.wait(job).run == 1
    assert sorted(gates.calls()) == ["a", "bad1", "bad1", "bad2", "bad2", "c"]


def test_fail_fast_can_be_turned_off_before_it_gives_up(farm, gates):
    values = [f"bad{number}" for number in range(12)]
    job = farm.submit(gates.workflow(*values), fail_fast=1)
    gates.await_call("bad0", farm)
    farm.api.resume(job, {"fail_fast": 0})
    await_log(farm.leader, job, "Going on with fail_fast 0")
    gates.open("all")
    assert farm.wait(job).failures == 12
    assert sorted(gates.calls()) == sorted(values)


def test_a_raised_pending_limit_saves_the_job_that_the_old_one_would_end(farm, gates):
    def waiting_for(value):
        workflow = flowq.Workflow()
        gate = workflow.add("orders.Gated", value=value, gates=str(gates.folder))
        items = workflow.add("flowq.input.Stream", id="items")
        workflow.add("nodetool.text.Concat", a=items, b=gate)
        return farm.client.submit(workflow, max_pending_keys=2)

    saved = waiting_for("a")
    gates.await_call("a", farm)
    ended = waiting_for("b")
    saved.resume(max_pending_keys=100)
    await_log(farm.leader, saved.id, "Going on with max_pending_keys 100")
    for job in (saved, ended):
        job.push("items", *"0123456789")
        job.end("items")
    assert "max_pending_keys" in farm.wait(ended.id).error
    gates.open("all")
    assert farm.wait(saved.id).status == "completed"


def test_abort_stops_a_job_that_has_a_failure_and_skip_is_refused_with_the_next_step(farm, gates):
    gates.open("bad")
    job = farm.client.submit(workflow := gates.workflow("bad", "b"))
    wait_for(lambda: job.state().failures, 120, farm.logs)
    refusal = farm.post(f"/api/jobs/{job.id}/resume", {"on_error": "skip", "priority": 3}, 409)
    assert f"`flowq pause {job.id}`, then `flowq resume {job.id} --on-error skip`" in refusal
    with pytest.raises(flowq.FlowqError, match="on_error cannot change from continue to skip"):
        farm.client.submit(workflow, job_id=job.id, on_error="skip")
    assert (
        "(--workers) have no effect" in farm.flowq("resume", job.id, "--workers", 2, env=farm.remote, status=2).stderr
    )
    assert job.state().options.priority == 0
    with pytest.warns(flowq.FlowqWarning, match="does not retry the items that have failed"):
        job.resume(on_error="abort")
    assert "its policy is abort. ValueError: bad will not do" in farm.wait(job.id).error


def test_a_repeated_submission_changes_only_what_it_names_and_a_stopped_job_says_what_it_keeps(farm, gates):
    job = farm.client.submit(workflow := gates.workflow("a"), priority=4, retries=1)
    with warnings.catch_warnings(action="error", category=flowq.FlowqWarning):
        farm.client.submit(workflow, job_id=job.id, priority=0)
    assert (job.state().options.priority, job.state().options.retries) == (0, 1)
    gates.open("all")
    farm.wait(job.id)
    with pytest.warns(flowq.FlowqWarning, match="has stopped, and keeps priority=0"):
        farm.client.submit(workflow, job_id=job.id, priority=7)
    assert job.state().run == 1


@pytest.mark.slow
def test_a_detached_job_on_the_embedded_farm_takes_a_priority_and_refuses_more_slots(shell, gates):
    gates.workflow("a").save(shell.folder / "gated.json")
    pack = Path(__file__).with_name("order_nodes.py")
    shell.flowq("run", "gated.json", "--nodes", pack, "--job-id", "night", "--workers", 1, "--detach")
    gates.await_call("a", shell)
    refusal = shell.flowq("resume", "night", "--workers", 3, "--detach", status=2).stderr
    assert "(--workers) have no effect on the farm that is already running" in refusal
    assert "Changed priority from 0 to 9." in shell.flowq("resume", "night", "--priority", 9, "--detach").stderr
    wait_for(lambda: "Going on with priority 9" in shell.logs(), 120, shell.logs)
    assert gates.calls() == ["a"]
