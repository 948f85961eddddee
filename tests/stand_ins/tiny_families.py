"""Tiny random pipelines of today's model families, built from configurations.

To save some or all of them, each under its name:

    PYTHONPATH=tests/stand_ins python -m tiny_families FOLDER [FAMILY...]

Left to themselves, Kontext and Qwen-Image-Edit draw a megapixel, and Sana and PixArt the size of their nearest bin.
"""

import sys
from pathlib import Path

import tiny_pipeline  # First, since it sets what the libraries read when they are imported.

# isort: split
import diffusers
import tokenizers
import torch
import transformers

WIDTH = tiny_pipeline.WIDTH
FAMILIES = {}
"""The function that builds each."""

_CHAT = (
    "{% for m in messages %}<{{ m.role }}>{% if m.content is string %}{{ m.content }}"
    "{% else %}{% for c in m.content %}{{ c.text }}{% endfor %}{% endif %}{% endfor %}"
)
_LLM = {
    "vocab_size": 300, "hidden_size": WIDTH, "intermediate_size": 16, "num_attention_heads": 2,
    "num_key_value_heads": 2, "initializer_range": 0.3,
}  # fmt: skip
_FLUX = {
    "num_layers": 1, "num_single_layers": 1, "num_attention_heads": 1, "attention_head_dim": 12,
    "joint_attention_dim": WIDTH, "axes_dims_rope": [4, 4, 4],
}  # fmt: skip


def _family(function):
    FAMILIES[function.__name__] = function
    return function


def build(name, seed=0):
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    pipeline = FAMILIES[name]()
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


def saved(folder, name, seed=0):
    """The path of a family's model inside `folder`. It is built only if it is not there."""
    if not (path := Path(folder, name)).exists():
        build(name, seed).save_pretrained(path)
    return str(path)


def save_gguf(transformer, path):
    """As Q8_0. The transformer's own weights become the values that the file holds."""
    import gguf

    writer, kind = gguf.GGUFWriter(str(path), "flux"), gguf.GGMLQuantizationType.Q8_0
    for name, tensor in transformer.state_dict().items():
        if tensor.ndim == 2 and tensor.shape[1] % 32 == 0:
            writer.add_tensor(name, packed := gguf.quantize(tensor.numpy(), kind), raw_dtype=kind)
            tensor.copy_(torch.from_numpy(gguf.dequantize(packed, kind)))
        else:
            writer.add_tensor(name, tensor.numpy())
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return str(path)


def _tokenizer(limit=131072, special=()):
    """One token for each byte. A real LLM's tokenizer sets `limit` far above what its pipeline reads."""
    words = ["<pad>", "</s>", *sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet())]
    raw = tokenizers.Tokenizer(tokenizers.models.BPE({word: number for number, word in enumerate(words)}, []))
    raw.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
    raw.decoder = tokenizers.decoders.ByteLevel()
    raw.add_special_tokens(list(special))
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=raw, pad_token="<pad>", eos_token="</s>", model_max_length=limit, chat_template=_CHAT
    )


def _t5(kind="T5", width=WIDTH):
    sizes = {"vocab_size": 514, "d_model": width, "d_kv": 4, "d_ff": 16, "num_layers": 1, "num_heads": 2}
    return getattr(transformers, f"{kind}EncoderModel")(getattr(transformers, f"{kind}Config")(**sizes)).eval()


def _gemma():
    return transformers.Gemma2Model(transformers.Gemma2Config(num_hidden_layers=2, head_dim=8, **_LLM)).eval()


def _clip():
    return transformers.CLIPTextModelWithProjection(tiny_pipeline._text_config())


def _vae(**options):
    return tiny_pipeline._vae(mid_block_add_attention=False, **options)


def _flow(**options):
    return diffusers.FlowMatchEulerDiscreteScheduler(**options)


@_family
def sd():
    return tiny_pipeline.build(torch.initial_seed(), "sd")


