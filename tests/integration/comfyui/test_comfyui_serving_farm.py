"""One ComfyUI server behind a whole farm: its queue, its restarts, and all that it saves."""

import json
import math

import httpx
import pytest

import flowq
from comfyui_stand_in import comfyui, node, text_to_image
from servers import wait_for

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def stand_in():
    with comfyui() as stand_in:
        yield stand_in


@pytest.fixture(scope="module")
def farm(make_shared_farm, stand_in):
    farm = make_shared_farm()
    farm.coordinator()
    farm.worker("--comfyui", stand_in.url, slots=0)
    farm.wait_for_slots(1)
    farm.run(differing_rows(farm, "a first image, which is expected to take a checkpoint's load", 1))
    return farm


@pytest.fixture
def server(stand_in):
    stand_in.reset()
    return stand_in


def model(farm, chosen="", **changed):
    (path := farm.folder / "flow.json").write_text(json.dumps(text_to_image() | changed))
    return f"comfyui:{path}{chosen}"


def differing_rows(farm, prompt, count):
    """No two could share a batch."""
    workflow = flowq.Workflow()
    steps = workflow.add("nodetool.list.GenerateSequence", start=1, stop=count + 1)
    workflow.add("nodetool.image.TextToImage", model=model(farm), prompt=prompt, num_inference_steps=steps)
    return workflow


def steps_of(entries):
    return [entry[2]["sample"]["inputs"]["steps"] for entry in entries]


def test_the_next_tasks_prompt_is_queued_ahead_and_a_cancel_takes_back_only_flowqs_own(farm, server):
    server.allowance = 0
    job = farm.submit(differing_rows(farm, "a fox", 4))
    wait_for(lambda: (steps_of(server.running), steps_of(server.pending)) == ([1], [2]), 60, farm.logs)
    theirs = httpx.post(f"{server.url}/prompt", json={"prompt": text_to_image()}, trust_env=False).json()["prompt_id"]
    farm.api.stop(job, "cancel")
    wait_for(lambda: [entry[1] for entry in (*server.running, *server.pending)] == [theirs], 60, farm.logs)
    server.allowance = math.inf
    wait_for(lambda: list(server.history) == [theirs], 60, farm.logs)
    assert len(server.ran) == 1


def test_a_restart_of_the_only_server_spends_no_retry_and_few_images(farm, server):
    server.allowance = 3
    job = farm.submit(differing_rows(farm, "an owl", 8))
    wait_for(lambda: ("fetched", "an owl") in server.log and len(server.ran) == 3 and server.running, 60, farm.logs)
    server.stop()
    wait_for(lambda: farm.slots()[0].state == "paused", 60, farm.logs)
    server.allowance = math.inf
    server.start()
    assert farm.wait(job).status == "completed"
    assert [event["attempt"] for event in farm.events(job, "generation_complete")] == [1] * 8
    assert len(server.ran) <= 9
    assert server.history == {}


def test_every_output_reaches_the_folder_and_comes_from_the_cache_again(farm, server):
    saving = model(
        farm,
        "#film,save",
        size=node("RepeatLatentBatch", samples=["blank", 0], amount=2),
        blank=node("EmptyLatentImage", width=48, height=32, batch_size=1),
        frames=node("CreateVideo", images=["decode", 0], fps=8),
        film=node("SaveVideo", video=["frames", 0], filename_prefix="film"),
    )
    (farm.folder / "prompts.txt").write_text("a hare\na stoat\n")
    said = [farm.flowq("generate", "prompts.txt", "--model", saving, "--sheet", "--out", out) for out in "ab"]
    assert len(server.ran) == 2
    assert ["only by name" in each.stdout + each.stderr for each in said] == [False, True]
    films = {content for (_, name), content in server.files.items() if name.endswith(".mp4")}
    for out in "ab":
        lines = farm.lines(f"{out}/manifest.jsonl")
        made = [line for line in lines if line["node"] == "image"]
        assert [line["node"] for line in lines if line not in made] == ["sheet"]
        results = [line["value"] for line in farm.lines(f"{out}/outputs.jsonl") if line["name"] == "image"]
        named = [each["file"] for value in results for each in (value, *value["others"])]
        assert named == [line["file"] for line in made]
        assert [(line["row"], line["save_node"], line["file"][-3:]) for line in made] == [
            (row, *kind) for row in (1, 2) for kind in [("film", "mp4"), ("save", "png"), ("save", "png")]
        ]
        assert {(farm.folder / out / line["file"]).read_bytes() for line in made[::3]} == films
