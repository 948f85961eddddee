import json
import re

import PIL.Image

from comfyui_stand_in import comfyui, expected
from how_to import path_of


def test_a_workflow_is_run_over_a_table_and_then_over_two_servers(how_to):
    with comfyui(checkpoints=("ink.safetensors",)) as ink, comfyui(checkpoints=("oil.safetensors",)) as oil:
        servers = {"http://127.0.0.1:8188": ink.url, "http://127.0.0.1:8189": oil.url}
        page = how_to("comfyui", replace=servers, own_farm=True)
        page.run(until="--dry-run")
        assert ink.log == []
        page.run()

    made = page.lines("people/manifest.jsonl")
    sent = []
    for line in made:
        with PIL.Image.open(page.folder / "people" / line["file"]) as image:
            assert image.getpixel((0, 0)) == expected(line["prompt"], line["seed"])
            sent.append(json.loads(image.info["prompt"])["5"]["inputs"])
    assert [(each["steps"], each["scheduler"]) for each in sent[::2]] == [(12, "karras"), (20, "normal"), (8, "simple")]
    assert len(made) == 6
    compared = [line["model"] for line in page.lines("compared/manifest.jsonl") if "model" in line]
    assert sorted(compared) == ["ink.safetensors"] * 3 + ["oil.safetensors"] * 3
    assert len(oil.ran) == 3


def test_the_worker_beside_a_server_draws_for_a_command_that_names_no_server(how_to, make_farm):
    [command] = re.findall(r"^flowq worker .*", path_of("comfyui").read_text(), re.MULTILINE)
    page, farm = how_to("comfyui", own_farm=True), make_farm()
    page.run(until="--dry-run")
    with comfyui(checkpoints=("ink.safetensors",)) as server:
        farm.coordinator()
        farm.start(*command.replace("http://127.0.0.1:8188", server.url).split()[1:])
        farm.flowq(
            "generate", page.folder / "people.csv", "--model", f"comfyui:{page.folder}/portrait.json", "--out", "people"
        )
        assert len(farm.lines("people/manifest.jsonl")) == len(server.ran) == 3
