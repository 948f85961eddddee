import os

import PIL.Image
import pytest

import flowq
from flowq.nodes.generation.models import read_loras, resolve_lora, resolve_model
from flowq.pinning.files import LocalFiles
from flowq.protocol.errors import Cancelled
from flowq.protocol.models import model_name
from flowq.sdk.context import derive_seed
from flowq.sdk.engines.interface import Lora
from flowq_worker.engines import load_engine
from flowq_worker.engines.procedural.engine import STYLE_WORDS, choose
from image_bench import Bench, distance
from simulator import simulate

SMALL = {"model": "procedural", "width": 32, "height": 32}


def run(**inputs):
    workflow = flowq.Workflow()
    inputs = {name: workflow.each(value) if isinstance(value, list) else value for name, value in inputs.items()}
    workflow.output("image", workflow.add("nodetool.image.TextToImage", id="draw", **inputs))
    return simulate(workflow)


def test_an_image_says_what_it_was_made_from():
    [image] = run(prompt="a fox", negative_prompt="rain", seed=2**64 - 1, guidance_scale=0, **SMALL).values("image")
    assert image.metadata == {
        "prompt": "a fox", "negative_prompt": "rain", "seed": 2**64 - 1, "model": "procedural",
        "width": 32, "height": 32, "steps": 30, "guidance": 0,
    }  # fmt: skip


def test_each_member_of_a_batch_is_the_image_made_alone_with_its_own_seed():
    images = Bench().batch([{"prompt": "a"}, {"prompt": "b", "seed": 0}, {"prompt": "a"}], **SMALL)
    seeds = [derive_seed(0, "draw", (0,), None), 0, derive_seed(0, "draw", (2,), None)]
    assert images == [
        Bench().draw(prompt=prompt, seed=seed, **SMALL) for prompt, seed in zip("aba", seeds, strict=True)
    ]


def test_the_row_reaches_neither_the_file_nor_its_metadata():
    first, second = Bench().batch([{"row": 1}, {"row": [900]}], seed=1, **SMALL)
    assert (first.sha256, first.metadata) == (second.sha256, second.metadata)


@pytest.mark.parametrize(
    ("inputs", "size"),
    [
        ({}, (512, 512)),
        ({"width": 40}, (40, 40)),
        ({"height": 30, "aspect_ratio": "2:1"}, (60, 30)),
        ({"aspect_ratio": "3:4", "resolution": "1K", "entities": {}, "safety_check": True}, (1024, 1365)),
        ({"width": 9, "height": 7, "aspect_ratio": "3:4", "resolution": "4K", "timeout_seconds": 0}, (9, 7)),
    ],
)
def test_both_generations_of_nodetools_sizes_are_understood(inputs, size):
    [image] = run(model={"type": "image_model", "provider": "", "id": "procedural"}, **inputs).values("image")
    assert image.to_pil().size == size


@pytest.mark.parametrize(
    ("inputs", "reason"),
    [
        ({}, "No model is chosen.*--model"),
        ({"model": {"type": "image_model"}}, "No model is chosen.*--model"),
        ({"model": {"provider": "fal_ai", "id": "fal-ai/flux"}}, "hosted by fal_ai.*--model"),
        ({"model": "./absent"}, "absent"),
        ({"model": "acme/x", "width": 500}, "multiple of 8. Use 496"),
        ({"model": "acme/x", "scheduler": "Eular a"}, 'Did you mean "Euler a"'),
        (SMALL | {"width": 0}, '"width" is 0'),
        (SMALL | {"height": 10**6}, '"height" is 1000000'),
        (SMALL | {"num_inference_steps": 0}, "from 1 to 1000"),
        (SMALL | {"seed": 2**64}, '"seed" is'),
        (SMALL | {"seed": -2}, '"seed" is'),
        (SMALL | {"guidance_scale": -1}, '"guidance_scale" is'),
        (SMALL | {"format": "gif"}, "png, jpeg, webp"),
        (SMALL | {"aspect_ratio": "1:0"}, "16:9"),
        (SMALL | {"lora": "ink:nan"}, '"lora" is'),
    ],
)
def test_what_cannot_be_drawn_is_refused_before_anything_runs(inputs, reason):
    with pytest.raises(flowq.FlowqError, match=reason):
        run(**inputs)


