"""Diffusion pipelines with random weights, built from configurations: real diffusers, in milliseconds an image."""

import importlib.util
import os
import re

import pytest

import flowq_worker  # noqa: F401 (lets torchvision be imported beside the CPU build of torch)

OFFLINE = {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1", "DO_NOT_TRACK": "1"}
os.environ.update(OFFLINE)  # These are read when the libraries are imported, here and in the workers.

needs_diffusers = pytest.mark.needs(
    os.environ.get("FLOWQ_TEST_DIFFUSERS") or importlib.util.find_spec("diffusers") is not None,
    reason="the diffusers extra is not installed: pip install '.[diffusers]'",
)
"""With FLOWQ_TEST_DIFFUSERS=1 a missing extra fails these tests instead of skipping them."""

WIDTH = 16
"""Of the text encoder's vectors."""


def _tokenizer():
    from tokenizers.pre_tokenizers import ByteLevel
    from transformers import CLIPTokenizer

    letters = sorted(ByteLevel.alphabet())
    words = ["<|startoftext|>", *letters, *(f"{letter}</w>" for letter in letters), "<|endoftext|>"]
    return CLIPTokenizer(vocab={word: number for number, word in enumerate(words)}, merges=[], model_max_length=77)


def _text_config():
    from transformers import CLIPTextConfig

    sizes = {"hidden_size": WIDTH, "projection_dim": WIDTH, "intermediate_size": 24, "vocab_size": 514}
    marks = {"bos_token_id": 0, "eos_token_id": 513, "pad_token_id": 513}
    return CLIPTextConfig(num_hidden_layers=2, num_attention_heads=2, **sizes, **marks)


def _vae(**options):
    from diffusers import AutoencoderKL

    levels = 4  # So that a latent is an eighth of its image, as in real models.
    return AutoencoderKL(
        down_block_types=["DownEncoderBlock2D"] * levels,
        up_block_types=["UpDecoderBlock2D"] * levels,
        block_out_channels=[8] * levels,
        norm_num_groups=4,
        **options,
    )


def _unet(**options):
    from diffusers import UNet2DConditionModel

    return UNet2DConditionModel(
        sample_size=8,
        down_block_types=["DownBlock2D", "CrossAttnDownBlock2D"],
        up_block_types=["CrossAttnUpBlock2D", "UpBlock2D"],
        block_out_channels=[8, 16],
        layers_per_block=1,
        norm_num_groups=4,
        attention_head_dim=2,
        **options,
    )


def build(seed=0, family="sd"):
    """A pipeline of the family sd, sdxl or flux, whose usual size is 64x64 (1024x1024 for flux)."""
    import diffusers
    import torch
    import transformers

    torch.set_num_threads(1)
    torch.manual_seed(seed)
    noise = {"beta_schedule": "scaled_linear", "beta_start": 0.00085, "beta_end": 0.012, "steps_offset": 1}
    parts = {
        "tokenizer": _tokenizer(),
        "text_encoder": transformers.CLIPTextModel(_text_config()),
        "scheduler": diffusers.DDIMScheduler(clip_sample=False, **noise),
    }
    if family == "sd":
        unchecked = {"safety_checker": None, "feature_extractor": None, "requires_safety_checker": False}
        unet = _unet(cross_attention_dim=WIDTH)
        pipeline = diffusers.StableDiffusionPipeline(unet=unet, vae=_vae(), **parts, **unchecked)
    elif family == "sdxl":
        added = {"addition_time_embed_dim": 4, "projection_class_embeddings_input_dim": 6 * 4 + WIDTH}
        pipeline = diffusers.StableDiffusionXLPipeline(
            unet=_unet(cross_attention_dim=2 * WIDTH, addition_embed_type="text_time", **added),
            vae=_vae(),
            tokenizer_2=_tokenizer(),
            text_encoder_2=transformers.CLIPTextModelWithProjection(_text_config()),
            **parts,
        )
    else:
        t5 = transformers.T5Config(vocab_size=514, d_model=WIDTH, d_kv=4, d_ff=16, num_layers=1, num_heads=2)
        layers = {"num_layers": 1, "num_single_layers": 1, "num_attention_heads": 1, "attention_head_dim": 12}
        texts = {"joint_attention_dim": WIDTH, "pooled_projection_dim": WIDTH}
        pipeline = diffusers.FluxPipeline(
            transformer=diffusers.FluxTransformer2DModel(in_channels=16, axes_dims_rope=[4, 4, 4], **layers, **texts),
            vae=_vae(shift_factor=0.1),
            tokenizer_2=_tokenizer(),
            text_encoder_2=transformers.T5EncoderModel(t5).eval(),
            **parts | {"scheduler": diffusers.FlowMatchEulerDiscreteScheduler()},
        )
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


def saved(folder, seed=0, family="sd", **options):
    build(seed, family).save_pretrained(folder, **options)
    return str(folder)


def loaded(folder, **options):
    from diffusers import DiffusionPipeline

    pipeline = DiffusionPipeline.from_pretrained(folder, **options)
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


def direct(pipeline, prompt, seed, steps=3, **options):
    """What diffusers gives with no flowq in between."""
    import torch

    generator = torch.Generator("cpu").manual_seed(seed)
    return pipeline(prompt=prompt, generator=generator, num_inference_steps=steps, **options).images[0]


def save_lora(path, seed=0, family="sd"):
    import torch
    from safetensors.torch import save_file

    dice, tensors = torch.Generator().manual_seed(seed), {}
    for name, layer in build(family=family).unet.named_modules():
        if re.search(r"\.to_[qv]$", name):
            tensors[f"unet.{name}.lora_A.weight"] = torch.randn(2, layer.in_features, generator=dice)
            tensors[f"unet.{name}.lora_B.weight"] = torch.randn(layer.out_features, 2, generator=dice)
    save_file(tensors, path)
    return str(path)


# From diffusers' names for weights to those of the original Stable Diffusion checkpoints.
_UNET_NAMES = {
    r"(resnets\.\d)\.norm1": r"\1.in_layers.0",
    r"(resnets\.\d)\.conv1": r"\1.in_layers.2",
    r"(resnets\.\d)\.norm2": r"\1.out_layers.0",
    r"(resnets\.\d)\.conv2": r"\1.out_layers.3",
    "time_emb_proj": "emb_layers.1",
    "conv_shortcut": "skip_connection",
    r"time_embedding.linear_(\d)": lambda m: f"time_embed.{2 * int(m[1]) - 2}",
    "conv_in": "input_blocks.0.0",
    "conv_norm_out": "out.0",
    "conv_out": "out.2",
    "down_blocks.0.downsamplers.0.conv": "input_blocks.2.0.op",
    "up_blocks.0.upsamplers.0": "output_blocks.1.2",
    r"down_blocks.(\d).(\w+).0": lambda m: f"input_blocks.{2 * int(m[1]) + 1}.{int(m[2] == 'attentions')}",
    r"up_blocks.(\d).(\w+).(\d)": lambda m: f"output_blocks.{2 * int(m[1]) + int(m[3])}.{int(m[2] == 'attentions')}",
    r"mid_block.(\w+).(\d)": lambda m: f"middle_block.{1 if m[1] == 'attentions' else 2 * int(m[2])}",
    "^": "model.diffusion_model.",
}
_VAE_NAMES = {
    r"down_blocks.(\d)": r"down.\1",
    r"up_blocks.(\d)": lambda m: f"up.{3 - int(m[1])}",
    r"mid_block.resnets.(\d)": lambda m: f"mid.block_{int(m[1]) + 1}",
    "mid_block.attentions.0": "mid.attn_1",
    "resnets": "block",
    r"samplers\.0": "sample",
    r"to_out\.0": "proj_out",
    "to_|conv_(?=norm_out)|group_": "",
    "^": "first_stage_model.",
}
_TEXT_NAMES = {r"^(text_model\.)?": "cond_stage_model.transformer.text_model."}


def _renamed(module, names):
    tensors = module.state_dict()
    for pattern, replacement in names.items():
        tensors = {re.sub(pattern, replacement, name, count=1): tensor for name, tensor in tensors.items()}
    return tensors


def save_checkpoint(path, seed=0):
    """All weights in one file, with a folder of configurations beside it, as the hub's would not fit its sizes."""
    from safetensors.torch import save_file

    pipeline = build(seed)
    pipeline.save_pretrained(configs := path.with_suffix(""))
    for weights in configs.rglob("*.safetensors"):
        weights.unlink()
    text = _renamed(pipeline.text_encoder, _TEXT_NAMES)
    save_file(_renamed(pipeline.unet, _UNET_NAMES) | _renamed(pipeline.vae, _VAE_NAMES) | text, path)
    return str(path)
