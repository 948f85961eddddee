"""Images made from others on a real farm: through the cache, a process of their own, and an edited table."""

from pathlib import Path

import pytest

import ancestry_nodes as kin
import flowq
from commands import Terminal

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def farm(make_shared_farm):
    farm = make_shared_farm(packs=[Path(kin.__file__)])
    farm.coordinator()
    farm.worker()
    farm.wait_for_slots(1)
    return farm


def pipeline(prompts, skus, stream=False):
    flow = flowq.Workflow()
    rows = flow.add("nodetool.control.ForEach", id="rows", input_list=list(map(list, zip(prompts, skus, strict=True))))
    prompt, sku = (flow.add("nodetool.list.GetElement", id=f"cell{n}", values=rows["output"], index=n) for n in (0, 1))
    settings = {"model": "procedural", "width": 32, "height": 32, "seed": 7, "prompt": prompt, "row": rows["index"]}
    image = flow.add("nodetool.image.TextToImage", id="image", labels=sku, **settings)
    cached = flow.add(kin.cached, id="cached", image=flow.add(kin.batched, id="batched", image=image))
    flow.add(kin.turns, id="turns", image=cached)
    flow.add("nodetool.image.ImageToImage", id="redrawn", model="procedural", prompt="in ink", seed=9, image=cached)
    flow.output("small", flow.add("nodetool.image.Scale", id="scale", image=cached, scale=0.5))
    if stream:
        flow.add("nodetool.image.SaveImage", id="saved", image=flow.add(kin.forward, id="forward", image=cached))
    return flow


def skus(*names):
    return [{"columns": {"sku": name}, "n": 0, "output_name": name} for name in names]


def test_a_cached_image_takes_the_row_of_the_job_that_uses_it(farm):
    first = farm.run(pipeline(["a fox", "a heron"], skus("A", "B"), stream=True))
    second = farm.run(pipeline(["a heron", "a heron"], skus("C", "D")))
    drawn = [event for event in farm.events(second.id, "generation_complete") if event["worker"]]
    assert not {"image", "cached", "redrawn"} & {event["node_id"] for event in drawn}
    for job, prompts, names in ((first, ["a fox", "a heron"], "AB"), (second, ["a heron"] * 2, "CD")):
        assets = list(farm.api.manifest(job.id))
        for asset in assets:
            metadata, row = asset["metadata"], asset["key"][0]
            assert (metadata["row"], metadata["columns"], metadata["n"]) == (row, {"sku": names[row]}, 0)
            assert metadata.get("made_from") == (None if asset["node"] == "image" else "image")
            own, inherited = (metadata["prompt"], metadata["seed"]), (prompts[row], 7)
            if asset["node"] == "redrawn":
                assert (own, (metadata["ancestor_prompt"], metadata["ancestor_seed"])) == (("in ink", 9), inherited)
            else:
                assert own == inherited
        suffixes = ["", "-cached", "-redrawn", "-small", "-turns", "-turns", *["-saved"] * (job is first)]
        wanted = sorted(name + suffix for name in names for suffix in suffixes)
        assert sorted(asset["metadata"]["output_name"] for asset in assets) == wanted


def test_an_edited_column_reaches_every_descendant_and_runs_no_node(farm, tmp_path):
    terminal, prompts = Terminal(tmp_path, farm), ["a snail", "a moth"]

    def run(labels, *options):
        pipeline(prompts, labels, stream=True).save(tmp_path / "flow.json")
        terminal.flowq("run", "flow.json", "--job-id", "edited", "--out", "out", "--no-cache", *options)
        ran = [event for event in farm.events("edited", "generation_complete") if event["worker"]]
        return len(ran), {asset["number"]: asset["metadata"] for asset in farm.api.manifest("edited")}

    ran, before = run(skus("E", "F"))
    files = terminal.files("out")
    ran_in_all, after = run(skus("E", "G"), "--update")
    assert ran_in_all == ran
    assert {number: metadata for number, metadata in before.items() if metadata["row"] == 0}.items() <= after.items()
    assert sorted(line["columns"]["sku"] for line in terminal.manifest("out")) == ["E"] * 7 + ["G"] * 7
    assert terminal.files("out") == {name.replace("/F", "/G"): content for name, content in files.items()}
    assert run(skus("E", "G"), "--update") == (ran, after)