@_family
def sdxl():
    return tiny_pipeline.build(torch.initial_seed(), "sdxl")


@_family
def sd3():
    transformer = diffusers.SD3Transformer2DModel(
        sample_size=8, in_channels=4, out_channels=4, num_layers=2, attention_head_dim=8, num_attention_heads=2,
        joint_attention_dim=2 * WIDTH, caption_projection_dim=16, pooled_projection_dim=2 * WIDTH,
    )  # fmt: skip
    return diffusers.StableDiffusion3Pipeline(
        transformer=transformer,
        scheduler=_flow(),
        vae=_vae(shift_factor=0.1),
        text_encoder=_clip(),
        tokenizer=tiny_pipeline._tokenizer(),
        text_encoder_2=_clip(),
        tokenizer_2=tiny_pipeline._tokenizer(),
        text_encoder_3=_t5(width=2 * WIDTH),
        tokenizer_3=_tokenizer(512),
    )


def _flux_parts(guidance=True, channels=16):
    return {
        "transformer": diffusers.FluxTransformer2DModel(
            in_channels=channels, out_channels=16, pooled_projection_dim=WIDTH, guidance_embeds=guidance, **_FLUX
        ),
        "vae": _vae(shift_factor=0.1),
        "tokenizer": tiny_pipeline._tokenizer(),
        "text_encoder": transformers.CLIPTextModel(tiny_pipeline._text_config()),
        "tokenizer_2": _tokenizer(512),
        "text_encoder_2": _t5(),
        "scheduler": _flow(),
    }


@_family
def flux_dev():
    return diffusers.FluxPipeline(**_flux_parts())


@_family
def flux_schnell():
    return diffusers.FluxPipeline(**_flux_parts(guidance=False))


@_family
def kontext():
    return diffusers.FluxKontextPipeline(**_flux_parts())


@_family
def flux_fill():
    return diffusers.FluxFillPipeline(**_flux_parts(channels=16 + 16 + 256))


def _qwen_parts(halvings=3):
    rope = {"mrope_section": [1, 1, 2], "rope_type": "default", "rope_theta": 1e6}
    vision = {"depth": 1, "hidden_size": 16, "intermediate_size": 16, "num_heads": 2, "out_hidden_size": WIDTH}
    config = transformers.Qwen2_5_VLConfig(
        text_config=_LLM | {"num_hidden_layers": 2, "bos_token_id": 1, "eos_token_id": 1, "rope_parameters": rope},
        vision_config=vision | {"fullatt_block_indexes": [0]},
        vision_start_token_id=258, vision_end_token_id=259, image_token_id=260, video_token_id=261,
    )  # fmt: skip
    transformer = diffusers.QwenImageTransformer2DModel(
        in_channels=16, out_channels=4, num_layers=1, attention_head_dim=16, num_attention_heads=1,
        joint_attention_dim=WIDTH, axes_dims_rope=(8, 4, 4),
    )  # fmt: skip
    return {
        "transformer": transformer,
        "vae": diffusers.AutoencoderKLQwenImage(
            base_dim=4, z_dim=4, dim_mult=[1] * (halvings + 1), temperal_downsample=[False] * halvings,
            num_res_blocks=1, latents_mean=[0.0] * 4, latents_std=[1.0] * 4,
        ),
        "text_encoder": transformers.Qwen2_5_VLForConditionalGeneration(config).eval(),
        "tokenizer": _tokenizer(special=["<|vision_start|>", "<|vision_end|>", "<|image_pad|>", "<|video_pad|>"]),
        "scheduler": _flow(),
    }  # fmt: skip


@_family
def qwen():
    return diffusers.QwenImagePipeline(**_qwen_parts())


