"""The ComfyUI engine and its server: whose fault a failure is, what is kept, and what is left behind."""

import io
import json
import math
import uuid

import httpx
import PIL.Image
import pytest

import flowq
from comfyui_stand_in import comfyui, expected, node, text_to_image
from flowq.nodes.generation.models import resolve_model
from flowq.pinning.files import LocalFiles
from flowq.protocol.errors import Cancelled, ServerAway, ServerLacks, ServerOutOfMemory
from flowq.protocol.servers import Need
from flowq.sdk.batches import PROGRESS, BatchProgress
from flowq_worker.engines.comfyui import client as comfyui_client
from flowq_worker.engines.comfyui import health as comfyui_health
from flowq_worker.engines.comfyui import server as comfyui_server
from image_bench import Bench
from servers import wait_for


@pytest.fixture(scope="module")
def stand_in():
    with comfyui() as stand_in:
        yield stand_in


@pytest.fixture
def server(stand_in, monkeypatch):
    """As if both it and the slot had just started."""
    stand_in.reset()
    monkeypatch.setenv("FLOWQ_COMFYUI_URL", stand_in.url)
    monkeypatch.setattr(comfyui_server, "_POLL_SECONDS", 0.02)
    comfyui_server.server_at.cache_clear()
    return stand_in


@pytest.fixture
def slot(server):
    """What the slot's monitor calls."""
    return comfyui_server.server_at(server.url)


@pytest.fixture
def bench(server):
    return Bench()


@pytest.fixture
def progress():
    token = PROGRESS.set(progress := BatchProgress())
    yield progress
    PROGRESS.reset(token)


@pytest.fixture
def model(tmp_path):
    def resolved(chosen="", **changed):
        (tmp_path / "flow.json").write_text(json.dumps(text_to_image() | changed))
        return resolve_model(f"comfyui:flow.json{chosen}", LocalFiles(tmp_path))

    return resolved


@pytest.fixture
def redrawing(model):
    return model(photo=node("LoadImage", image="example.png"), size=node("VAEEncode", pixels=["photo", 0]))


def colour(image, at=(0, 0)):
    return image.to_pil().convert("RGB").getpixel(at)


def items(*prompts):
    return [{"prompt": prompt, "seed": 1} for prompt in prompts]


def logged(server, kind):
    return [what for each, what in server.log if each == kind]


def answers(slot):
    try:
        slot.check()
    except ServerAway:
        return False
    return True


def submit_theirs(server):
    body = {"prompt": text_to_image(), "prompt_id": str(uuid.uuid4())}
    return httpx.post(f"{server.url}/prompt", json=body, trust_env=False).json()["prompt_id"]


# What is kept.


def test_every_image_of_every_save_node_is_kept_in_order(bench, model):
    several = model(
        "#all",
        size=node("RepeatLatentBatch", samples=["blank", 0], amount=3),
        blank=node("EmptyLatentImage", width=48, height=32, batch_size=1),
        invert=node("ImageInvert", image=["decode", 0]),
        inverted=node("SaveImage", filename_prefix="negative", images=["invert", 0]),
    )
    first = bench.draw(model=several, prompt="a fox", seed=1)
    made = {}
    for each in (first, *first.others):
        made.setdefault(each.metadata["save_node"], []).append(colour(each))
    drawn = [expected("a fox", seed) for seed in (1, 2, 3)]
    assert made == {"save": drawn, "inverted": [tuple(255 - value for value in each) for each in drawn]}


def test_a_video_is_a_file_with_the_servers_bytes(bench, server, model):
    frames = {"frames": node("CreateVideo", images=["decode", 0], fps=8)}
    video = bench.draw(model=model(save=node("SaveVideo", video=["frames", 0], filename_prefix="v"), **frames))
    assert isinstance(video, flowq.File)
    assert [video.to_bytes()] == list(server.files.values())
    assert video.name.endswith(".mp4")


def test_an_animation_keeps_its_frames_and_is_still_an_image(bench, model):
    moving = model(
        size=node("RepeatLatentBatch", samples=["blank", 0], amount=3),
        blank=node("EmptyLatentImage", width=48, height=32, batch_size=1),
        save=node("SaveAnimatedWEBP", images=["decode", 0], filename_prefix="v", fps=8),
    )
    image = bench.draw(model=moving, prompt="a fox", seed=1)
    assert PIL.Image.open(io.BytesIO(image.to_bytes())).n_frames == 3
    assert colour(image) == expected("a fox", 1)


def test_images_that_were_finished_before_a_failure_are_kept(bench, model, progress):
    with pytest.raises(ServerOutOfMemory, match=r"out of memory in node sample \(KSampler\): Allocation on device\."):
        bench.batch(items("a fox", "an owl", "oom"), model=model())
    assert list(map(colour, progress.kept.values())) == [expected("a fox", 1), expected("an owl", 1)]


