"""A ComfyUI workflow spread over two servers, through the whole farm."""

import json
import math

import PIL.Image

from comfyui_stand_in import comfyui, expected, text_to_image
from servers import wait_for


def test_a_workflow_is_spread_over_the_servers_and_survives_the_loss_of_one(make_farm):
    farm = make_farm()
    (farm.folder / "flow.json").write_text(json.dumps(text_to_image()))
    (farm.folder / "prompts.txt").write_text("".join(f"heron {number}\n" for number in range(30)))
    with comfyui() as lasting, comfyui() as lost:
        lasting.allowance, lost.allowance = 0, 12
        farm.coordinator()
        farm.worker("--comfyui", lasting.url, "--comfyui", lost.url, slots=0)
        farm.wait_for_slots(2)
        command = farm.start("generate", "prompts.txt", "--model", "comfyui:flow.json", "--seeds", 2, "--out", "out")
        wait_for(lambda: lasting.running and len(lost.ran) == 12 and lost.running, 60, farm.logs)
        lost.stop()
        lasting.allowance = math.inf
        assert command.wait() == 0, farm.logs()

    made = farm.lines("out/manifest.jsonl")
    assert [(line["prompt"], line["seed"]) for line in made] == [(f"heron {n}", s) for n in range(30) for s in (0, 1)]
    assert {(line["model"], line["width"], line["steps"]) for line in made} == {("ink.safetensors", 48, 4)}
    assert len({line["worker"] for line in made}) == 2
    assert len(lasting.sockets) < len(lasting.ran), "Each call opens one socket, so the items were not batched."
    for line in made:
        with PIL.Image.open(farm.folder / "out" / line["file"]) as image:
            assert image.getpixel((0, 0)) == expected(line["prompt"], line["seed"])
