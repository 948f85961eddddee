"""What each family does with a setting: said before the job starts, refused, or noted with the image."""

import json
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import PIL.Image
import pytest

import flowq
import tiny_pipeline
from flowq.nodes.generation.engines import engine_of
from flowq.nodes.generation.metadata import read_record
from flowq.sdk.engines.interface import LoadOptions
from flowq.sweeps.describing import first_items, summary
from flowq.sweeps.options import SweepOptions
from flowq.sweeps.sweep import Sweep
from image_bench import Bench, distance
from tiny_pipeline import direct, loaded

pytestmark = tiny_pipeline.needs_diffusers

SMALL = {"seed": 1, "width": 64, "height": 64, "num_inference_steps": 1}
UNBINNED = {"pipeline.use_resolution_binning": False}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    import tiny_families

    folder = tmp_path_factory.mktemp("families")
    return lambda family: tiny_families.saved(folder, family)


@pytest.fixture(scope="module")
def bench():
    return Bench()


@pytest.fixture
def sweep(tmp_path):
    def sweep(model, table="prompt\na fox\n", sets=(), sweeps=(), **settings):
        (path := tmp_path / "prompts.csv").write_text(table)
        return Sweep(SweepOptions(table=path, models=(model,), settings=settings, engine_inputs=sets, sweeps=sweeps))

    return sweep


def picture(seed, size=(64, 64)):
    return PIL.Image.effect_mandelbrot(size, (-2, -1 + seed / 4, 1, 1), 9).convert("RGB")


@pytest.mark.parametrize(
    ("family", "side", "steps", "guidance"),
    [
        ("sdxl", 64, 30, 5),
        ("flux_dev", 1024, 28, 3.5),
        ("flux_schnell", 1024, 4, None),
        ("qwen", 1024, 30, 4),
        ("klein", 1024, 4, None),
        ("zimage", 1024, 30, 5),
        ("sana", 512, 20, 4.5),
        ("pixart", 256, 20, 4.5),
        ("lumina2", 64, 30, 4),
    ],
)
def test_the_command_prints_the_defaults_that_the_slot_uses(bench, model, sweep, family, side, steps, guidance):
    own = bench.engine(model(family)).defaults(model(family), LoadOptions())
    assert (own.width, own.height, own.steps, own.guidance) == (side, side, steps, guidance)
    [said] = sweep(model(family)).uses
    assert said.endswith(
        f"{side}x{side}, {steps} steps, {f'guidance {guidance}' if guidance else 'no guidance'}, {own.sampler}."
    )


def test_a_turbo_model_is_told_by_its_name(bench, model, tmp_path):
    turbo = str(shutil.copytree(model("zimage"), tmp_path / "Z-Image-Turbo"))
    image = bench.draw(model=turbo, prompt="a fox", seed=1, width=32, height=32)
    assert distance(image, direct(loaded(turbo), "a fox", 1, 8, guidance_scale=0, width=32, height=32)) == 0


def test_a_model_in_the_hubs_cache_is_described_without_torch(model, tmp_path):
    (refs := tmp_path / "models--acme--quick/refs").mkdir(parents=True)
    (refs / "main").write_text("a" * 40)
    shutil.copytree(model("flux_schnell"), refs.parent / "snapshots" / ("a" * 40))
    code = (
        "import os, sys; os.environ['HF_HUB_CACHE'] = sys.argv[1]\n"
        "from flowq.nodes.generation.engines import engine_of\n"
        "print(engine_of('acme/quick').review({'model': 'acme/quick'}, ()).uses, end=' ')\n"
        "print({'torch', 'diffusers'} & {*sys.modules})"
    )
    said = subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True)
    assert said == "quick (FluxPipeline): 1024x1024, 4 steps, no guidance, Flow Euler. set()\n"


def test_what_will_have_no_effect_is_warned_of_before_the_job_starts(model, sweep):
    def warned(*arguments, **options):
        return [line.split('"')[1] for line in summary(sweep(*arguments, **options)) if '" has no effect' in line]

    assert warned(model("flux_schnell"), guidance="3", negative_prompt="blur") == ["guidance", "negative_prompt"]
    assert warned(model("flux_dev"), "prompt,negative\na fox,\nan owl,blur\n") == ["negative_prompt"]
    assert warned(model("flux_dev"), sets=["pipeline.true_cfg_scale=4"], negative_prompt="blur") == []
    assert warned(model("sd"), sweeps=["guidance=1,5"], negative_prompt="blur") == ["negative_prompt"]
    assert warned(model("sd"), "prompt,cfg\na fox,5\n", guidance="1", negative_prompt="blur") == []
    assert warned("procedural", scheduler="Euler") == ["scheduler"]


