"""A job of 10 ms tasks on two slots is paused at 90% and resumed. It has caught up when new work is committed."""

import bench_nodes
import rig

import flowq
from servers import wait_for

ITEMS = 10_000


def measure():
    workflow = flowq.Workflow()
    workflow.add(bench_nodes.work, value=rig.numbers(workflow, ITEMS), seconds=0.01)
    with rig.farm_of(2) as farm:
        job_id = farm.submit(workflow)
        wait_for(lambda: any(n.on_workers and n.done >= 0.9 * ITEMS for n in farm.api.job(job_id).progress.nodes), 600)
        farm.api.stop(job_id, "pause")
        paused = farm.wait(job_id)
        farm.api.resume(job_id)
        assert farm.wait(job_id).status == "completed"
        events = farm.events(job_id)
    generations = [event for event in events if event["type"] == "generation_complete"]
    assert len(generations) == ITEMS
    before, after = (
        [e["time"] for e in generations if (e["job_seq"] > paused.last_seq) == late] for late in (False, True)
    )
    first, again = before[-1] - paused.started_at.timestamp(), after[0] - events[paused.last_seq]["time"]
    ratio = first / again
    return [
        rig.row(
            "Catching up with a job that is 90% done",
            f"{again:.2f} s",
            f"{first:.0f} s at first",
            f"{ratio:.0f}",
            "at least 20",
            ratio >= 20,
        )
    ]


if __name__ == "__main__":
    rig.show(measure())
