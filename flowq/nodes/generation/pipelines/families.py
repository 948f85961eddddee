"""What differs between families of diffusers models, and cannot be read from a pipeline's arguments.

A model that matches no row is called as its arguments suggest. Every row that it matches applies, the later ones last.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from flowq.nodes.generation.pipelines.configs import Configs
from flowq.protocol.models import EVERY_CASE
from flowq.protocol.values import Values

EDITION = 1
"""Of how models are called. Raise it with any change that gives other pixels, and name the cases in `corrected`."""

_STEPS, _GUIDANCE, _SIZE = "-num_inference_steps", "-guidance_scale", "-width -height"
_ANY_NUMBER = 1000
_VAE_LEVELS = ("block_out_channels", "encoder_block_out_channels", "dim_mult")
"""What VAEs call the list that has an entry for each of their resolutions."""


@dataclass(frozen=True, slots=True)
class Family:
    """How one model is called, where that differs from what its pipeline's arguments suggest."""

    guidance_argument: str | None = "guidance_scale"
    """None if the model has no guidance."""
    cfg_argument: str = ""
    """The negative prompt acts only while this is above `cfg_above`. Empty if that is the guidance."""
    cfg_above: float = 1
    has_negative: bool = True
    """False if the pipeline takes a negative prompt that this model never reads."""
    empty_negative: str | None = None
    """What to pass for no negative prompt, where passing none would turn guidance off."""
    arguments: Values = field(default_factory=dict)
    """Passed to a pipeline that takes them."""
    with_guidance: Values = field(default_factory=dict)
    """Passed along with a guidance."""
    with_mask: Values = field(default_factory=dict)
    steps: int | None = None
    guidance: float | None = None
    """These two are the model's own, where the pipeline's defaults are not."""
    side: int | None = None
    """Its own width and height."""
    is_sized: bool = False
    """Its own size is the `sample_size` of its denoiser."""
    has_patches: bool = False
    """Its transformer reads 2x2 latents at a time, so each side must be a multiple of twice the VAE's scale."""
    needs: str = ""
    """An input that it cannot do without."""
    references: int = 1
    """How many images it can look at, if it edits."""
    batches_images: bool = False
    """A list of images is known to give one to each prompt. Otherwise each item with an image is drawn alone."""
    chats: bool = False
    """It wraps a prompt in its tokenizer's chat template, which counts towards the limit."""
    corrected: str = ""
    """The cases that earlier editions drew wrongly: see `Fingerprint.corrected`."""


Condition = Callable[[Configs], object]


def _always(configs: Configs) -> bool:
    return True


def _named(pattern: str) -> Condition:
    """Some distilled models have the very configuration of their teachers, so that only their names tell."""

    def matches(configs: Configs) -> object:
        last = re.sub(r"/snapshots/\w+$", "", configs.name.partition("@")[0].rstrip("/")).rpartition("/")[2]
        return re.search(pattern, re.sub(r"[^a-z0-9]", "", last.lower()))

    return matches


def _lacks_embedded_guidance(configs: Configs) -> bool:
    return not configs.denoiser.get("guidance_embeds")


def _is_distilled(configs: Configs) -> object:
    return configs.index.get("is_distilled")


def _is_consistency_model(configs: Configs) -> object:
    return configs.denoiser.get("time_cond_proj_dim")


def _has_mask_channels(configs: Configs) -> bool:
    return configs.denoiser.get("in_channels") == 9


def _is_not_1024(configs: Configs) -> bool:
    return own_size(configs, Family(is_sized=True)) != (1024, 1024)


def _is_sdxl_turbo_sized_as_its_teacher(configs: Configs) -> object:
    """As a single file is, which gets SDXL's configuration."""
    return _named("^sdxlturbo")(configs) and own_size(configs, Family(is_sized=True)) != (512, 512)


def _row(pipelines: str, when: Condition = _always, **differences: Any) -> tuple[str, Condition, Values]:
    """`pipelines` matches the start of a class's name."""
    return pipelines, when, differences


