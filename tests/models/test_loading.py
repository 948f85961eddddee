"""Loads, downloads and a lack of memory in real slots, with real diffusers and a hub on loopback."""

import itertools
from pathlib import Path

import PIL.Image
import pytest

import flowq
import loading_nodes
import tiny_pipeline
from image_bench import distance
from loopback_hub import Hub
from servers import wait_for
from tiny_pipeline import direct, loaded, saved

pytestmark = tiny_pipeline.needs_diffusers

_numbers = itertools.count()


@pytest.fixture(scope="module")
def hub():
    yield (hub := Hub())
    hub.close()


@pytest.fixture(scope="module")
def farm(make_shared_farm, hub, tmp_path_factory):
    """One slot draws, and two others of its host only download."""
    farm = make_shared_farm(packs=[loading_nodes.__file__])
    farm.hub_home = tmp_path_factory.mktemp("hub")
    farm.coordinator(packs=[])
    farm.worker("--tags", "gpu", env=hub.environment(farm.hub_home))
    farm.worker("--tags", "line", slots=2, env=hub.environment(farm.hub_home))
    farm.wait_for_slots(3)
    return farm


def each(node, count=1, tags=(), **inputs):
    workflow = flowq.Workflow()
    workflow.add(node, id="work", value=workflow.each(range(count)), **inputs).configure(tags=tags)
    return workflow


def foxes(model, seeds=2, **inputs):
    workflow, settings = flowq.Workflow(), {"prompt": "a fox", "num_inference_steps": 2, "width": 64, "height": 64}
    workflow.add("nodetool.image.TextToImage", model=model, seed=workflow.each(range(seeds)), **settings | inputs)
    return workflow


def assert_drawn_by(pipeline, farm, job):
    assert job.status == "completed", (list(farm.api.failures(job.id)), farm.logs())
    values = farm.values(job.id)
    seeds = [value["metadata"]["seed"] for value in values]
    assert sorted(seeds) == [0, 1]
    for seed, value in zip(seeds, values, strict=True):
        with farm.api.blobs.open(value["sha256"]) as file, PIL.Image.open(file) as image:
            assert distance(image, direct(pipeline, "a fox", seed, steps=2, width=64, height=64)) <= 1


def attempts(farm, job):
    return max(event["attempt"] for event in farm.events(job.id, "generation_complete"))


@pytest.mark.parametrize(
    ("where", "plan"),
    [
        ("reading", ""),
        ("moving", "model offload"),
        ("denoising", "model offload"),
        ("decoding", "on the card, decoding"),
    ],
)
def test_the_images_are_right_after_running_out_of_memory(farm, tmp_path, where, plan):
    import torch

    is_sdxl = where == "decoding"  # In float16 its VAE is upcast meanwhile.
    model = saved(tmp_path, next(_numbers), "sdxl" if is_sdxl else "sd")
    farm.run(each(loading_nodes.forget))
    assert farm.run(each(loading_nodes.run_out, where=where)).status == "completed"

    job = farm.run(foxes(model, dtype="float16" if is_sdxl else ""))

    pipeline = loaded(model, dtype=torch.float16 if is_sdxl else torch.float32)
    if is_sdxl:
        pipeline.vae.enable_tiling()
    assert_drawn_by(pipeline, farm, job)
    assert attempts(farm, job) == (1 if plan else 2)
    assert ("worked in tiles" in str(farm.values(job.id))) == is_sdxl
    log = (farm.folder / "worker-1.log").read_text()
    assert (f"{model} ran out of memory, and goes on with: {plan}" in log) == bool(plan)


def test_the_command_loads_another_vae_whose_files_are_vouched_for(farm, tmp_path):
    model, pipeline = saved(tmp_path), loaded(tmp_path)
    (farm.folder / "fox.txt").write_text("a fox\n")
    for seed in (1, 2):
        pipeline.vae = tiny_pipeline.build(seed).vae
        pipeline.vae.save_pretrained(farm.folder / "vae")
        options = ["--component", "vae=vae", "--offload", "group", "--steps", 2, "--out", f"out{seed}"]
        farm.flowq("generate", "fox.txt", "--model", model, *options)
        [line] = farm.lines(f"out{seed}/manifest.jsonl")
        with PIL.Image.open(farm.folder / f"out{seed}" / line["file"]) as image:
            assert distance(image, direct(pipeline, "a fox", 0, steps=2)) == 0
        assert (line["model"], line["components"]) == (model, {"vae": str(farm.folder / "vae")})
    label = f"{model} (offload=group vae={farm.folder / 'vae'})"
    wait_for(lambda: any(label in slot.models for slot in farm.slots()), what=farm.slots)


