import tomllib

import PIL.Image

import tiny_pipeline
from checkout import CHECKOUT
from image_bench import distance


def test_the_extra_that_the_page_installs_brings_torch_and_diffusers():
    extras = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert {"torch", "diffusers"} <= {each.partition(">")[0] for each in extras["diffusers"]}


@tiny_pipeline.needs_diffusers
def test_a_model_is_tried_and_then_draws_a_few_rows_the_whole_table_and_a_lora(how_to):
    page = how_to("diffusers", replace={"stabilityai/stable-diffusion-xl-base-1.0": "./sdxl"})
    model = tiny_pipeline.saved(page.folder / "sdxl", family="sdxl")
    tiny_pipeline.save_lora(page.folder / "ink.safetensors", family="sdxl")
    page.run()

    trial, whole, inked = (page.lines(f"{out}/manifest.jsonl") for out in ("trial", "all", "inked"))
    assert [line["steps"] for line in trial] == [30, 12]
    from_cache = [line["worker"] is None for line in whole]
    assert from_cache == [True, False, True, False, False, False]
    assert [line["lora"] for line in inked] == [[f"{page.folder}/ink.safetensors:0.8"]] * 3
    direct = tiny_pipeline.direct(tiny_pipeline.loaded(model), "a red fox in fresh snow", 0, steps=12)
    with (
        PIL.Image.open(page.folder / "all" / whole[2]["file"]) as plain,
        PIL.Image.open(page.folder / "inked" / inked[1]["file"]) as with_lora,
    ):
        assert distance(plain, direct) <= 1 < distance(with_lora, direct)
