"""`--syntax a1111` and `flowq doctor --model`, through the command and real slots. They share one farm."""

import json
import os
import signal

import PIL.Image
import pytest

import tiny_pipeline
from comfyui_stand_in import comfyui, text_to_image
from farms import Shell
from flowq.client import trials
from image_bench import distance
from served_farm import ServedFarm
from servers import wait_for
from tiny_pipeline import direct, loaded, needs_diffusers, save_lora

SMALL = ("--size", "32x32", "--steps", 2)


@pytest.fixture(scope="module")
def farm(tmp_path_factory):
    """Two slots of one kind, and one that is tagged gpu."""
    farm = ServedFarm(tmp_path_factory.mktemp("farm"))
    farm.env |= tiny_pipeline.OFFLINE
    try:
        farm.worker("--tags", "plain", slots=2)
        farm.worker("--tags", "gpu")
        farm.serve(0).wait_for_slots(3)
        yield farm
    finally:
        farm.close()


@pytest.fixture(scope="module")
def model(farm):
    return tiny_pipeline.saved(farm.root / "sd")


def tried(shell, *arguments, **options):
    lines = shell.flowq("doctor", "--json", "--model", *arguments, **options).stdout.splitlines()
    return [finding for finding in map(json.loads, lines) if finding["part"] == "model"]


def trial_jobs(farm):
    return [job for job in farm.api.jobs() if job.id.startswith("doctor")]


def test_doctor_tries_one_slot_of_each_kind_every_time_and_leaves_no_job(farm):
    os.utime(next(farm.folder.rglob(unused := farm.api.blobs.put(b"no job's"))), (0, 0))
    before = {slot.name: slot.done for slot in farm.slots()}
    found = [*tried(farm, "procedural", *SMALL), *tried(farm, "procedural", *SMALL, env=farm.remote)]
    assert sorted((each["tags"], each["slots"], each["verdict"]) for each in found) == [
        *[(["gpu"], 1, "ok")] * 2,
        *[(["plain"], 2, "ok")] * 2,
    ]
    assert all((each["width"], each["steps"]) == (32, 2) and each["image_seconds"] > 0 for each in found)
    expected = {name: done + [each["slot"] for each in found].count(name) for name, done in before.items()}
    wait_for(lambda: {slot.name: slot.done for slot in farm.slots()} == expected)
    assert trial_jobs(farm) == []
    # It has removed no blob, and has left nothing in the store that would stop a prune.
    assert farm.api.prune(None, dry_run=True).kept is None and farm.api.blobs.touch(unused)


@needs_diffusers
def test_doctor_reports_a_models_load_memory_speed_and_plan(farm, model):
    (first,) = tried(farm, model, *SMALL, "--dtype", "bfloat16", env=farm.remote)
    assert first["plan"] == "in memory, bfloat16" and first["tags"] == ["gpu"]
    assert min(first["load_seconds"], first["image_seconds"]) > 0 and first["peak_bytes"] > 50 * 2**20
    again = farm.flowq("doctor", "--model", model, *SMALL, "--dtype", "bfloat16").stdout
    assert "already loaded" in again and "s an image at 32x32 and 2 steps" in again and "This ran on the CPU" in again


@needs_diffusers
@pytest.mark.parametrize("family", ["inpaint", "controlnet"])
def test_doctor_gives_a_model_the_images_that_it_needs(farm, family):
    import tiny_families

    (found,) = tried(farm, tiny_families.saved(farm.root, family), *SMALL)
    assert found["width"] == 32


def test_doctor_says_what_went_wrong_and_holds_a_served_trial_to_the_roots(farm):
    (missing,) = tried(farm, farm.root / "nothing", status=1)
    assert missing["verdict"] == "FAULT" and "Check the path" in missing["text"]
    (outside,) = tried(farm, farm.folder / "home", status=1, env=farm.remote)
    assert "FLOWQ_ROOTS" in outside["text"]
    (farm.folder / "graph.json").write_text(json.dumps(text_to_image()))
    assert "No slot is tagged comfyui" in tried(farm, "comfyui:graph.json", status=1)[0]["text"]
    assert "Add --model" in farm.flowq("doctor", "--quantize", "int8", status=2).stderr
    assert '"offload" is' in farm.flowq("doctor", "--model", "a/b", "--offload", "disk", status=2).stderr
    assert trial_jobs(farm) == []


