"""Tables of each kind through the real command, and manifests that make their images again."""

import json

import PIL.Image
import pyarrow
import pyarrow.parquet
import pytest

from comfyui_stand_in import comfyui, text_to_image

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def server():
    with comfyui() as stand_in:
        yield stand_in


@pytest.fixture(scope="module")
def farm(make_shared_farm, server):
    farm = make_shared_farm()
    farm.coordinator()
    farm.worker("--comfyui", server.url)
    farm.wait_for_slots(2)
    return farm


def generate(farm, out, *arguments):
    """What the command said, and the manifest's lines but for those of sheets."""
    said = farm.flowq("generate", *arguments, "--out", out, "--no-cache").stderr
    return said, [line for line in farm.lines(f"{out}/manifest.jsonl") if "page" not in line]


def test_either_manifest_makes_the_same_files_again(farm):
    for name, colour in (("red.png", "red"), ("mask.png", "white")):
        PIL.Image.new("RGB", (48, 32), colour).save(farm.folder / name)
    rows = [
        {"sku": "007", "prompt": "@dusk {a|b} heron", "negative": "-blur", "seed": 2**64 - 2, "size": "32x32"},
        {"sku": "=1", "prompt": '\'=café,\n"wren"', "seed": -1, "photo": "red.png", "denoise": 0.4, "steps": 3},
        {"sku": [3], "prompt": "a kite", "seed": 5, "photo": "red.png", "mask": "mask.png", "cfg": 2.5},
    ]
    pyarrow.parquet.write_table(
        pyarrow.table({name: [str(row.get(name, "")) for row in rows] for name in rows[1] | rows[2] | rows[0]}),
        farm.folder / "rows.parquet",
    )
    flags = "--map image=photo --map mask=mask --map strength=denoise --format webp --sheet --seeds 2 --syntax a1111"
    _, first = generate(farm, "first", "rows.parquet", "--model", "procedural", *flags.split())
    assert len({line["sha256"] for line in first}) == 6
    for kind in ("jsonl", "csv"):
        said, again = generate(farm, kind, f"first/manifest.{kind}")
        assert "read as a manifest" in said and "passed over 1 line" in said
        for field in ("prompt", "negative_prompt", "seed", "columns", "files", "strength"):
            assert [line.get(field) for line in again] == [line.get(field) for line in first]
        assert pixels(farm, kind, again) == pixels(farm, "first", first)
        assert all(line["file"].endswith(".webp") for line in again)


def pixels(farm, out, lines):
    return [PIL.Image.open(farm.folder / out / line["file"]).tobytes() for line in lines]


def test_a_comfyui_manifest_sends_the_same_graphs_again(farm):
    (farm.folder / "flow.json").write_text(json.dumps(text_to_image()))
    (farm.folder / "rows.yaml").write_text(
        "- {prompt: a heron, size: 64x32, load.ckpt_name: oil.safetensors, sampler: dpmpp_2m}\n"
        "- {prompt: no, steps: 3, sample.denoise: 0.5}\n"
    )

    def sent(*arguments):
        items = json.loads(farm.flowq("generate", *arguments, "--dry-run", "--json").stdout)["items"]
        return [item["graph"] for item in items]

    command = ("rows.yaml", "--model", "comfyui:flow.json")
    _, (heron, _) = generate(farm, "comfy", *command)
    assert (heron["model"], heron["width"]) == ("oil.safetensors", 64)
    assert sent("comfy/manifest.jsonl") == sent("comfy/manifest.csv") == sent(*command)


def test_the_coordinator_runs_the_rows_that_the_command_showed(farm):
    (farm.folder / "kohya.txt").write_text("# birds\na heron --w 32 --h 16 --d 4\n#a gull\na wren --w 8 --h 8\nc")
    (farm.folder / "styles.csv").write_bytes("name,positive\n먹물,ink\n".encode("cp949"))
    styled = ("--styles", "styles.csv", "--style", "먹물", "--encoding", "cp949")
    _, lines = generate(farm, "kohya", "kohya.txt", "--model", "procedural", "--limit", 2, *styled)
    assert [(line["prompt"], line["width"], line["seed"]) for line in lines] == [
        ("a heron, ink", 32, 4), ("a wren, ink", 8, 0),
    ]  # fmt: skip
