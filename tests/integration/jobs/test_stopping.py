"""Pausing and cancelling a job, and submitting its id again."""

import pytest

import flowq
from flowq.protocol.errors import Conflict

from .bench import held_job


def test_pause_lets_running_work_finish_and_resume_does_the_rest(farm, bench):
    job_id = held_job(farm, bench)
    farm.api.stop(job_id, "pause")
    with pytest.raises(Conflict, match="still stopping"):
        farm.api.resume(job_id)
    # The coordinator has acted on the request once it has started a job that was submitted after it.
    probe = flowq.Workflow()
    probe.each([1])
    farm.run(probe)
    bench.gate.touch()
    assert (farm.wait(job_id).status, farm.values(job_id), bench.ran()) == ("paused", [0, 1], [0, 1])

    farm.api.resume(job_id)

    assert (farm.wait(job_id).status, farm.values(job_id), bench.ran()) == ("completed", [0, 1, 2, 3], [2, 3])


def test_what_a_cancelled_node_returns_is_not_a_result(farm, bench):
    job_id = held_job(farm, bench)
    assert "is cancelled" in farm.flowq("cancel", job_id).stdout
    assert farm.values(job_id) == []
    assert [(e["type"], e["status"]) for e in farm.events(job_id)[-2:]] == [
        ("node_update", "cancelled"),
        ("job_update", "cancelled"),
    ]
    assert "already ended" in farm.flowq("pause", job_id, status=2).stderr


def test_the_same_id_with_another_workflow_or_seed_is_refused(farm, bench):
    job = farm.run(bench.each_logged([1])[0], seed=None)
    assert farm.run(bench.each_logged([1])[0], job_id=job.id, seed=None).options.seed == job.options.seed
    with pytest.raises(Conflict, match="different workflow"):
        farm.submit(bench.each_logged([2])[0], job_id=job.id, seed=None)
    with pytest.raises(Conflict, match="different seed"):
        farm.submit(bench.each_logged([1])[0], job_id=job.id, seed=job.options.seed + 1)
    assert bench.ran() == [1]
