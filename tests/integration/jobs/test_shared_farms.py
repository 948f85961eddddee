"""The suite's own promise: a module finds nothing of another's on a farm that they share."""

import flowq
from served_farm import echoing


def drawing():
    workflow = flowq.Workflow()
    workflow.add("nodetool.image.TextToImage", model="procedural", prompt="a heron", width=16, height=16, seed=1)
    return workflow


def test_a_farm_that_was_lent_has_no_jobs_cache_entries_files_or_drains(served):
    with served.lent():
        served.run(drawing(), job_id="birds")
        served.submit(echoing(), job_id="running")
        served.api.stop(served.submit(echoing(), job_id="paused"), "pause")
        served.wait("paused")
        (served.root / "table.csv").touch()
        served.flowq("export", "birds", "--out", "out")
        slot = served.slots()[0]
        served.api.operator.drain(slot.name), served.api.operator.drain(slot.host)

    assert served.api.jobs() == list(served.api.blobs.entries()) == list(served.root.iterdir()) == []
    assert not (served.folder / "out").exists() and not served.api.view().drained
    job = served.run(drawing(), job_id="birds")
    (drawn,) = served.events("birds", "generation_complete")
    assert (job.status, job.run) == ("completed", 1) and drawn["worker"]
