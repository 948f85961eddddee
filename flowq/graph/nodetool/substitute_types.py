"""NodeTool's hosted and older node types that flowq runs as one of its own. It is data, which `substitutes` applies."""

from typing import NamedTuple

TEXT_TO_IMAGE, IMAGE_TO_IMAGE = "nodetool.image.TextToImage", "nodetool.image.ImageToImage"
UPSCALE, REMOVE_BACKGROUND = "nodetool.image.Upscale", "nodetool.image.RemoveBackground"


class Substitute(NamedTuple):
    type: str
    host: str = ""
    """Who hosts its model. With none, the node's own `model` counts."""
    defaults: tuple[tuple[str, object], ...] = ()
    """Where NodeTool's differ from those of `type`."""


_HOSTED = {
    ("kie.image", TEXT_TO_IMAGE): "Flux2FlexTextToImage Flux2ProTextToImage FluxKontext GPTImage15TextToImage "
    "GPTImage4oTextToImage GrokImagineTextToImage IdeogramCharacter IdeogramV3TextToImage Imagen4 Imagen4Fast "
    "Imagen4Ultra NanoBanana NanoBananaPro QwenTextToImage Seedream40TextToImage Seedream45TextToImage ZImage",
    ("kie.image", IMAGE_TO_IMAGE): "Flux2FlexImageToImage Flux2ProImageToImage GPTImage15ImageToImage "
    "GPTImage4oImageToImage IdeogramCharacterRemix IdeogramV3ImageToImage NanoBananaEdit QwenImageToImage "
    "Seedream40ImageToImage Seedream45Edit",
    ("kie.image", UPSCALE): "GrokImagineUpscale RecraftCrispUpscale TopazImageUpscale",
    ("kie.image", REMOVE_BACKGROUND): "RecraftRemoveBackground",
    ("openai.image", TEXT_TO_IMAGE): "CreateImage",
    ("openai.image", IMAGE_TO_IMAGE): "EditImage",
    ("gemini.image", TEXT_TO_IMAGE): "ImageGeneration",
}
_OLDER = {
    ("huggingface.text_to_image", TEXT_TO_IMAGE): "Bria BriaFibo Chroma Flux Flux2 Flux2Klein FluxControl GlmImage "
    "Kandinsky5Image QwenImage StableDiffusion StableDiffusionXL Text2Image",
    ("huggingface.image_to_image", TEXT_TO_IMAGE): "OmniGen StableDiffusionControlNet StableDiffusionXLControlNet",
    ("huggingface.image_to_image", IMAGE_TO_IMAGE): "FluxFill FluxKontext QwenImageEdit "
    "StableDiffusionControlNetImg2Img StableDiffusionControlNetInpaint",
    ("nodetool.image", IMAGE_TO_IMAGE): "Relight",
}
_AT_STRENGTH_08 = (
    "ImageToImage StableDiffusionImg2Img StableDiffusionInpaint StableDiffusionXLControlNetImg2Img "
    "StableDiffusionXLImg2Img StableDiffusionXLInpainting"
)

SUBSTITUTES = {
    **{
        f"{package}.{name}": Substitute(type, package.partition(".")[0])
        for (package, type), names in _HOSTED.items()
        for name in names.split()
    },
    **{f"{package}.{name}": Substitute(type) for (package, type), names in _OLDER.items() for name in names.split()},
    **{
        f"huggingface.image_to_image.{name}": Substitute(IMAGE_TO_IMAGE, defaults=(("strength", 0.8),))
        for name in _AT_STRENGTH_08.split()
    },
    "huggingface.image_to_image.RealESRGAN": Substitute(UPSCALE, defaults=(("scale", None),)),
}

_AT_FAL = "fal.text_to_image."
"""Over a hundred types, one for each model, whose settings have the same names."""


def substitute_for(node_type: str) -> Substitute | None:
    return Substitute(TEXT_TO_IMAGE, "fal") if node_type.startswith(_AT_FAL) else SUBSTITUTES.get(node_type)


_OF_GENERATORS = {
    "control_image": "control",
    "enable_safety_checker": "safety_check",
    "image_size": "aspect_ratio",
    "init_image": "image",
    "loras": "lora",
    "mask_image": "mask",
    "output_format": "format",
    "reference_images": "references",
    "size": "aspect_ratio",
    "true_cfg_scale": "guidance_scale",
}
_LISTS_OF_IMAGES = ("image_input", "images", "input_images")
RENAMES = {
    TEXT_TO_IMAGE: _OF_GENERATORS | dict.fromkeys(_LISTS_OF_IMAGES, "references"),
    IMAGE_TO_IMAGE: _OF_GENERATORS
    | dict.fromkeys(_LISTS_OF_IMAGES, "image")
    | {"width": "target_width", "height": "target_height"},
    UPSCALE: {"upscale_factor": "scale"},
    REMOVE_BACKGROUND: {},
}
"""By the type that stands in: its inputs' names in NodeTool's types, which agree among themselves."""

RATIOS = {"auto": "", "square": "1:1", "square_hd": "1:1"}
"""Beside those that are named like portrait_4_3."""
