"""An input image that was fetched ahead behaves as one that is read from a folder when it is needed."""

from pathlib import Path

import pytest

import flowq
from faults.rig import Job

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def rig_options():
    return {"workers": 1, "more_packs": [Path(__file__).with_name("pipeline_nodes.py")]}


@pytest.mark.parametrize("how", ["copy", "send to a pool", "read in a fork", "pipe", "catch the encoder's refusal"])
def test_a_node_may(farm, how):
    flow = flowq.Workflow()
    image = flow.add("pipe.Paint", number=flow.each(range(6)), side=1024)
    flow.output("works", flow.add("pipe.Handle", image=image, how=how))
    job = Job(farm, flow)
    assert (job.end().status, job.values()) == ("completed", [True] * 6), job.failures()


def test_a_value_that_only_looks_like_a_reference_is_passed_on(farm):
    flow = flowq.Workflow()
    flow.output(
        "count", flow.add("pipe.Count", values=flow.add("pipe.Describe", image=flow.add("pipe.Paint", number=1)))
    )
    job = Job(farm, flow)
    assert (job.end().status, job.values()) == ("completed", [1])
