import json
import os
import shutil
from pathlib import Path

import PIL.Image
import pytest

import flowq
import tiny_pipeline
from flowq.nodes.generation.metadata import read_record
from flowq.protocol.errors import Cancelled
from flowq.protocol.schedulers import SCHEDULERS
from image_bench import Bench, distance
from tiny_pipeline import direct, loaded, saved

pytestmark = tiny_pipeline.needs_diffusers

FOX = {"prompt": "a fox", "seed": 7, "num_inference_steps": 3}


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("tiny"))


@pytest.fixture(scope="module")
def fox(tiny):
    return direct(loaded(tiny), "a fox", 7)


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.delenv("FLOWQ_ALLOW_PICKLE", raising=False)
    monkeypatch.delenv("FLOWQ_ALLOW_REMOTE_CODE", raising=False)
    return Bench()


def test_an_image_is_exactly_the_direct_calls_at_the_models_own_size(bench, tiny, fox):
    image = bench.draw(model=tiny, **FOX)
    assert distance(image, fox) == 0
    assert (image.metadata["width"], image.metadata["guidance"]) == (64, 7.5)
    assert bench.draw(**read_record(image.to_bytes())) == image
    assert bench.models[tiny].size_bytes == pytest.approx(
        sum(f.stat().st_size for f in Path(tiny).rglob("*.safet*")), rel=0.2
    )


@pytest.mark.parametrize("family", ["sd", "sdxl", "flux"])
def test_an_image_does_not_depend_on_what_shares_its_batch(bench, tmp_path, family):
    model = saved(tmp_path, family=family)
    items = [
        {"prompt": "a fox", "seed": 1, "negative_prompt": "blur"},
        {"prompt": "an owl", "seed": 1},
        {"prompt": "", "seed": 2**64 - 1},
    ]
    images, pipeline = bench.batch(items, model=model, width=64, height=32, num_inference_steps=2), loaded(model)
    for item, image in zip(items, images, strict=True):
        assert distance(image, direct(pipeline, **item, steps=2, width=64, height=32)) <= 1
    assert distance(images[0], images[1]) > 1
    assert bench.redraw(images[0], model=model, num_inference_steps=2).to_pil().size == (64, 32)


@pytest.mark.parametrize("name", [name for name in SCHEDULERS if not name.startswith("Flow")])
def test_a_scheduler_applies_to_its_own_call_only(bench, tiny, fox, name):
    import diffusers

    pipeline = loaded(tiny)
    pipeline.scheduler = getattr(diffusers, SCHEDULERS[name][0]).from_config(
        pipeline.scheduler.config, **SCHEDULERS[name][1]
    )
    _, image = bench.batch(
        [{"seed": 1}, {"seed": 7}], model=tiny, prompt="a fox", num_inference_steps=4, scheduler=name
    )
    assert distance(image, direct(pipeline, "a fox", 7, steps=4)) <= 1
    last = bench.sent("node_progress")[-1]
    assert last["progress"] == last["total"] >= 4
    assert distance(bench.draw(model=tiny, **FOX), fox) == 0


def test_a_scheduler_of_another_kind_of_model_is_refused(bench, tiny):
    with pytest.raises(flowq.PermanentError, match="does not suit"):
        bench.draw(model=tiny, scheduler="flow euler", **FOX)


def test_a_dtype_applies_to_its_own_call_only(bench, tiny, fox):
    import torch

    image = bench.draw(model=tiny, dtype="bfloat16", **FOX)
    assert distance(image, direct(loaded(tiny, dtype=torch.bfloat16), "a fox", 7)) == 0
    assert distance(image, fox) > 0
    assert distance(bench.draw(model=tiny, **FOX), fox) == 0


def test_loras_apply_with_their_weights_to_their_own_call_only(bench, tiny, fox, tmp_path):
    ink, oil = (tiny_pipeline.save_lora(tmp_path / f"{seed}.safetensors", seed) for seed in (1, 2))
    pipeline = loaded(tiny)
    pipeline.load_lora_weights(ink, adapter_name="ink")
    pipeline.load_lora_weights(oil, adapter_name="oil")
    for lora, names, weights in [
        (ink, ["ink"], [1.0]),
        (f"{ink}:0.25", ["ink"], [0.25]),
        ([f"{oil}:0.5", ink], ["oil", "ink"], [0.5, 1.0]),
    ]:
        pipeline.set_adapters(names, weights)
        image = bench.draw(model=tiny, lora=lora, **FOX)
        assert distance(image, direct(pipeline, "a fox", 7)) <= 1 < distance(image, fox)
    assert bench.draw(**read_record(image.to_bytes())) == image
    assert distance(bench.draw(model=tiny, **FOX), fox) == 0


