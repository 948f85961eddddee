"""A blob of an early pass is lost, and the pass that is made again may lead its loop elsewhere."""

from typing import Any

import pytest

import flowq
from simulation.farm import Farm
from simulation.workloads import sketch

made_again = []
"""While this is empty, the nodes here give what they gave at first."""


def image_of(ctx, text):
    content = text.encode()
    return {"type": "image", "sha256": ctx._runtime.blobs.put(content), "size": len(content)}


@flowq.node("losing.Blend", autosave=True, retries=0)
def blend(earlier: Any, layer: Any, ctx: flowq.Context):
    with ctx._runtime.blobs.open(layer.sha256) as file:
        return image_of(ctx, f"{getattr(earlier, 'sha256', '')} and {file.read()}, try {len(made_again)}")


@flowq.node("losing.Judge")
def judge(image: Any, number: int) -> bool:
    return number < (1 if made_again else 2)


@pytest.fixture
def farm():
    made_again.clear()
    farm = Farm(slots=1, packs=("losing.", "simulated."))
    yield farm
    farm.close()


def layering(judged):
    flow = flowq.Workflow()
    loop = flow.loop(None, max_iterations=3)
    image = flow.add(blend, id="blend", earlier=loop, layer=flow.add(sketch, id="sketch", number=loop["index"]))
    if judged:
        loop.set(condition=flow.add(judge, image=image, number=loop["index"]))
    flow.output("final", loop.set(next=image)["done"])
    return flow


def lose(farm, *places):
    for event in farm.events("job"):
        if event["type"] == "generation_complete" and (event["node_id"], *event["key"]) in places:
            del farm.store.content[event["outputs"]["output"]["sha256"]]
    made_again.append(True)
    farm.resume_after_loss("job")
    farm.wait("job")
    assert (farm.api.job("job").status, list(farm.api.failures("job"))) == ("completed", [])
    assets = list(farm.api.manifest("job"))
    assert all(asset["sha256"] in farm.store.content for asset in assets)
    return assets


def test_a_lost_image_that_a_later_pass_has_read_is_made_again_with_an_earlier_pass(farm):
    farm.run("job", layering(judged=False))
    assets = lose(farm, ("blend", 0), ("sketch", 2))
    assert sorted(list(asset["key"]) for asset in assets) == [[], [0], [1], [2]]


def test_a_loop_that_now_ends_sooner_keeps_none_of_its_later_passes(farm):
    farm.run("job", layering(judged=True))
    assets = {tuple(asset["key"]): asset for asset in lose(farm, ("blend", 0))}
    assert sorted(assets) == [(), (0,), (1,)]
    assert (assets[()]["sha256"], assets[()]["metadata"]["passes"]) == (assets[1,]["sha256"], 2)
