"""Two ComfyUI servers behind a whole farm: whose fault a death is, and what becomes of an item's further images."""

import json
from pathlib import Path

import PIL.Image
import pytest

import flowq
import further_nodes
from comfyui_stand_in import comfyui, expected, node, text_to_image
from flowq.protocol.values import references_in

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def servers():
    with comfyui() as first, comfyui() as second:
        yield first, second


@pytest.fixture(scope="module")
def farm(make_shared_farm, servers):
    farm = make_shared_farm(packs=[Path(further_nodes.__file__)])
    farm.coordinator()
    farm.worker(*(word for each in servers for word in ("--comfyui", each.url)), slots=0)
    farm.wait_for_slots(2)
    return farm


def drawing(farm, prompts, **changed):
    (path := farm.folder / "flow.json").write_text(json.dumps(text_to_image() | changed))
    flow = flowq.Workflow()
    settings = {"model": f"comfyui:{path}", "prompt": flow.each(prompts), "seed": 1}
    return flow, flow.add("nodetool.image.TextToImage", id="image", **settings)


def colours(farm, job, name):
    """Of every image that its results name."""
    files = (farm.api.blobs.open(each["sha256"]) for each in references_in(farm.values(job.id, name)))
    return [PIL.Image.open(file).convert("RGB").getpixel((0, 0)) for file in files]


def test_only_the_item_that_kills_the_servers_fails_and_each_other_has_its_own_image(farm):
    prompts = ["crash" if number in (5, 14) else f"bird {number}" for number in range(24)]
    flow, image = drawing(farm, prompts)
    flow.output("image", image)
    job = farm.wait(farm.submit(flow, retries=0, cache=False))
    assert sorted(failure["key"][0] for failure in farm.api.failures(job.id)) == [5, 14]
    assert colours(farm, job, "image") == [expected(each, 1) for each in prompts if each != "crash"]


def test_further_images_pass_through_a_users_node_and_the_cache_and_outlast_a_prune(farm, servers):
    flow, image = drawing(
        farm,
        ["a hare"],
        size=node("RepeatLatentBatch", samples=["blank", 0], amount=3),
        blank=node("EmptyLatentImage", width=48, height=32, batch_size=1),
    )
    flow.output("image", passed := flow.add(further_nodes.passed_on, image=image))
    flow.output("last", flow.add(further_nodes.last, id="last", image=passed))
    first = farm.run(flow)
    drawn = sum(len(each.ran) for each in servers)
    second = farm.run(flow)
    farm.flowq("prune", first.id)
    assert colours(farm, second, "image") == [expected("a hare", seed) for seed in (1, 2, 3)]
    assert colours(farm, second, "last") == [expected("a hare", 3)]
    assert sum(len(each.ran) for each in servers) == drawn