def test_a_bad_setting_from_an_edge_fails_its_item_alone():
    simulation = run(**SMALL | {"width": [16, 0, 24]})
    assert [image.width for image in simulation.values("image")] == [16, 24]
    assert [(key, error[:12]) for _, key, error in simulation.failures] == [((1,), '"width" is 0')]


@pytest.mark.parametrize(("resolve", "file"), [(resolve_model, "m/unet/w.safetensors"), (resolve_lora, "m")])
def test_local_weights_are_made_absolute_and_change_when_they_are_replaced(tmp_path, resolve, file):
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_bytes(b"1")
    files = LocalFiles(tmp_path)
    first = resolve("m", files)
    assert model_name(first if resolve is resolve_model else first[0]) == str(tmp_path / "m")
    assert resolve(first, files) == first
    os.utime(tmp_path / file, (1, 1))
    assert resolve("m", files) != first


def test_names_that_are_no_local_path_are_left_for_the_worker(tmp_path):
    (tmp_path / "procedural").mkdir()
    names = ["procedural", "acme/tiny", "/models/only-on-workers", "x" * 5000, "~nobody-here/x"]
    assert [resolve_model(name, LocalFiles(tmp_path)) for name in names] == names


def test_a_loras_weight_follows_its_last_colon():
    assert read_loras(["a:0.5", "b", "c:d.safetensors", "c:d:-1"]) == (
        Lora("a", 0.5), Lora("b"), Lora("c:d.safetensors"), Lora("c:d", -1),
    )  # fmt: skip


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("procedual", 'Did you mean "procedural"'),
        ("/absent/model", "not a file or folder on this worker"),
        ("models/absent.safetensors", "not a file or folder on this worker"),
        ("old.ckpt", "FLOWQ_ALLOW_PICKLE"),
        ("flow.json", "comfyui:flow.json"),
    ],
)
def test_nothing_stands_in_for_a_model_that_cannot_be_loaded(name, reason, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FLOWQ_ALLOW_PICKLE", raising=False)
    for file in ("old.ckpt", "flow.json"):
        (tmp_path / file).touch()
    with pytest.raises(flowq.PermanentError, match=reason):
        load_engine(name, "cpu")


def test_strength_runs_from_the_source_to_a_new_picture():
    bench, source = Bench(), PIL.Image.new("RGB", (32, 24), "red")
    settings = {"model": "procedural", "prompt": "a fox", "seed": 1}
    assert distance(bench.redraw(source, strength=0, **settings), source) == 0
    assert distance(bench.redraw([source], strength=1, **settings), bench.draw(width=32, height=24, **settings)) == 0
    assert bench.redraw(source, target_width=16, **settings).to_pil().size == (16, 12)
    with pytest.raises(flowq.PermanentError, match="holds 2 images"):
        bench.redraw([source, source], **settings)


def test_a_transparent_source_is_laid_on_white():
    image = Bench().redraw(PIL.Image.new("RGBA", (8, 8), (255, 0, 0, 0)), model="procedural", strength=0)
    assert image.to_pil().getpixel((0, 0)) == (255, 255, 255)


@pytest.mark.parametrize("style", STYLE_WORDS)
def test_a_procedural_picture_follows_every_setting_and_nothing_else(style):
    usual = {"model": "procedural", "prompt": STYLE_WORDS[style].split()[0], "seed": 1, "width": 64, "height": 64}
    picture = Bench().draw(**usual)
    assert choose(usual["prompt"])[0] == style
    assert picture == Bench().draw(**usual)
    assert len(picture.to_pil().getcolors(64 * 64)) > 100
    changes = {"seed": 1 + 2**32, "prompt": f"{usual['prompt']} 2", "guidance_scale": 2, "negative_prompt": "fog"}
    for name, value in (changes | {"num_inference_steps": 2}).items():
        assert distance(picture, Bench().draw(**usual | {name: value})) > 0, name


@pytest.mark.parametrize("style", STYLE_WORDS)
@pytest.mark.parametrize("size", [(1, 1), (2, 300), (300, 1)])
def test_a_procedural_picture_has_any_size(style, size):
    image = Bench().draw(model="procedural", prompt=STYLE_WORDS[style], width=size[0], height=size[1])
    assert image.to_pil().size == size


def test_a_cancelled_batch_stops():
    bench = Bench()
    bench.cancelled = lambda: True
    with pytest.raises(Cancelled):
        bench.draw(**SMALL)