# What is sent.


def test_the_next_prompt_is_queued_early_and_notices_have_their_own_keys(bench, server, model, monkeypatch):
    monkeypatch.setattr(comfyui_server, "_POLL_SECONDS", math.inf)  # A poll could overtake the socket.
    bench.batch(items("a fox", "an owl", "a hare"), model=model())
    assert server.log.index(("queued", "an owl")) < server.log.index(("fetched", "a fox"))
    assert [event["key"] for event in bench.sent("output_update")] == [(0,), (1,), (2,)]
    assert [event["key"] for event in bench.sent("node_progress") if event["progress"] == 4] == [(0,), (1,), (2,)]


def test_a_file_is_uploaded_once_and_again_when_the_server_has_lost_it(bench, server, redrawing):
    photo = PIL.Image.new("RGB", (40, 24), "teal")
    for seed in range(3):
        bench.redraw(photo, model=redrawing, seed=seed)
    assert len(logged(server, "uploaded")) == 1
    server.uploads.clear()
    assert colour(bench.redraw(photo, model=redrawing)) == (0, 128, 128)
    assert len(logged(server, "uploaded")) == 2


@pytest.mark.parametrize("marked_by", ["mask", "alpha"])
def test_only_what_a_mask_marks_is_redrawn(bench, model, marked_by):
    inpainting = model(
        photo=node("LoadImage", image="example.png"),
        encode=node("VAEEncode", pixels=["photo", 0]),
        size=node("SetLatentNoiseMask", samples=["encode", 0], mask=["photo", 1]),
    )
    photo, mask = PIL.Image.new("RGB", (32, 16), "teal"), PIL.Image.new("L", (32, 16))
    mask.paste(255, (0, 0, 16, 16))
    if marked_by == "alpha":
        photo.putalpha(mask.point(lambda value: 255 - value))
    item = {"image": photo, "mask": mask if marked_by == "mask" else None}
    [image] = bench.batch([item], "ImageToImage", model=inpainting, prompt="a fox", seed=1)
    assert [colour(image, (2, 2)), colour(image, (30, 2))] == [expected("a fox", 1), (0, 128, 128)]


def test_a_server_that_chooses_its_own_ids_is_followed(bench, server, model):
    server.legacy = True
    assert colour(bench.draw(model=model(), prompt="a fox", seed=1)) == expected("a fox", 1)
    assert server.history == {}


# What is left behind.


def test_its_own_history_is_cleared_after_success_failure_and_cancellation(bench, server, model):
    theirs = submit_theirs(server)
    bench.draw(model=model())
    with pytest.raises(ServerOutOfMemory):
        bench.draw(model=model(), prompt="oom")
    server.allowance, bench.cancelled = 0, lambda: bool(server.running)
    with pytest.raises(Cancelled):
        bench.draw(model=model())
    assert list(server.history) == [theirs]


def test_a_prompt_that_no_call_comes_for_is_withdrawn(bench, server, slot, model, monkeypatch):
    with pytest.raises(ServerOutOfMemory):
        bench.batch(items("oom", "a fox"), model=model())
    wait_for(lambda: server.history)
    monkeypatch.setattr(comfyui_server, "UNCLAIMED_SECONDS", 0)
    wait_for(lambda: slot.check() or not server.history)


def test_the_servers_copies_are_emptied_only_on_request(bench, server, model, monkeypatch):
    submit_theirs(server)
    bench.draw(model=model())
    monkeypatch.setenv("FLOWQ_COMFYUI_EMPTY_OUTPUTS", "1")
    assert colour(bench.draw(model=model(), prompt="a fox", seed=1)) == expected("a fox", 1)
    assert list(map(bool, server.files.values())) == [True] * 4 + [True, False]


# Whose fault it is.


def test_the_inventory_has_the_servers_nodes_checkpoints_loras_and_memory(server, slot):
    server.loras = ("ink.safetensors",)
    inventory = slot.inventory()
    there = [Need("node", "KSampler"), Need("checkpoint", "oil.safetensors"), Need("LoRA", "ink.safetensors")]
    absent = [Need("node", "Sharpen"), Need("checkpoint", "clay.safetensors"), Need("LoRA", "oil.safetensors")]
    assert (list(map(inventory.lists, there)), list(map(inventory.lacks, absent))) == ([True] * 3, [True] * 3)
    assert inventory.vram_gb == 24


@pytest.mark.parametrize("legacy", [False, True])
def test_a_refusal_names_what_the_server_lacks(bench, server, model, legacy):
    server.legacy, server.checkpoints = legacy, ()
    for lacking, need in [
        (model(), ("checkpoint", "ink.safetensors")),
        (model(decode=node("Sharpen", samples=["sample", 0])), ("node", "Sharpen")),
    ]:
        with pytest.raises(ServerLacks) as refused:
            bench.draw(model=lacking)
        assert refused.value.needs == [need]


