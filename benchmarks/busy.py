"""Eight slots on 100 ms tasks: the time inside nodes, as a share of the slots' time from the job's start to its end."""

import bench_nodes
import rig

import flowq

SLOTS = 8
ITEMS = 1600


def measure():
    workflow = flowq.Workflow()
    workflow.add(bench_nodes.work, value=rig.numbers(workflow, ITEMS), seconds=0.1)
    with rig.farm_of(SLOTS) as farm:
        job = farm.run(workflow)
        inside = sum(ended - began for began, ended in farm.values(job.id))
    share = inside / (SLOTS * rig.seconds_of(job))
    return [
        rig.row(
            "8 slots on 100 ms tasks",
            f"{rig.seconds_of(job):.1f} s",
            f"{inside / SLOTS:.1f} s inside nodes",
            f"{share:.1%} busy",
            "at least 95%",
            share >= 0.95,
        )
    ]


if __name__ == "__main__":
    rig.show(measure())
