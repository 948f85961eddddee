"""An update of a job whose model has weights, for which the cache would need a slot to vouch."""

import os

import tiny_pipeline
from commands import Terminal

pytestmark = tiny_pipeline.needs_diffusers


def test_images_stay_while_their_weights_do(make_farm):
    farm = make_farm()
    farm.coordinator()
    farm.worker("--tags", "gpu")
    tiny_pipeline.saved(farm.folder / "ink")
    tiny_pipeline.save_lora(lora := farm.folder / "wash.safetensors")

    def update(animals, *options):
        (farm.folder / "prompts.txt").write_text("".join(f"a {animal}\n" for animal in animals.split()))
        fixed = ("prompts.txt", "--model", "./ink", "--steps", 1, "--out", "out", "--update")
        return Terminal(farm.folder, farm).flowq("generate", *fixed, *options)

    sweep = ("--sweep", "lora=none,wash.safetensors")
    update("fox owl hare", "--no-cache")
    assert "Kept 2 images, drew 1 and removed 1." in update("cat hare owl", "--no-cache")
    assert "Kept 3 images, drew 3 and removed 0." in update("cat hare owl", "--no-cache", *sweep)
    os.utime(lora)
    assert "Kept 3 images, drew 0, took 3 from the cache and removed 3." in update("owl hare cat", *sweep)
    tiny_pipeline.save_lora(lora, seed=1)
    assert "Kept 3 images, drew 3 and removed 3." in update("owl hare cat", *sweep)