def test_a_frozen_server_is_away_and_its_prompt_is_not_drawn_again(bench, server, slot, model, monkeypatch):
    server.allowance, bench.cancelled = 0, lambda: server.running and server.freeze()
    with monkeypatch.context() as patch:
        patch.setattr(comfyui_client, "ANSWER_SECONDS", 0.3)
        patch.setattr(comfyui_server, "BRIEF_SECONDS", 0.1)
        with pytest.raises(ServerAway, match="takes requests and does not answer"):
            bench.draw(model=model(), prompt="a fox", seed=1)
        assert not answers(slot)
    server.allowance, bench.cancelled = math.inf, lambda: False
    server.thaw()
    assert answers(slot)
    assert colour(bench.draw(model=model(), prompt="a fox", seed=1)) == expected("a fox", 1)
    assert logged(server, "queued") == ["a fox"]


def test_a_stuck_prompt_keeps_the_server_away_until_it_ends_and_is_then_kept(
    bench, server, slot, model, monkeypatch, progress
):
    monkeypatch.setattr(comfyui_health, "FIRST_SILENCE_SECONDS", 0.1)
    server.allowance = 0
    with pytest.raises(ServerAway, match="no progress"):
        bench.draw(model=model(), prompt="a fox", seed=1)
    assert progress.blamed
    assert not answers(slot)
    server.allowance = math.inf
    wait_for(lambda: answers(slot))
    assert colour(bench.draw(model=model(), prompt="a fox", seed=1)) == expected("a fox", 1)
    assert (logged(server, "queued"), server.interrupted) == (["a fox"], [])


def test_a_prompt_behind_another_clients_is_waited_for_however_long(bench, server, model, monkeypatch):
    for name in ("FIRST_SILENCE_SECONDS", "STANDSTILL_SECONDS"):
        monkeypatch.setattr(comfyui_health, name, 0.1)
    monkeypatch.setattr(comfyui_server, "_BEHIND_OTHERS_SECONDS", 0.3)
    server.allowance = 0
    submit_theirs(server)

    def release_once_warned():
        if bench.sent("log_update"):
            monkeypatch.undo()
            server.allowance = math.inf

    bench.cancelled = release_once_warned
    assert colour(bench.draw(model=model(), prompt="a fox", seed=1)) == expected("a fox", 1)
    assert "behind another client's" in bench.sent("log_update")[0]["content"]


def test_a_server_that_begins_no_prompt_is_away_until_it_restarts(bench, server, slot, model, monkeypatch):
    monkeypatch.setattr(comfyui_health, "STANDSTILL_SECONDS", 0.05)
    server.has_dead_runner = True
    with pytest.raises(ServerAway, match="begins none"):
        bench.draw(model=model())
    assert not answers(slot)
    server.restart()
    assert answers(slot)


def test_a_failed_card_is_the_servers_trouble_until_it_restarts(bench, server, slot, model):
    with pytest.raises(ServerAway, match=r"card of ComfyUI .* has failed \(CUDA error"):
        bench.draw(model=model(), prompt="bad card")
    assert not answers(slot)
    server.restart()
    assert answers(slot)


def test_a_full_disk_is_no_items_fault(bench, slot, model, progress):
    with pytest.raises(ServerAway, match=r"disk of ComfyUI .* is full"):
        bench.draw(model=model(), prompt="full disk")
    assert (progress.blamed, answers(slot)) == (None, False)


def test_a_prompt_that_kills_the_server_is_blamed_and_takes_no_other_along_twice(bench, server, model, progress):
    server.allowance = 0
    bench.cancelled = lambda: server.pending and server.restart()
    with pytest.raises(ServerAway, match="lost the prompt"):
        bench.batch(items("a fox", "crash"), model=model())
    server.allowance, bench.cancelled = math.inf, lambda: False
    with pytest.raises(ServerAway, match="lost the prompt"):
        bench.batch(items("a fox", "crash"), model=model())
    assert server.log[-3:] == [("queued", "a fox"), ("fetched", "a fox"), ("queued", "crash")]
    assert (len(progress.kept), progress.blamed.key) == (1, (1,))


def test_what_is_not_comfyui_is_away(server):
    with pytest.raises(ServerAway, match=r"answered /queue with 404\. Check the address"):
        comfyui_server.server_at(f"{server.url}/elsewhere").check()


def test_a_checkpoint_that_is_replaced_during_a_job_is_told_of(bench, server, slot, model):
    slot.inventory()
    before = bench.draw(model=model())
    server.modified += 1
    slot.inventory()
    after = bench.batch(items("a fox", "an owl"), model=model())
    [warning] = bench.sent("log_update")
    assert '"ink.safetensors" was replaced' in warning["content"]
    assert [each.metadata.get("notes") for each in (before, *after)] == [None, *[[warning["content"]]] * 2]
