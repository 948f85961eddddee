"""Nodes that keep an image under a name. They write no file: it becomes an asset, and so reaches the output folder."""

import re
from typing import Any

from flowq.nodes.pixels.conversion import decoded, pixel_node
from flowq.sdk.media import Image

_FORMATS = {"png": "png", "jpg": "jpeg", "jpeg": "jpeg", "webp": "webp"}
_QUALITY = 95
_DATE_CODES = re.compile(r"[-_ .:]?%[YymdHMSfj]")
_EXTENSION = re.compile(r"\.(png|jpe?g|webp|gif|bmp|tiff?)$", re.IGNORECASE)


def _named(image: Image, filename: str) -> Image:
    """Date codes are left out: the key keeps names apart, and a resumed job must give the same ones."""
    import PIL.Image

    extension = _EXTENSION.search(filename)
    format = _FORMATS.get(extension[1].lower(), "png") if extension else image.format
    name = _DATE_CODES.sub("", _EXTENSION.sub("", filename)).strip("-_ .")
    metadata = image.metadata | ({"name": name} if name else {})
    if format == image.format:
        # Its bytes hold the generator's record, and a JPEG would lose a little in being encoded again.
        return Image.from_bytes(image.to_bytes(), metadata=metadata)
    picture = decoded(image)
    profile = picture.info.get("icc_profile")
    if format == "jpeg" and picture.has_transparency_data:
        flat = PIL.Image.new(picture.mode[:-1], picture.size, "white")
        flat.paste(picture, mask=picture)
        picture = flat
    return Image.from_pil(picture, format, metadata=metadata, quality=_QUALITY, icc_profile=profile)


@pixel_node("nodetool.image.SaveImage", autosave=True)
def save_image(image: Image, name: str = "", folder: Any = None) -> Image:
    """Save an image to the job's output folder, with `name` in its file's name.

    An extension of `.png`, `.jpg` or `.webp` sets the format, with quality 95, so the name `.jpg` changes only that.
    `.gif`, `.bmp` and `.tiff` give a PNG. Without a name, a loaded photo keeps its own. Date codes such as `%Y` are
    left out, and `folder` has no effect.
    """
    return _named(image, name)


@pixel_node("nodetool.image.SaveImageFile", autosave=True)
def save_image_file(image: Image, filename: str = "", folder: Any = None, overwrite: bool = False) -> Image:
    """As SaveImage, with `filename` for `name`. `folder` and `overwrite` have no effect."""
    return _named(image, filename)