@pytest.mark.parametrize(
    ("family", "options", "reason"),
    [
        ("wan", {}, r"wan \(WanPipeline\) makes video"),
        ("sd", {"sets": ["pipeline.etta=1"]}, "no such argument. Did you mean.*eta"),
        ("sd", {"sweeps": ["pipeline.true_cfg_scale=1,2"]}, "no such argument"),
        ("sd", {"table": "prompt,pipeline.eta\na fox,1\nan owl,much\n"}, "row 2.*'much'.* takes float"),
        ("sd", {"sets": ["pipeline.num_inference_steps=3"]}, 'set from "steps"'),
        ("qwen", {"sets": ["pipeline.true_cfg_scale=3"]}, 'set from "guidance"'),
        ("sd", {"sets": ["pipeline.output_type=latent"]}, "set by flowq"),
        ("sd", {"sets": ["eta=1"]}, "as in pipeline.eta"),
        ("sd", {"sets": ["6.text=a"]}, "not an input of a diffusers model"),
        ("sd", {"sets": ["pipeline.sigmas=[1,"]}, "is not JSON"),
        ("sd", {"sets": ["pipeline.eta=1", "pipeline.eta=0"]}, "twice"),
        ("sd", {"sets": ["pipeline.eta=1"], "sweeps": ["pipeline.eta=0,1"]}, "is swept"),
        ("sana", {"scheduler": "Euler"}, "does not suit.*UniPC"),
        ("flux_dev", {"width": "1000"}, '"width" is 1000, but flux_dev .* needs a multiple of 16. Use 992'),
        ("qwen", {"table": "prompt,height\na fox,64\nan owl,72\n"}, 'row 2.*"height" is 72.* multiple of 16'),
        ("sd3", {"sweeps": ["size=64x64,64x88"]}, '"height" is 88.* multiple of 16'),
        ("flux_fill", {}, "inpaints"),
        ("inpaint", {}, "inpaints"),
        ("qwen_edit", {}, "needs an image"),
        ("controlnet", {}, "needs a control image"),
    ],
)
def test_what_cannot_work_is_refused_before_the_job_starts(model, sweep, family, options, reason):
    with pytest.raises(flowq.FlowqError, match=reason):
        sweep(model(family), **options)


def test_a_workflow_is_reviewed_by_what_is_wired_as_well_as_by_what_is_saved(model):
    def review(family, varying=(), **inputs):
        return engine_of(model(family)).review({"model": model(family), **inputs}, varying)

    assert not review("flux_fill", ["image", "mask"]).warnings
    assert '"strength" has no effect' in review("kontext", ["image"], strength=0.5).warnings[0]
    with pytest.raises(flowq.FlowqError, match="cannot start from an image"):
        review("sana", ["image"])


@pytest.mark.parametrize("family", ["sd", "sd3", "flux_schnell", "klein", "qwen", "zimage", "chroma", "lumina2"])
def test_a_size_is_refused_before_the_job_exactly_if_the_slot_would_refuse_it(bench, model, family):
    path = model(family)
    multiple = bench.engine(path).defaults(path, LoadOptions()).multiple
    for side in (64, 72, 80):
        with pytest.raises(flowq.FlowqError, match="needs a multiple") if side % multiple else nullcontext():
            engine_of(path).review({"model": path, "width": side}, ["prompt"])


def test_a_replaced_component_hides_the_defaults_only_if_it_brings_its_own_configuration(model):
    def said(**components):
        return engine_of(model("flux_dev")).review({"model": model("flux_dev"), "components": components}, ()).uses

    assert "28 steps" in said(transformer="/models/flux-Q4.gguf", text_encoder_2="acme/t5")
    assert "28 steps" in said(transformer="acme/flux/flux-Q4.gguf@v2")
    assert said(transformer=model("flux_schnell")) == ""


def test_engine_inputs_are_read_as_json_or_else_as_text(model, sweep):
    sets = ["pipeline.prompt_2=an owl, at night", "pipeline.original_size=[64, 32]", "pipeline.eta=.5"]
    items = first_items(sweep(model("sdxl"), sets=sets, sweeps=["pipeline.guidance_rescale=0..0.2:0.1"]))
    assert [item["pipeline.guidance_rescale"] for item in items] == [0, 0.1, 0.2]
    assert [items[0][each.partition("=")[0]] for each in sets] == ["an owl, at night", [64, 32], 0.5]


@pytest.mark.parametrize(
    ("family", "inputs", "reason"),
    [
        ("wan", {}, "makes video"),
        ("sd", {"engine_inputs": {"pipeline.etta": 1}}, "no such argument"),
        ("sd", {"engine_inputs": {"pipeline.timesteps": [5], "pipeline.sigmas": [1]}}, "refused these settings: Only"),
        ("sd", {"references": [picture(1)]}, 'cannot look at "references"'),
        ("sd", {"control": picture(1)}, "Name a ControlNet"),
        ("kontext", {"references": [picture(1), picture(2)]}, "looks at one image, and is given 2"),
        ("sd", {"image": picture(1), "mask": picture(1, (64, 32))}, "mask of the image's shape"),
        ("sd", {"image": [picture(1), picture(2)]}, "holds 2 images"),
    ],
)
def test_what_comes_over_an_edge_and_cannot_work_fails_for_good(bench, model, family, inputs, reason):
    with pytest.raises(flowq.PermanentError, match=reason):
        bench.batch([inputs], "ImageToImage" if "image" in inputs else "TextToImage", model=model(family))