_TABLE = (
    _row(r"\w*(Edit|Pix2Pix|Upscale|Refiner|Layered|SuperResolution)", needs="image"),
    _row("StableDiffusion|LatentConsistency", is_sized=True, batches_images=True),
    _row("StableDiffusion", _has_mask_channels, needs="mask"),
    _row(
        "StableDiffusion", _named("sd(xl)?turbo|largeturbo"), steps=4, guidance=0.0, corrected=f"{_STEPS} {_GUIDANCE}"
    ),
    _row("StableDiffusionXL", _is_sdxl_turbo_sized_as_its_teacher, side=512, corrected=_SIZE),
    _row("StableDiffusion", _is_consistency_model, steps=4, has_negative=False, corrected=_STEPS),
    _row("Flux(?!2)", side=1024, cfg_argument="true_cfg_scale", batches_images=True),
    _row("Flux(?!2)", _lacks_embedded_guidance, guidance_argument=None, steps=4, corrected=_STEPS),  # schnell
    _row("FluxFill", needs="mask"),
    # Despite its underscore, `_auto_resize` is a documented argument. Without it, inpainting ignores the size.
    _row("FluxKontext", batches_images=False, with_mask={"_auto_resize": False}, corrected=EVERY_CASE),
    _row("Flux2", side=1024, references=_ANY_NUMBER, corrected="image"),
    _row("Flux2Klein", _is_distilled, guidance_argument=None, steps=4, corrected=_STEPS),
    _row("QwenImage", side=1024, guidance_argument="true_cfg_scale", empty_negative=" ", corrected=EVERY_CASE),
    _row("QwenImage", lambda configs: configs.denoiser.get("guidance_embeds"), arguments={"guidance_scale": 1.0}),
    _row("QwenImageEditPlus|QwenImage21|ZImageOmni|JoyImageEditPlus|OmniGen", references=_ANY_NUMBER),
    _row("ZImage|Flux2Klein", chats=True),
    _row("ZImage|Krea2", side=1024, cfg_above=0),
    _row("ZImage", _named("turbo"), steps=8, guidance=0.0, corrected=f"{_STEPS} {_GUIDANCE}"),
    _row("Krea2", _is_distilled, steps=8, guidance=0.0, corrected=f"{_STEPS} {_GUIDANCE}"),
    _row("Chroma", side=1024),
    _row("Flux|StableDiffusion3|QwenImage(?!21)|ZImage|Chroma|Lumina2", has_patches=True),
    _row("Sana|PixArt|Lumina2", is_sized=True),
    _row("Sana|PixArt", _is_not_1024, corrected=_SIZE),
    _row("HunyuanImage", guidance_argument="distilled_guidance_scale"),
    _row("HunyuanImage", _lacks_embedded_guidance, guidance_argument=None),
    _row("Ideogram4", side=2048, steps=48, with_guidance={"guidance_schedule": None}),
    _row("StableCascadeCombined", guidance_argument="prior_guidance_scale", corrected=EVERY_CASE),
)


def family_of(configs: Configs) -> Family:
    family = Family()
    for pipelines, when, differences in _TABLE:
        if re.match(pipelines, configs.pipeline) and when(configs):
            corrected = f"{family.corrected} {differences.get('corrected', '')}".strip()
            family = replace(family, **differences | {"corrected": corrected})
    return family


def own_size(configs: Configs, family: Family) -> tuple[int, int] | None:
    """Its width and height, if its configurations tell."""
    if family.side:
        return family.side, family.side
    scale, latent = vae_scale(configs), configs.denoiser.get("sample_size")
    return (latent * scale,) * 2 if family.is_sized and scale and isinstance(latent, int) else None


def vae_scale(configs: Configs) -> int | None:
    """How many pixels of a side make one latent, if its configurations tell."""
    levels = next(filter(None, map(configs.vae.get, _VAE_LEVELS)), None)
    return 1 << (len(levels) - 1) if isinstance(levels, list | tuple) else None