@_family
def qwen_edit():
    parts = _qwen_parts(halvings=4)  # It enlarges any image to a megapixel, which would otherwise take long.
    # Among the tokens of so large an image, those of the prompt would not be noticed.
    parts["transformer"].transformer_blocks[0].attn.add_v_proj.weight.data *= 100
    processor = transformers.Qwen2VLProcessor(
        image_processor=transformers.Qwen2VLImageProcessor(size={"shortest_edge": 56 * 56, "longest_edge": 56 * 56}),
        tokenizer=parts["tokenizer"],
        video_processor=transformers.Qwen2VLVideoProcessor(),
    )
    return diffusers.QwenImageEditPipeline(processor=processor, **parts)


def _flux2_parts(guidance):
    transformer = diffusers.Flux2Transformer2DModel(
        in_channels=16, num_layers=1, num_single_layers=1, attention_head_dim=16, num_attention_heads=1,
        joint_attention_dim=3 * WIDTH, timestep_guidance_channels=16, axes_dims_rope=(4, 4, 4, 4),
        guidance_embeds=guidance,
    )  # fmt: skip
    vae = diffusers.AutoencoderKLFlux2(
        block_out_channels=(8,) * 4, layers_per_block=1, latent_channels=4, norm_num_groups=4,
        mid_block_add_attention=False,
    )  # fmt: skip
    return {"transformer": transformer, "vae": vae, "scheduler": _flow(use_dynamic_shifting=True)}


@_family
def klein():
    config = transformers.Qwen3Config(num_hidden_layers=28, head_dim=8, **_LLM)  # It reads layers 9, 18 and 27.
    encoder = transformers.Qwen3ForCausalLM(config).eval()
    return diffusers.Flux2KleinPipeline(
        text_encoder=encoder, tokenizer=_tokenizer(), is_distilled=True, **_flux2_parts(guidance=False)
    )


@_family
def flux2():
    vision = {
        "model_type": "pixtral", "hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1,
        "num_attention_heads": 2, "head_dim": 8, "image_size": 32, "patch_size": 16,
    }  # fmt: skip
    text = _LLM | {"model_type": "mistral", "num_hidden_layers": 31, "head_dim": 8}  # It reads layers 10, 20 and 30.
    config = transformers.Mistral3Config(text_config=text, vision_config=vision, image_token_index=299)
    processor = transformers.PixtralProcessor(  # As in the real model, where it is called the tokenizer too.
        image_processor=transformers.PixtralImageProcessor(),
        tokenizer=_tokenizer(special=["[IMG]", "[IMG_BREAK]", "[IMG_END]"]),
        chat_template=_CHAT,
    )
    encoder = transformers.Mistral3ForConditionalGeneration(config).eval()
    return diffusers.Flux2Pipeline(text_encoder=encoder, tokenizer=processor, **_flux2_parts(guidance=True))


@_family
def zimage():
    transformer = diffusers.ZImageTransformer2DModel(
        in_channels=4, dim=32, n_layers=1, n_refiner_layers=1, n_heads=2, n_kv_heads=2, cap_feat_dim=WIDTH,
        axes_dims=[8, 4, 4], axes_lens=[1024, 512, 512],
    )  # fmt: skip
    for token in (transformer.x_pad_token, transformer.cap_pad_token):
        torch.nn.init.normal_(token)  # They are made with torch.empty.
    encoder = transformers.Qwen3Model(transformers.Qwen3Config(num_hidden_layers=2, head_dim=8, **_LLM)).eval()
    return diffusers.ZImagePipeline(
        transformer=transformer, vae=_vae(shift_factor=0.1), scheduler=_flow(), tokenizer=_tokenizer(),
        text_encoder=encoder,
    )  # fmt: skip


