"""Only a HEIC photo makes an invocation wait for a slot that can read one."""

import pytest

import flowq
from flowq.coordinator.core.invocations.invocation import Invocation, NodeState
from flowq.graph.analysis import analyze
from flowq.graph.builder import graph_of
from flowq.protocol.jobs import JobOptions
from flowq.sdk.registry import definitions


@flowq.node("test.Convert")
def convert(image: flowq.Image | None = None, format: str = "") -> int:
    return 0


def photo(format):
    return {"type": "image", "sha256": "a" * 64, "size": 1, "format": format, "width": 1, "height": 1}


@pytest.mark.parametrize(
    ("inputs", "needed"), [({"image": photo("heif")}, True), ({"image": photo("png"), "format": "heif"}, False)]
)
def test_a_setting_that_names_the_format_is_no_photo(inputs, needed):
    workflow = flowq.Workflow()
    workflow.add(convert, id="convert")
    plan = analyze(graph_of(workflow), {"test.Convert": definitions["test.Convert"].descriptor})

    assert Invocation(NodeState(plan.steps["convert"], JobOptions()), (0,), inputs).has_heic == needed
