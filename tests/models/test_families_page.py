"""The tables in docs/reference/families.md are those that the code gives."""

import re

import pytest

from checkout import DOCS
from flowq.nodes.generation.pipelines.calls import CallSettings, Model
from flowq.nodes.generation.pipelines.configs import Configs
from flowq.nodes.generation.pipelines.signatures import read_signature
from flowq.protocol.schedulers import SCHEDULERS, scheduler_fault
from tiny_pipeline import needs_diffusers

PAGE = (DOCS / "reference/families.md").read_text(encoding="utf-8")
OWN_SIDE = 72
EMBEDDED = {"guidance_embeds": True}


def model(pipeline, name="model", index=None, **denoiser):
    vae = {"block_out_channels": [8] * 4}
    return Configs(name, f"{pipeline}Pipeline", index or {}, {"sample_size": OWN_SIDE // 8} | denoiser, vae)


FAMILIES = {
    "Stable Diffusion": [model("StableDiffusion")],
    "SD Turbo": [model("StableDiffusion", "stabilityai/sd-turbo")],
    "SDXL": [model("StableDiffusionXL")],
    "SDXL Turbo": [model("StableDiffusionXL", "stabilityai/sdxl-turbo")],
    "SDXL as an LCM": [model("StableDiffusionXL", time_cond_proj_dim=256)],
    "SD3": [model("StableDiffusion3")],
    "SD 3.5 Large Turbo": [model("StableDiffusion3", "stabilityai/stable-diffusion-3.5-large-turbo")],
    "Flux dev, Kontext": [model("Flux", **EMBEDDED), model("FluxKontext", **EMBEDDED)],
    "Flux schnell": [model("Flux")],
    "Flux Fill": [model("FluxFill", **EMBEDDED)],
    "Flux 2, Klein base": [model("Flux2"), model("Flux2Klein")],
    "Klein, distilled": [model("Flux2Klein", index={"is_distilled": True})],
    "Qwen-Image, Qwen-Image-Edit": [model("QwenImage"), model("QwenImageEdit")],
    "Z-Image": [model("ZImage")],
    "Z-Image Turbo": [model("ZImage", "Tongyi-MAI/Z-Image-Turbo")],
    "Sana, PixArt": [model("Sana"), model("PixArtSigma")],
    "Chroma": [model("Chroma")],
    "Lumina 2": [model("Lumina2")],
}


def rows_under(heading):
    section = PAGE.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    return [line.strip("| ").split(" | ") for line in section.splitlines() if line.startswith("| ")][1:]


def cells_of(configs):
    model = Model(configs, read_signature(configs.pipeline))
    inpaints, edits = model.family.needs == "mask", model.family.needs == "image"
    settings = CallSettings(negative=True, guidance=0, image=inpaints, mask=inpaints, references=int(edits))
    condition = re.search(r"only while (\S+) is above (\d+)", model.call(settings).unused["negative_prompt"])
    switch = condition and (condition[1] if condition[1] == "guidance" else f"`{condition[1]}`")
    return [
        "the image's" if inpaints else "its own" if model.size[0] == OWN_SIDE else str(model.size[0]),
        str(model.steps),
        "none" if model.guidance is None else f"{model.guidance:g}",
        f"with {switch} above {condition[2]}" if condition else "never",
    ]


@needs_diffusers
def test_the_page_gives_each_familys_defaults():
    shown = {family: cells for family, *cells in rows_under("Defaults")}
    assert shown.keys() == FAMILIES.keys()
    for family, models in FAMILIES.items():
        assert [cells_of(configs) for configs in models] == [shown[family]] * len(models), family


@pytest.mark.parametrize(
    ("row", "own"),
    list(
        enumerate(
            [
                {"_class_name": "EulerDiscreteScheduler", "prediction_type": "epsilon"},
                {"_class_name": "FlowMatchEulerDiscreteScheduler"},
                {"_class_name": "DPMSolverMultistepScheduler", "prediction_type": "flow_prediction"},
                {"_class_name": "EDMDPMSolverMultistepScheduler"},
            ]
        )
    ),
)
def test_the_page_lists_the_schedulers_that_suit_each_kind_of_model(row, own):
    listed = re.findall("`(.*?)`", rows_under("Schedulers")[row][1])
    assert listed == [name for name in SCHEDULERS if not scheduler_fault(name, own)]