def test_a_component_outside_the_jobs_roots_is_refused(farm, tmp_path):
    model, other = saved(tmp_path / "inside"), saved(tmp_path / "outside")
    job = farm.run(foxes(model, 1, components={"vae": other}), roots=(model,))
    [failure] = farm.api.failures(job.id)
    assert f'"{other}" is neither a hub id nor in a folder that this farm may read' in failure["error"]


def test_a_job_keeps_its_commit_on_a_host_that_comes_later_and_a_revision_names_one(farm, hub, tmp_path):
    old, new = (saved(tmp_path / name, seed) for seed, name in enumerate(("old", "new")))
    Path(old, "whole.safetensors").write_bytes(b"no part of the pipeline")
    hub.publish("acme/art", old, "main", "v1")
    workflow = foxes("acme/art", 1)
    late = workflow.add("flowq.input.Stream", id="seeds")
    workflow.add(
        "nodetool.image.TextToImage", id="late", model="acme/art", prompt="a fox", num_inference_steps=2, seed=late
    )
    job_id = farm.submit(workflow)
    wait_for(lambda: farm.api.job(job_id).assets, what=farm.logs)

    hub.publish("acme/art", new, "main")
    farm.run(each(loading_nodes.forget))
    farm.api.push(job_id, "seeds", [1], end=True)

    assert_drawn_by(loaded(old), farm, farm.wait(job_id))
    assert_drawn_by(loaded(new), farm, farm.run(foxes("acme/art")))
    assert_drawn_by(loaded(old), farm, farm.run(foxes("acme/art@v1")))
    assert not hub.fetched["acme/art", "whole.safetensors"]
    assert sorted(file.name for file in farm.hub_home.glob("hub/*--art/refs/*")) == ["main", "v1"]
    [failure] = farm.api.failures(farm.run(foxes("acme/art@v9", 1)).id)
    assert "no such revision" in failure["error"]


def test_a_hosts_slots_share_one_download_which_is_shown_and_is_no_items_time(farm, hub, tmp_path):
    (tmp_path / "large.safetensors").write_bytes(bytes(24 << 20))
    hub.publish("acme/large", tmp_path, "main")
    hub.flowing.clear()
    work = each(loading_nodes.fetch, tags=["line"], model="acme/large/large.safetensors")
    jobs = [farm.submit(work) for _ in range(2)]

    note = "It is downloading acme/large/large.safetensors (24 MB): 42%."
    wait_for(lambda: sum(note in slot.notes for slot in farm.slots()) == 2, what=farm.slots)
    reason = "the download of acme/large/large.safetensors (24 MB). `flowq workers` shows how far it is."
    wait_for(lambda: farm.api.job(jobs[0]).progress.waiting_for == [reason], what=lambda: farm.api.job(jobs[0]))
    assert note in farm.flowq("workers").stdout
    wait_for(lambda: all(s.line_share > 3 * s.loading_share for s in farm.slots() if note in s.notes), what=farm.slots)
    hub.flowing.set()

    assert [farm.values(farm.wait(job).id) for job in jobs] == [[24 << 20]] * 2
    assert hub.fetched["acme/large", "large.safetensors"] == 1
    wait_for(lambda: not any("downloading" in note for slot in farm.slots() for note in slot.notes), what=farm.slots)


def test_a_download_that_stalls_is_given_up_and_leaves_no_partial_file(farm, hub, tmp_path):
    (tmp_path / "stuck.safetensors").write_bytes(bytes(2 << 20))
    hub.publish("acme/stuck", tmp_path, "main")
    hub.flowing.clear()
    job = farm.run(each(loading_nodes.fetch, tags=["line"], model="acme/stuck/stuck.safetensors", stall=2))
    hub.flowing.set()

    [failure] = farm.api.failures(job.id)
    assert "was given up, since nothing came for 2 s" in failure["error"]
    assert not list(farm.hub_home.rglob("*.incomplete"))
