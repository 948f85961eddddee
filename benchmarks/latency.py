"""A chain of 50 trivial nodes on an idle farm, from submission until the submitter hears of its end."""

import statistics
import time

import bench_celery
import bench_nodes
import rig

import flowq

LENGTH = 50
ROUNDS = 15

_CHAIN = f"""
import statistics, time
from celery import chain
def once():
    began = time.perf_counter()
    assert chain(left.s(0), *(left.s() for _ in range({LENGTH - 1})))().get() == {LENGTH}
    return time.perf_counter() - began
once()
print(statistics.median(once() for _ in range({ROUNDS})))
"""


def measure():
    workflow, value = flowq.Workflow(), 0
    for _ in range(LENGTH):
        value = workflow.add(bench_nodes.left, value=value)

    def once():
        began = time.perf_counter()
        job_id = farm.submit(workflow)
        for _ in farm.api.follow(job_id):
            pass
        assert farm.values(job_id) == [LENGTH]
        return time.perf_counter() - began

    with rig.farm_of(2) as farm:
        once()
        ours = statistics.median(once() for _ in range(ROUNDS))
        with bench_celery.worker(farm.valkey.url, 2):
            theirs = bench_celery.client(farm.valkey.url, _CHAIN)
    ratio = ours / theirs
    return [
        rig.row(
            "A chain of 50 nodes",
            f"{ours * 1000:.0f} ms",
            f"Celery chain {theirs * 1000:.0f} ms",
            f"{ratio:.2f}",
            "at most 2",
            ratio <= 2,
        )
    ]


if __name__ == "__main__":
    rig.show(measure())
