"""Weights, BREAK and long prompts on real diffusers. The tiny tokenizers read one token for each letter."""

import PIL.Image
import pytest

import flowq
from flowq.nodes.generation.metadata import read_record
from image_bench import Bench, distance
from tiny_pipeline import direct, loaded, needs_diffusers

pytestmark = needs_diffusers

SIZE = {"width": 32, "height": 32}
LONG = "red fox, " * 20


@pytest.fixture(scope="module")
def bench():
    return Bench()


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    import tiny_families

    folder = tmp_path_factory.mktemp("families")

    def of(family, **more):
        # Among 512 tokens of padding, the tiny Flux hardly notices its prompt.
        flux = {"pipeline.true_cfg_scale": 4, "pipeline.max_sequence_length": 16}
        cfg = {"engine_inputs": flux} if family == "flux_dev" else {}
        usual = {"model": tiny_families.saved(folder, family), "num_inference_steps": 2, "seed": 1, "syntax": "a1111"}
        return usual | SIZE | cfg | more

    return of


@pytest.mark.parametrize("negative", ["", "blurry, ugly"])
@pytest.mark.parametrize("family", ["sd", "sdxl", "sd3", "flux_dev"])
def test_a_plain_prompt_keeps_its_pixels_and_a_weight_acts_by_its_size(bench, settings, family, negative):
    def draw(prompt, negative=negative, **more):
        return bench.draw(**settings(family, prompt=prompt, negative_prompt=negative, **more))

    plain = draw("a red fox", syntax="")
    assert distance(draw("a red fox"), plain) == distance(draw("a (red:1) fox"), plain) == 0
    # This goes through the embeddings, and so shows that they are put together as the pipeline's own are.
    assert distance(draw("a (red:1.00001) fox"), plain) <= 1 < distance(draw("(a red fox:100)"), plain)
    if negative:
        assert (
            distance(draw("a red fox", "(blurry:1.00001), ugly"), plain)
            <= 1
            < distance(draw("a red fox", "(blurry, ugly:100)"), plain)
        )


def test_weights_and_breaks_give_the_embeddings_that_the_docs_describe(bench, settings):
    import torch

    inputs = settings("sd", prompt="a (red:1.5) fox BREAK [sea]", negative_prompt="blur")
    pipeline = loaded(inputs["model"])
    with torch.no_grad():
        fox, sea, blur, empty = pipeline.encode_prompt(["a red fox", "sea", "blur", ""], "cpu", 1, False)[0]
    fox[2:5] = torch.lerp(empty, fox, 1.5)[2:5]
    sea[1:4] = torch.lerp(empty, sea, 1 / 1.1)[1:4]
    embeddings = {
        "prompt_embeds": torch.cat([fox, sea])[None],
        "negative_prompt_embeds": torch.cat([blur, empty])[None],
    }
    assert distance(bench.draw(**inputs), direct(pipeline, None, 1, 2, **SIZE, **embeddings)) <= 1


@pytest.mark.parametrize("family", ["sd", "sdxl"])
def test_the_end_of_a_long_prompt_or_negative_prompt_is_read(bench, settings, family):
    for name in ("prompt", "negative_prompt"):
        cut, whole = (
            [bench.draw(**settings(family, syntax=syntax, **{name: LONG + end})) for end in ("z" * 30, "a")]
            for syntax in ("", "a1111")
        )
        assert distance(*cut) == 0 < distance(*whole)
        assert "notes" in cut[0].metadata and "notes" not in whole[0].metadata


@pytest.mark.parametrize("family", ["sd", "sdxl", "flux_dev"])
def test_an_image_does_not_depend_on_the_prompts_that_share_its_batch(bench, settings, family):
    prompts = ["a fox", "a (fox:9)", "an (owl:9)", LONG, "a BREAK fox"]
    items = [{"prompt": prompt, "negative_prompt": "", "seed": seed} for seed, prompt in enumerate(prompts)]
    items += [{"prompt": "a (fox:9)", "negative_prompt": negative} for negative in (LONG, "[blur]", "ugly")]
    for item, image in zip(items, bench.batch(items, **settings(family)), strict=True):
        assert distance(image, bench.draw(**settings(family, **item))) <= 1


def test_a_negative_prompt_without_effect_does_not_lengthen_the_prompt(bench, settings):
    image = bench.draw(**settings("sd", prompt="a (fox)", negative_prompt=LONG, guidance_scale=1))
    record = read_record(image.to_bytes())
    assert (record["prompt"], record["negative_prompt"]) == ("a (fox)", "")
    assert distance(bench.draw(**record), image) == 0


@pytest.mark.parametrize(("family", "lost"), [("zimage", ["weights", "BREAKs"]), ("flux_dev", ["BREAKs"])])
def test_what_cannot_act_on_a_family_is_removed_and_noted(bench, settings, family, lost):
    image = bench.draw(**settings(family, prompt="a (red:1.00001) BREAK fox"))
    assert distance(image, bench.draw(**settings(family, prompt="a red fox", syntax=""))) <= 1
    assert [note.split()[1] for note in image.metadata["notes"]] == lost
    assert any(f"{lost[0]} were removed" in event["content"] for event in bench.sent("log_update"))


@pytest.mark.parametrize("family", ["sdxl", "inpaint", "controlnet", "flux_fill"])
def test_weights_act_when_there_is_an_image_too(bench, settings, family):
    white = flowq.Image.from_pil(PIL.Image.new("RGB", (32, 32), "white"))
    inputs = settings(family, num_inference_steps=4)
    inputs |= {f"target_{side}": inputs.pop(side) for side in SIZE}
    inputs |= (
        {"mask": white} if family in ("inpaint", "flux_fill") else {"control": white} if family == "controlnet" else {}
    )
    plain, slight, heavy = (
        bench.redraw(white, prompt=f"(a red fox by the sea:{weight})", **inputs) for weight in (1, 1.00001, 100)
    )
    assert distance(slight, plain) <= 1 < distance(heavy, plain)


@pytest.mark.parametrize("loading", [{"offload": "model"}, {"offload": "group"}, {"dtype": "bfloat16"}], ids=str)
def test_weights_act_however_the_model_is_loaded(settings, loading):
    bench, inputs = Bench(), settings("sdxl", **loading)
    plain, slight, heavy = (bench.draw(prompt=f"(a red fox:{weight})", **inputs) for weight in (1, 1.000001, 100))
    assert distance(slight, plain) < distance(heavy, plain)


def test_a_pipelines_own_text_arguments_apply_or_are_refused(bench, settings):
    def draw(prompt, **arguments):
        inputs = {f"pipeline.{name}": value for name, value in arguments.items()}
        return bench.draw(**settings("sdxl", prompt=prompt, negative_prompt="blur", engine_inputs=inputs))

    slight = draw("a (fox:1.00001)", clip_skip=1)
    assert distance(slight, draw("a fox", clip_skip=1)) <= 1 < distance(slight, draw("a fox"))
    with pytest.raises(flowq.PermanentError, match=r'"pipeline\.prompt_2" cannot go with'):
        draw("a (fox)", prompt_2="a sea")
    with pytest.raises(flowq.PermanentError, match="41 chunks"):
        draw("a BREAK " * 41)