def test_a_trial_whose_slot_has_left_is_given_up_and_removed(farm, monkeypatch):
    view, looks = farm.api.view(), iter([True])
    gone = view.model_copy(update={"slots": [view.slots[0].model_copy(update={"name": "gone"})]})
    monkeypatch.setattr(farm.api, "view", lambda: gone if next(looks, False) else None)
    monkeypatch.setattr(trials, "PATIENCE_SECONDS", 0)
    (outcome,) = trials.Trials(farm.api, "procedural", {}, print).run()
    assert "left the farm" in outcome.error and trial_jobs(farm) == []


@needs_diffusers
def test_an_interrupted_doctor_leaves_no_job(farm, model):
    doctor = farm.start("doctor", "--model", model, "--size", "512", "--steps", 1000)
    wait_for(lambda: any(slot.node == "trial" for slot in farm.slots()), 60, farm.logs)
    doctor.send_signal(signal.SIGTERM)
    assert doctor.wait() == 130 and trial_jobs(farm) == []


def test_doctor_needs_nothing_set_up(tmp_path):
    shell = Shell(tmp_path)
    (tmp_path / "graph.json").write_text(json.dumps(text_to_image()))
    try:
        with comfyui() as server:
            (found,) = tried(shell, "comfyui:graph.json", "--comfyui", server.url, *SMALL)
        assert (found["verdict"], len(server.ran)) == ("ok", 1) and "doctor" not in shell.flowq("jobs").stdout
        wait_for(lambda: not shell.processes())
    finally:
        shell.close()


def images(farm, out):
    return [PIL.Image.open(farm.folder / out / line["file"]) for line in farm.lines(f"{out}/manifest.jsonl")]


@needs_diffusers
def test_stacked_loras_give_diffusers_image_and_the_record_and_manifests_give_it_again(farm, model):
    (folder := farm.root / "loras").mkdir()
    files = [save_lora(folder / f"{name}.safetensors", seed) for seed, name in enumerate(("a", "b", "ink"))]
    prompts = ["a fox <lora:ink:0.8>", "a (red:1.3) fox BREAK [sea] <lora:ink:0.2>", "a fox"]
    (farm.folder / "prompts.txt").write_text("\n".join(prompts))
    flags = ("--syntax", "a1111", "--lora-dir", folder, "--lora", f"{files[0]}:0.5", "--lora", files[1], *SMALL)
    farm.flowq("generate", "prompts.txt", "--model", model, *flags, "--out", "first", env=farm.remote)
    first, manifest = images(farm, "first"), farm.lines("first/manifest.jsonl")
    assert [line["prompt"] for line in manifest] == prompts

    pipeline = loaded(model)
    for name, file in zip("xyz", files, strict=True):
        pipeline.load_lora_weights(file, adapter_name=name)
    pipeline.set_adapters(list("xyz"), [0.5, 1, 0.8])
    assert distance(first[0], direct(pipeline, "a fox", 0, 2, width=32, height=32)) <= 1 < distance(first[0], first[2])

    sources = {"csv": ["first/manifest.csv"], "jsonl": ["first/manifest.jsonl"]}
    for out, source in (sources | {"from": ["--from", f"first/{manifest[1]['file']}"]}).items():
        farm.flowq("generate", *source, "--no-cache", "--out", out)
        wanted = first[1:2] if out == "from" else first
        assert all(distance(*pair) <= 1 for pair in zip(images(farm, out), wanted, strict=True))


@needs_diffusers
def test_a_lora_tag_cannot_reach_outside_a_served_jobs_roots(farm, model):
    (folder := farm.folder / "private").mkdir()
    save_lora(folder / "ink.safetensors")
    flags = ("--model", model, "--syntax", "a1111", "--lora-dir", folder, *SMALL)
    done = farm.flowq("generate", "-", *flags, input="a fox <lora:ink>\n", env=farm.remote, status=1)
    assert "FLOWQ_ROOTS" in done.stdout
