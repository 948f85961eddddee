"""What the benchmarks share: a real farm, the diamond workload, and the form of a result."""

import tempfile
from contextlib import contextmanager
from pathlib import Path

import bench_nodes

import flowq
from farms import LiveFarm


def row(what, ours, peer, ratio, target, met):
    return {"what": what, "flowq": ours, "peer": peer, "ratio": ratio, "target": target, "met": met}


def show(rows):
    for each in rows:
        verdict = {True: "met", False: "MISSED", None: ""}[each["met"]]
        print(
            f"| {each['what']} | {each['flowq']} | {each['peer']} | {each['ratio']} | {each['target']} | {verdict} |",
            flush=True,
        )


@contextmanager
def farm_of(slots, database=None):
    with tempfile.TemporaryDirectory(prefix="flowq-bench-") as folder:
        farm = LiveFarm(folder, database, [bench_nodes.__file__])
        try:
            farm.leader = farm.coordinator()
            farm.worker(slots=slots)
            farm.wait_for_slots(slots)
            yield farm
        finally:
            farm.close()


def numbers(workflow, count):
    return workflow.add("nodetool.list.GenerateSequence", stop=count)


def diamond(items):
    workflow = flowq.Workflow()
    item = numbers(workflow, items)
    sides = {"a": workflow.add(bench_nodes.left, value=item), "b": workflow.add(bench_nodes.right, value=item)}
    workflow.add(bench_nodes.join, **sides)
    return workflow


def run_attached(farm, workflow, job_id):
    """With the command line following every event and then writing the output folder, as a user would have it."""
    workflow.save(farm.folder / "workflow.json")
    farm.flowq("run", "workflow.json", "--job-id", job_id, "--out", job_id)
    return farm.api.job(job_id)


def seconds_of(job):
    return (job.ended_at - job.started_at).total_seconds()


def check_diamond(farm, job_id, items):
    with Path(farm.folder, job_id, "outputs.jsonl").open() as lines:
        right = sum(line.endswith(f'"key": [{i}], "value": {3 * i + 1}}}\n') for i, line in enumerate(lines))
    assert right == items, f"{right} of {items} results are right"