def test_another_engine_refuses_what_only_diffusers_takes(bench):
    with pytest.raises(flowq.PermanentError, match='"engine_inputs" does not apply to the procedural engine'):
        bench.redraw(picture(1), model="procedural", engine_inputs={"pipeline.eta": 0.5})


@pytest.mark.parametrize("scheduler", ["DEIS", "DPM++ 2M SDE", "UniPC"])
def test_a_scheduler_that_predicts_flow_suits_sana(bench, model, scheduler):
    inputs = SMALL | {"model": model("sana"), "num_inference_steps": 3, "engine_inputs": UNBINNED}
    assert distance(bench.draw(scheduler=scheduler, **inputs), bench.draw(**inputs)) > 0


@pytest.mark.parametrize(
    "family", ["sd", "sd3", "flux_dev", "qwen", "klein", "flux2", "zimage", "sana", "pixart", "chroma", "lumina2"]
)
def test_a_prompt_is_noted_as_cut_only_when_the_model_misses_some_of_it(bench, model, family):
    inputs = SMALL | {"model": model(family), "engine_inputs": UNBINNED if family in ("sana", "pixart") else {}}
    long = bench.draw(prompt="x" * 600, **inputs)
    [note] = long.metadata["notes"]
    read = int(note.split("first ")[1].split()[0])
    # A token is a letter here. The margin is for the marks around a prompt, which are counted and not letters.
    assert distance(long, bench.draw(prompt="x" * (read + 2) + "y" * 570, **inputs)) == 0
    assert "notes" not in bench.draw(prompt="x" * (read - 2), **inputs).metadata
    assert distance(long, bench.draw(prompt="x" * (read - 4) + "y" * 630, **inputs)) > 0


def test_a_strength_that_a_flow_model_rounds_up_to_pure_noise_is_noted(bench, model):
    inputs = {"model": model("flux_schnell"), "seed": 1}
    for strength, is_lost in ((0.8, True), (0.75, False)):
        first, second = (bench.redraw(picture(seed), strength=strength, **inputs) for seed in (1, 2))
        assert (distance(first, second) == 0, "notes" in first.metadata) == (is_lost, is_lost)


def test_items_with_and_without_a_mask_share_a_batch_and_each_gets_its_own_pipeline(bench, model):
    items = [{"image": picture(1)}, {"image": picture(2), "mask": picture(3)}, {"image": picture(3)}]
    shared = {"model": model("sd"), "seed": 1, "num_inference_steps": 2}
    images = bench.batch(items, "ImageToImage", **shared)
    assert [image.metadata["strength"] for image in images] == [0.65, 1, 0.65]
    assert images == [bench.batch([item], "ImageToImage", **shared)[0] for item in items]


@pytest.mark.parametrize("family", ["kontext", "klein"])
def test_a_model_that_edits_also_inpaints_at_the_size_asked_for(bench, model, family):
    shared = {"model": model(family), "seed": 1, "num_inference_steps": 1}
    first, second = (bench.redraw(picture(1), mask=picture(seed), **shared) for seed in (2, 6))
    assert (first.width, first.height, "notes" in first.metadata) == (64, 64, False)
    assert distance(first, second) > 0


def test_an_image_to_edit_is_not_cropped_and_its_strength_is_recorded_as_empty(bench, model):
    sources = [picture(1, (128, 64)), picture(2)]
    inputs = {"model": model("klein"), "seed": 1, "target_width": 32, "target_height": 64, "strength": 0.3}
    image = bench.redraw(sources, **inputs)
    assert distance(image, direct(loaded(model("klein")), "", 1, 4, image=sources, width=32, height=64)) == 0
    assert "strength" not in image.metadata
    assert '"strength" has no effect' in image.metadata["notes"][0]


@pytest.mark.parametrize("offload", ["auto", "model"])
def test_a_controlnet_beside_a_model_gives_the_image_of_a_pipeline_that_holds_it(model, offload):
    whole = model("controlnet")
    assert json.loads(Path(whole, "model_index.json").read_text())["controlnet"]
    inputs = SMALL | {"model": model("sd"), "controlnet": f"{whole}/controlnet", "control": picture(1)}
    image = Bench().draw(**inputs, offload=offload, engine_inputs={"pipeline.controlnet_conditioning_scale": 0.5})
    expected = direct(loaded(whole), "", 1, 1, image=picture(1), controlnet_conditioning_scale=0.5)
    assert distance(image, expected) == 0
    with pytest.raises(flowq.FlowqError, match="made from another image"):
        read_record(image.to_bytes())


def test_a_pipeline_with_the_older_callback_reports_progress(model):
    bench = Bench()
    bench.draw(**SMALL | {"model": model("pixart"), "num_inference_steps": 2, "engine_inputs": UNBINNED})
    assert [(event["progress"], event["total"]) for event in bench.sent("node_progress")][-1] == (2, 2)
