"""What `pipeline.ARGUMENT` may hold, and rows of the table of families that no tiny model has."""

import pytest

import flowq
from flowq.nodes.generation.pipelines.calls import CallSettings, Model
from flowq.nodes.generation.pipelines.configs import Configs
from flowq.nodes.generation.pipelines.signatures import read_signature
from image_bench import Bench, distance
from tiny_pipeline import direct, loaded, needs_diffusers

pytestmark = needs_diffusers


def model_of(pipeline, name="/models/any", **configs):
    return Model(Configs(name, pipeline, **configs), read_signature(pipeline))


@pytest.mark.parametrize(
    ("pipeline", "name"),
    [("OmniGenPipeline", "input_images"), ("BriaFibo2Pipeline", "fonts"), ("BriaFibo2Pipeline", "text_images")],
)
def test_an_argument_cannot_name_a_file_on_the_worker(tmp_path, pipeline, name):
    with pytest.raises(flowq.PermanentError, match=f"pipeline.{name}"):
        model_of(pipeline).call(
            CallSettings(prompt=True, engine_inputs={f"pipeline.{name}": [str(tmp_path / "a.png")]})
        )


def test_lists_of_plain_values_are_passed():
    given = {"sigmas": [1, 0.5], "original_size": [64, 32], "prompt_2": ["a fox"], "timesteps": [5]}
    asked = CallSettings(engine_inputs={f"pipeline.{name}": value for name, value in given.items()})
    assert given.items() <= model_of("StableDiffusionXLPipeline").call(asked).arguments.items()


@pytest.mark.parametrize(("latent", "is_drawn_again"), [(64, False), (128, True)])
def test_sdxl_turbo_keeps_the_cached_images_that_had_its_own_size(latent, is_drawn_again):
    sizes = {"denoiser": {"sample_size": latent}, "vae": {"block_out_channels": [1] * 4}}
    model = model_of("StableDiffusionXLPipeline", "stabilityai/sdxl-turbo", **sizes)
    fingerprint = flowq.Fingerprint("", 0, 1, model.family.corrected)
    assert model.size == (512, 512)
    assert fingerprint.corrects({"num_inference_steps": 1, "guidance_scale": 0}) == is_drawn_again


def test_ideogram_has_its_pipelines_size():
    assert model_of("Ideogram4Pipeline").size == (read_signature("Ideogram4Pipeline").parameters["width"].default,) * 2


def test_true_cfg_acts_on_flux_without_a_negative_prompt(tmp_path):
    import tiny_families

    model, size = tiny_families.saved(tmp_path, "flux_dev"), {"width": 32, "height": 32}
    arguments, bench = {"true_cfg_scale": 20, "max_sequence_length": 16}, Bench()
    without, expected = (
        direct(loaded(model), "a red fox", 1, 2, negative_prompt=negative, **arguments, **size)
        for negative in (None, "")
    )
    given = {f"pipeline.{name}": value for name, value in arguments.items()}
    inputs = size | {"model": model, "seed": 1, "num_inference_steps": 2, "syntax": "a1111", "engine_inputs": given}
    for prompt in ("a red fox", "a (red:1.000001) fox"):
        image = bench.draw(prompt=prompt, **inputs)
        assert distance(image, expected) <= 1 < distance(image, without)
