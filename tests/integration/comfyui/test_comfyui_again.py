"""A manifest as the table, and --from, send a ComfyUI server the graphs that made the images."""

import json

import PIL.Image
import PIL.PngImagePlugin
import pytest

from comfyui_graphs import model_in, node, plain, sampler, saving
from comfyui_stand_in import comfyui
from commands import Terminal

# Given as settings, what the main output records would change the other's sampler.
GRAPH = plain(size=node("EmptyLatentImage", width=32, height=32, batch_size=1), other=sampler(cfg=9, steps=3))
GRAPH |= saving("second", "other")
TABLE = "prompt,negative,draw.seed,size\na fox,rain,,64x32\nan owl,,11,\n"


@pytest.fixture(scope="module")
def server():
    with comfyui() as stand_in:
        yield stand_in


@pytest.fixture(scope="module")
def terminal(make_shared_farm, server):
    farm = make_shared_farm()
    farm.coordinator()
    farm.worker("--comfyui", server.url, slots=0)
    (farm.folder / "flow.json").write_text(json.dumps(GRAPH))
    (farm.folder / "rows.csv").write_text(TABLE)
    return Terminal(farm.folder, farm)


def essence(graphs):
    def inputs(content):
        return {name: value for name, value in content["inputs"].items() if name != "filename_prefix"}

    return sorted({json.dumps({name: inputs(it) for name, it in graph.items()}, sort_keys=True) for graph in graphs})


@pytest.fixture(scope="module")
def sent(terminal, server):
    terminal.flowq("generate", "rows.csv", "--model", "comfyui:flow.json", "--seed", 3, "--out", "first")
    assert len(server.ran) == 2
    return essence(server.ran)


def preview(terminal, *arguments):
    said = terminal.flowq("generate", *arguments, "--dry-run", "--json")
    document, _ = json.JSONDecoder().raw_decode(said[said.index("{") :])
    return [item["graph"] for item in document["items"]], said


@pytest.mark.parametrize("source", ["first/manifest.jsonl", "first/manifest.csv", "--from first/images"])
def test_the_same_graphs_are_sent_again(terminal, server, sent, source):
    server.reset()
    out = f"again-{len(source)}-{source[-1]}"
    terminal.flowq("generate", *source.split(), "--no-cache", "--out", out)
    assert essence(server.ran) == sent
    assert essence(preview(terminal, f"{out}/manifest.jsonl")[0]) == sent


def test_a_workflow_that_has_moved_or_changed_is_never_passed_over(terminal, sent, tmp_path):
    elsewhere, manifest = Terminal(tmp_path, terminal.farm), terminal.folder / "first/manifest.csv"
    assert "--model comfyui:FILE" in elsewhere.flowq("generate", manifest, "--dry-run", status=2)
    (tmp_path / "flow.json").write_text(json.dumps(plain(draw=sampler(cfg=2))))
    assert "is not the workflow that made" in preview(elsewhere, manifest)[1]
    graphs, said = preview(elsewhere, manifest, "--model", f"comfyui:{terminal.folder}/flow.json")
    assert essence(graphs) == sent
    assert "is not the workflow" not in said


def test_a_manifest_of_the_first_release_is_drawn_by_the_given_workflow(terminal):
    line = {"file": "images/a.png", "node": "image", "key": [0], "sha256": "0", "prompt": "a", "seed": 4}
    (terminal.folder / "old.jsonl").write_text(
        json.dumps(line | {"model": "ink.safetensors", "width": 96, "height": 96})
    )
    (graph,), said = preview(terminal, "old.jsonl", "--model", "comfyui:flow.json")
    assert (graph["draw"]["inputs"]["seed"], graph["size"]["inputs"]["width"]) == (4, 96)
    assert "only their final size" in said
    assert "give it as --model comfyui:FILE" in terminal.flowq("generate", "old.jsonl", "--dry-run")


def test_an_empty_prompt_of_the_first_release_is_made_again_blank(terminal, tmp_path):
    inputs = {"model": model_in(tmp_path, plain()), "prompt": "", "seed": 4}
    texts = PIL.PngImagePlugin.PngInfo()
    texts.add_text("flowq", json.dumps({"version": 1, "node": "nodetool.image.TextToImage", "inputs": inputs}))
    PIL.Image.new("RGB", (8, 8)).save(tmp_path / "old.png", pnginfo=texts)
    (graph,), _ = preview(terminal, "--from", tmp_path / "old.png")
    assert (graph["yes"]["inputs"]["text"], graph["no"]["inputs"]["text"]) == ("", "smudges")
