"""A pack that was written when its type was not built in, on a farm where only some workers have it."""

import pytest

from flowq import Workflow
from servers import wait_for

pytestmark = pytest.mark.slow

BLUR = "nodetool.image.Blur"
PACK = f"""
import flowq

@flowq.node("{BLUR}")
def blur(image: flowq.Image, size: float = 5) -> str:
    return "the pack's"
"""


@pytest.fixture
def workflow():
    workflow = Workflow()
    canvas = workflow.add("lib.pillow.draw.Background", width=4, height=4)
    workflow.add(BLUR, image=canvas, size=workflow.each(list(range(8))))
    return workflow


def test_it_keeps_its_type_though_neither_the_submitter_nor_the_coordinator_has_it(make_farm, tmp_path, workflow):
    (pack := tmp_path / "blurring.py").write_text(PACK)
    farm = make_farm()
    farm.coordinator()
    with_pack = farm.worker(packs=[pack])
    wait_for(lambda: BLUR in farm.api.descriptors(), 120, farm.logs)
    farm.worker()
    farm.wait_for_slots(2)
    assert farm.values(farm.run(workflow).id) == ["the pack's"] * 8

    with_pack.terminate()
    farm.wait_for_slots(1)
    job = farm.submit(workflow)
    farm.api.stop(job, "pause")
    farm.wait(job)
    farm.api.resume(job)
    wait_for(lambda: "the built-in node, and not the pack's" in str(farm.api.view()), 120, farm.logs)
    assert farm.values(job) == []
