"""Checking a chain of 5,000 nodes, beside one of 500: the time for each node should be the same."""

import gc
import timeit

import bench_nodes
import rig

import flowq
from flowq.graph.builder import graph_of
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.sdk.registry import LocalDescriptors


def seconds(length):
    workflow = flowq.Workflow()
    value = rig.numbers(workflow, 1)
    for _ in range(length - 1):
        value = workflow.add(bench_nodes.join, a=value, b=value)
    return min(
        timeit.repeat(lambda: prepare(graph_of(workflow), {}, LocalDescriptors(), LocalFiles()), gc.enable, number=1)
    )


def measure():
    small, large = seconds(500), seconds(5000)
    ratio = large / small / 10
    return [
        rig.row(
            "Checking 5,000 nodes",
            f"{large * 1000:.0f} ms",
            f"{small * 1000:.0f} ms for 500",
            f"{ratio:.2f} for each node",
            "linear",
            ratio < 2,
        )
    ]


if __name__ == "__main__":
    rig.show(measure())