@pytest.mark.parametrize(
    ("layer", "size"), [("mid_block.attentions.0.transformer_blocks.0.attn1.to_q", 5), ("elsewhere", 16)]
)
def test_a_lora_for_another_model_fails_and_leaves_nothing_behind(bench, tiny, fox, tmp_path, layer, size):
    import torch
    from safetensors.torch import save_file

    good, bad = tiny_pipeline.save_lora(tmp_path / "good.safetensors"), str(tmp_path / "bad.safetensors")
    save_file(
        {f"unet.{layer}.lora_A.weight": torch.ones(2, size), f"unet.{layer}.lora_B.weight": torch.ones(size, 2)}, bad
    )
    with pytest.raises(flowq.PermanentError, match=r'LoRA ".*bad\.safetensors" cannot be loaded'):
        bench.draw(model=tiny, lora=[good, bad], **FOX)
    assert distance(bench.draw(model=tiny, **FOX), fox) == 0


def test_image_to_image_is_the_direct_calls(bench, tiny, fox):
    from diffusers import AutoPipelineForImage2Image

    sources = [fox, fox.rotate(90), fox.resize((32, 48))]
    settings = {"prompt": "an owl", "seed": 3, "strength": 0.5}
    images = bench.batch(
        [{"image": each} for each in sources], "ImageToImage", model=tiny, num_inference_steps=4, **settings
    )
    pipeline = AutoPipelineForImage2Image.from_pipe(loaded(tiny))
    for source, image in zip(sources, images, strict=True):
        assert distance(image, direct(pipeline, image=source, steps=4, **settings)) <= 1
    assert distance(bench.redraw(fox, model=tiny, strength=0), fox) == 0
    with pytest.raises(flowq.PermanentError, match="none of 4 steps"):
        bench.redraw(fox, model=tiny, strength=0.1, num_inference_steps=4)


def test_cancelling_stops_between_steps_and_spoils_nothing(bench, tiny, fox):
    bench.cancelled = lambda: bool(bench.sent("node_progress"))
    with pytest.raises(Cancelled):
        bench.draw(model=tiny, num_inference_steps=500)
    assert [event["progress"] for event in bench.sent("node_progress")] == [1]
    bench.cancelled = lambda: False
    assert distance(bench.draw(model=tiny, **FOX), fox) == 0


def test_previews_are_sent_but_not_for_every_step(bench, tiny):
    bench.draw(model=tiny, num_inference_steps=20)
    previews = bench.sent("output_update")
    assert 1 <= len(previews) < 20
    assert previews[0]["value"]["uri"].startswith("data:image/jpeg")


def test_previews_learn_a_models_colours_from_one_image():
    import torch

    from flowq_worker.engines.diffusers.previews import Previewer

    def decode(latents):
        colours = (latents[0, [2, 0, 3]] * 100 + 60).permute(1, 2, 0)
        return PIL.Image.fromarray(colours.round().byte().numpy())

    first, second = torch.rand(2, 1, 4, 8, 12, generator=torch.Generator().manual_seed(0))
    previewer = Previewer()
    previewer.learn(first, decode(first))
    assert distance(previewer.picture(second), decode(second)) <= 2


def test_a_prompt_that_is_cut_short_is_warned_of(bench, tiny):
    bench.batch([{"prompt": "short"}, {"prompt": "long " * 40}], model=tiny, num_inference_steps=1)
    [warning] = bench.sent("log_update")
    assert "first 77 tokens of the prompt 'long" in warning["content"]


def test_nan_fails_the_item_instead_of_saving_a_black_image(bench, tmp_path):
    pipeline = tiny_pipeline.build()
    pipeline.vae.decoder.conv_out.bias.data[0] = float("nan")
    pipeline.save_pretrained(tmp_path)
    with pytest.raises(flowq.PermanentError, match="NaN"):
        bench.draw(model=str(tmp_path), **FOX)


def test_an_image_that_the_safety_checker_blacks_out_fails_unless_it_is_off(bench, tmp_path, fox):
    import transformers
    from diffusers.pipelines.stable_diffusion import StableDiffusionSafetyChecker

    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    pipeline = tiny_pipeline.build()
    checker = StableDiffusionSafetyChecker(transformers.CLIPConfig(vision_config=sizes, projection_dim=8))
    checker.concept_embeds_weights.data.fill_(-2)  # Every image is above this threshold.
    pipeline.register_modules(safety_checker=checker, feature_extractor=transformers.CLIPImageProcessor())
    pipeline.save_pretrained(tmp_path)
    unchecked = bench.draw(model=str(tmp_path), safety_check=False, **FOX)
    assert (distance(unchecked, fox), unchecked.metadata["safety_check"]) == (0, False)
    with pytest.raises(flowq.PermanentError, match="safety checker"):
        bench.draw(model=str(tmp_path), **FOX)


def test_running_out_of_memory_is_left_to_the_slot(bench, tiny):
    import torch

    def exhausted(*_):
        raise torch.OutOfMemoryError("CUDA out of memory")

    bench.engine(tiny).held.pipeline.unet.register_forward_pre_hook(exhausted)
    with pytest.raises(torch.OutOfMemoryError):
        bench.draw(model=tiny, **FOX)


