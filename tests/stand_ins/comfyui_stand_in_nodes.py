"""The stand-in's nodes. In place of diffusion, a sampler paints the flat colour that `expected` gives.

Given an image it mirrors that, and given a mask too, it paints the colour where the mask says.
"""

import hashlib
import io
import json

import PIL.Image
import PIL.ImageOps
import PIL.PngImagePlugin

SAMPLERS = ("euler", "euler_ancestral", "dpmpp_2m")
SCHEDULES = ("normal", "karras", "simple")

_INT, _FLOAT, _TEXT = ["INT", {}], ["FLOAT", {}], ["STRING", {}]
_SEED, _SIDE = ["INT", {"control_after_generate": True}], ["INT", {"min": 16}]
_SAMPLING = {"steps": _INT, "cfg": _FLOAT, "sampler_name": [SAMPLERS], "scheduler": [SCHEDULES]}
_GUIDED = {"positive": ["CONDITIONING"], "negative": ["CONDITIONING"], "latent_image": ["LATENT"]}
_IMAGES = {"images": ["IMAGE"]}
_SAVING = _IMAGES | {"filename_prefix": _TEXT}
OUTPUTS = ("SaveImage", "PreviewImage", "SaveAnimatedWEBP", "SaveVideo")


def expected(prompt, seed):
    """The later images of a batch count on from its seed."""
    return tuple(hashlib.sha256(ascii((prompt, seed)).encode()).digest()[:3])


def describe(checkpoints, loras, uploads):
    """As /object_info. A loader lists only the files at the top of the input folder."""
    photos = [[name for name in uploads if "/" not in name], {"image_upload": True}]
    lora = {"lora_name": [loras], "strength_model": _FLOAT, "strength_clip": _FLOAT}
    steps = {"start_at_step": _INT, "end_at_step": _INT, "return_with_leftover_noise": [("disable", "enable")]}
    noise = {"add_noise": [("enable", "disable")], "noise_seed": _SEED}
    nodes = {
        "CheckpointLoaderSimple": ({"ckpt_name": [checkpoints]}, "MODEL CLIP VAE"),
        "LoraLoader": ({"model": ["MODEL"], "clip": ["CLIP"], **lora}, "MODEL CLIP"),
        "CLIPTextEncode": ({"text": _TEXT, "clip": ["CLIP"]}, "CONDITIONING"),
        "EmptyLatentImage": ({"width": _SIDE, "height": _SIDE, "batch_size": _INT}, "LATENT"),
        "RepeatLatentBatch": ({"samples": ["LATENT"], "amount": _INT}, "LATENT"),
        "SetLatentNoiseMask": ({"samples": ["LATENT"], "mask": ["MASK"]}, "LATENT"),
        "KSampler": ({"model": ["MODEL"], "seed": _SEED, **_SAMPLING, **_GUIDED, "denoise": _FLOAT}, "LATENT"),
        "KSamplerAdvanced": ({"model": ["MODEL"], **noise, **_SAMPLING, **_GUIDED, **steps}, "LATENT"),
        "LoadImage": ({"image": photos}, "IMAGE MASK"),
        "VAEEncode": ({"pixels": ["IMAGE"], "vae": ["VAE"]}, "LATENT"),
        "VAEDecode": ({"samples": ["LATENT"], "vae": ["VAE"]}, "IMAGE"),
        "ImageInvert": ({"image": ["IMAGE"]}, "IMAGE"),
        "CreateVideo": (_IMAGES | {"fps": _FLOAT}, "VIDEO"),
        "SaveImage": (_SAVING, ""),
        "PreviewImage": (_IMAGES, ""),
        "SaveAnimatedWEBP": (_SAVING | {"fps": _FLOAT}, ""),
        "SaveVideo": ({"video": ["VIDEO"], "filename_prefix": _TEXT, "format": ["COMBO", {"options": ["auto"]}]}, ""),
    }
    return {
        name: {
            "name": name,
            "input": {"required": inputs},
            "input_order": {"required": list(inputs)},
            "output": outputs.split(),
            "output_node": name in OUTPUTS,
        }
        for name, (inputs, outputs) in nodes.items()
    }


def evaluate(graph, node_id, uploads):
    """A node's outputs. A latent is a list of (picture, whether it is empty, mask)."""
    kind = graph[node_id]["class_type"]
    given = {
        name: evaluate(graph, value[0], uploads)[value[1]] if isinstance(value, list) else value
        for name, value in graph[node_id]["inputs"].items()
    }
    match kind:
        case "CLIPTextEncode":
            return [given["text"]]
        case "EmptyLatentImage":
            return [[(PIL.Image.new("RGB", (given["width"], given["height"])), True, None)] * given["batch_size"]]
        case "RepeatLatentBatch":
            return [given["samples"] * given["amount"]]
        case "SetLatentNoiseMask":
            return [[(picture, is_empty, given["mask"]) for picture, is_empty, _ in given["samples"]]]
        case "LoadImage":
            picture = PIL.Image.open(io.BytesIO(uploads[given["image"]]))
            return [[picture.convert("RGB")], PIL.ImageOps.invert(picture.convert("RGBA").getchannel("A"))]
        case "VAEEncode":
            return [[(picture, False, None) for picture in given["pixels"]]]
        case "KSampler" | "KSamplerAdvanced":
            seed, latents = given.get("seed", given.get("noise_seed")), enumerate(given["latent_image"])
            return [[_sampled(expected(given["positive"], seed + n), *latent) for n, latent in latents]]
        case "VAEDecode":
            return [[picture for picture, *_ in given["samples"]]]
        case "ImageInvert":
            return [list(map(PIL.ImageOps.invert, given["image"]))]
    return [given.get("images") or given.get("video"), None, None]


def _sampled(colour, picture, is_empty, mask):
    flat = PIL.Image.new("RGB", picture.size, colour)
    if mask:
        return PIL.Image.composite(flat, picture, mask.resize(picture.size)), False, None
    return flat if is_empty else PIL.ImageOps.mirror(picture), is_empty, None


def files_of(graph, node_id, uploads, padding=b""):
    """What an output node saves, each with its extension. `padding` makes a PNG as large as a real picture's."""
    kind, pictures = graph[node_id]["class_type"], evaluate(graph, node_id, uploads)[0]
    if kind == "SaveVideo":
        return [(b"\0\0\0\x18ftypisom" + b"".join(bytes(each.getpixel((0, 0))) for each in pictures), "mp4")]
    if kind == "SaveAnimatedWEBP":
        return [(_encoded(pictures[0], "webp", save_all=True, append_images=pictures[1:], lossless=True), "webp")]
    chunks = PIL.PngImagePlugin.PngInfo()
    chunks.add_text("prompt", json.dumps(graph))
    if padding:
        chunks.add(b"paDd", padding)
    return [(_encoded(picture, "png", pnginfo=chunks, compress_level=1), "png") for picture in pictures]


def _encoded(picture, format, **options):
    picture.save(file := io.BytesIO(), format, **options)
    return file.getvalue()