@_family
def sana():
    """The 512-pixel model, which is the smallest that the pipeline knows."""
    levels = {"block_out_channels": (4,) * 6, "layers_per_block": (1,) * 6, "qkv_multiscales": ((),) * 6}
    vae = diffusers.AutoencoderDC(
        latent_channels=4, attention_head_dim=2, upsample_block_type="interpolate", downsample_block_type="conv",
        **{f"{half}_{name}": value for half in ("encoder", "decoder") for name, value in levels.items()},
    )  # fmt: skip
    transformer = diffusers.SanaTransformer2DModel(
        in_channels=4, out_channels=4, num_attention_heads=2, attention_head_dim=4, num_layers=1, sample_size=16,
        num_cross_attention_heads=2, cross_attention_head_dim=4, cross_attention_dim=8, caption_channels=WIDTH,
    )  # fmt: skip
    scheduler = diffusers.DPMSolverMultistepScheduler(
        prediction_type="flow_prediction", use_flow_sigmas=True, flow_shift=3.0
    )
    return diffusers.SanaPipeline(
        vae=vae, transformer=transformer, scheduler=scheduler, tokenizer=_tokenizer(), text_encoder=_gemma()
    )


@_family
def pixart():
    """The 256-pixel model, which is the smallest that the pipeline knows."""
    transformer = diffusers.PixArtTransformer2DModel(
        sample_size=32, num_layers=1, attention_head_dim=8, num_attention_heads=3, caption_channels=WIDTH,
        cross_attention_dim=24, use_additional_conditions=False,
    )  # fmt: skip
    return diffusers.PixArtSigmaPipeline(
        tokenizer=_tokenizer(512), text_encoder=_t5(), vae=_vae(), transformer=transformer,
        scheduler=diffusers.DPMSolverMultistepScheduler(),
    )  # fmt: skip


@_family
def chroma():
    transformer = diffusers.ChromaTransformer2DModel(
        in_channels=16, approximator_hidden_dim=16, approximator_layers=1, approximator_num_channels=16, **_FLUX
    )
    return diffusers.ChromaPipeline(
        transformer=transformer, vae=_vae(shift_factor=0.1), tokenizer=_tokenizer(512), text_encoder=_t5(),
        scheduler=_flow(),
    )  # fmt: skip


@_family
def lumina2():
    transformer = diffusers.Lumina2Transformer2DModel(
        sample_size=8, in_channels=4, hidden_size=24, num_layers=1, num_refiner_layers=1, num_attention_heads=2,
        num_kv_heads=2, multiple_of=16, axes_dim_rope=(4, 4, 4), cap_feat_dim=WIDTH,
    )  # fmt: skip
    return diffusers.Lumina2Pipeline(
        transformer=transformer, vae=_vae(shift_factor=0.1), tokenizer=_tokenizer(), text_encoder=_gemma(),
        scheduler=_flow(),
    )  # fmt: skip


def controlnet_for(unet):
    """A new ControlNet's last layers are zero, so that it would have no effect."""
    model = diffusers.ControlNetModel.from_unet(unet, conditioning_embedding_out_channels=(4, 4, 4, 4))
    for parameter in model.parameters():
        if not parameter.any():
            torch.nn.init.normal_(parameter, std=0.3)
    return model


@_family
def controlnet():
    base = sd()
    return diffusers.StableDiffusionControlNetPipeline(
        **base.components, controlnet=controlnet_for(base.unet), requires_safety_checker=False
    )


@_family
def inpaint():
    unet = tiny_pipeline._unet(cross_attention_dim=WIDTH, in_channels=9)
    return diffusers.StableDiffusionInpaintPipeline(**sd().components | {"unet": unet}, requires_safety_checker=False)


@_family
def wan():
    """It makes videos."""
    transformer = diffusers.WanTransformer3DModel(
        num_attention_heads=2, attention_head_dim=12, text_dim=WIDTH, ffn_dim=16, num_layers=1, rope_max_seq_len=64
    )
    vae = diffusers.AutoencoderKLWan(base_dim=3, dim_mult=[1] * 4, num_res_blocks=1)
    return diffusers.WanPipeline(
        tokenizer=_tokenizer(512), text_encoder=_t5("UMT5"), scheduler=_flow(), vae=vae, transformer=transformer
    )


if __name__ == "__main__":
    for family in sys.argv[2:] or FAMILIES:
        saved(sys.argv[1], family)