def test_unloading_lets_go_of_the_weights(bench, tiny):
    import weakref

    bench.draw(model=tiny, **FOX)
    unet = weakref.ref(bench.models[tiny].held.pipeline.unet)
    bench.models[tiny].unload()
    assert unet() is None


def test_a_single_file_checkpoint_gives_the_folders_image(bench, fox, tmp_path):
    checkpoint = tiny_pipeline.save_checkpoint(tmp_path / "tiny.safetensors")
    assert distance(bench.draw(model=checkpoint, **FOX), fox) == 0


def test_a_folder_with_only_half_precision_files_loads(bench, fox, tmp_path):
    assert distance(bench.draw(model=saved(tmp_path, variant="fp16"), **FOX), fox) == 0


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """The snapshot folder of acme/tiny in an otherwise empty hub cache."""
    import huggingface_hub

    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    (repository := tmp_path / "models--acme--tiny" / "refs").mkdir(parents=True)
    (repository / "main").write_text("a" * 40)
    return repository.parent / "snapshots" / ("a" * 40)


def test_a_hub_id_loads_from_the_hubs_cache(bench, tiny, fox, hub):
    shutil.copytree(tiny, hub)
    tiny_pipeline.save_checkpoint(hub / "other.safetensors", seed=1)
    assert distance(bench.draw(model="acme/tiny", **FOX), fox) == 0
    other = bench.draw(
        model={"type": "hf.stable_diffusion", "repo_id": "acme/tiny", "path": "other.safetensors"}, **FOX
    )
    assert distance(other, direct(tiny_pipeline.build(seed=1), "a fox", 7)) == 0
    with pytest.raises(flowq.PermanentError, match="not in this worker's cache"):
        bench.draw(model="acme/absent")


def test_a_lone_checkpoint_takes_its_familys_configuration_from_the_hub(bench, fox, hub, tmp_path):
    checkpoint = tiny_pipeline.save_checkpoint(tmp_path / "lone.safetensors")
    hub.parent.mkdir()
    (tmp_path / "lone").rename(hub)
    hub.parent.parent.rename(tmp_path / "models--stable-diffusion-v1-5--stable-diffusion-v1-5")
    assert distance(bench.draw(model=checkpoint, **FOX), fox) == 0


def test_what_is_not_a_model_is_refused_with_the_reason(bench, tmp_path):
    (tmp_path / "cut.safetensors").write_bytes(b"half a download")
    for model, reason in [
        (tmp_path, "no model_index.json"),
        (tiny_pipeline.save_lora(tmp_path / "lora.safetensors"), "not a whole"),
        (tmp_path / "cut.safetensors", "cannot be loaded"),
    ]:
        with pytest.raises(flowq.PermanentError, match=reason):
            bench.draw(model=str(model))


def test_pickled_weights_load_only_where_the_operator_allows(bench, fox, tmp_path, monkeypatch):
    model = saved(tmp_path, safe_serialization=False)
    with pytest.raises(flowq.PermanentError, match="FLOWQ_ALLOW_PICKLE=1"):
        bench.draw(model=model, **FOX)
    monkeypatch.setenv("FLOWQ_ALLOW_PICKLE", "1")
    assert distance(bench.draw(model=model, **FOX), fox) == 0


@pytest.mark.parametrize("part", ["_class_name", "scheduler"])
def test_a_models_own_code_runs_only_where_the_operator_allows(bench, fox, tmp_path, monkeypatch, part):
    from diffusers.utils import dynamic_modules_utils

    monkeypatch.setattr(dynamic_modules_utils, "HF_MODULES_CACHE", str(tmp_path / "modules"))
    monkeypatch.setenv("OWN_CODE_RAN", "no")
    monkeypatch.syspath_prepend(tmp_path / "modules")
    folder = Path(saved(tmp_path / "model"))
    base, place = ("DDIMScheduler", folder / part) if part == "scheduler" else ("StableDiffusionPipeline", folder)
    module = f"own{part}"
    (place / f"{module}.py").write_text(
        f"import os\nimport diffusers\nos.environ['OWN_CODE_RAN'] = 'yes'\nclass Own(diffusers.{base}):\n    pass\n"
    )
    index = json.loads((folder / "model_index.json").read_text())
    (folder / "model_index.json").write_text(json.dumps(index | {part: [module, "Own"]}))
    with pytest.raises(flowq.PermanentError, match="FLOWQ_ALLOW_REMOTE_CODE=1"):
        bench.draw(model=str(folder), **FOX)
    assert os.environ["OWN_CODE_RAN"] == "no"
    monkeypatch.setenv("FLOWQ_ALLOW_REMOTE_CODE", "1")
    assert distance(bench.draw(model=str(folder), **FOX), fox) == 0
    assert os.environ["OWN_CODE_RAN"] == "yes"
