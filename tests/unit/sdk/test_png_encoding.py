import io
import random
import zlib

import PIL.Image
import PIL.ImageDraw
import PIL.PngImagePlugin
import pytest

from flowq.sdk.engines.interface import ImageRequest
from flowq.sdk.images.encoding import encode
from flowq_worker.engines.procedural.engine import STYLES, draw
from photographs import photograph

SIZE = (384, 384)
RUN_LENGTH = {"compress_level": 1, "compress_type": zlib.Z_RLE}


def screenshot():
    picture, dice = PIL.Image.new("RGB", SIZE, "white"), random.Random(0)
    for top in range(0, SIZE[1], 16):
        words = dice.choices(["the", "slot", "draws", "each", "image", "once", "and", "stores", "it"], k=24)
        PIL.ImageDraw.Draw(picture).text((4, top), " ".join(words), fill="black")
    return picture


def gradient():
    ramp = PIL.Image.linear_gradient("L")
    return PIL.Image.merge("RGB", (ramp, ramp.rotate(90), PIL.Image.radial_gradient("L"))).resize(SIZE)


PICTURES = {
    "photograph": lambda: photograph(size=SIZE),
    "grey photograph": lambda: photograph(size=SIZE).convert("L").convert("RGB"),
    "screenshot": screenshot,
    "gradient": gradient,
    **{style: lambda style=style: draw(ImageRequest(style, "", 1, *SIZE, 30, 7.5)) for style in STYLES},
}


def pillows(picture, format="png", **options):
    picture.save(file := io.BytesIO(), format, **options)
    return file.getvalue()


@pytest.mark.parametrize("kind", PICTURES)
def test_a_quick_png_has_the_same_pixels_at_about_the_same_size(kind):
    picture = PICTURES[kind]()
    data = encode(picture, "png", {})
    assert PIL.Image.open(io.BytesIO(data)).tobytes() == picture.tobytes()
    assert len(data) <= 1.15 * len(pillows(picture))
    assert encode(picture.copy(), "PNG", {}) == data


def test_a_photograph_is_not_searched_for_repeats():
    picture = photograph()
    data = encode(picture, "png", {})
    assert data == pillows(picture, **RUN_LENGTH)
    assert len(data) == pytest.approx(1.7e6, rel=0.05)


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGBA", "I;16"])
@pytest.mark.parametrize("size", [(1, 1), (300, 2), (128, 128)])
def test_every_mode_and_size_keeps_its_pixels(mode, size):
    picture = photograph(size=size).convert("L" if mode == "I;16" else "RGB").convert(mode)
    read = PIL.Image.open(io.BytesIO(encode(picture, "png", {})))
    assert (read.mode, read.tobytes(), read.getpalette()) == (mode, picture.tobytes(), picture.getpalette())


def test_texts_and_the_colour_profile_are_kept():
    picture, texts = photograph(size=SIZE), PIL.PngImagePlugin.PngInfo()
    picture.info["icc_profile"] = b"profile"
    texts.add_text("parameters", "a fox")
    read = PIL.Image.open(io.BytesIO(encode(picture, "png", {"pnginfo": texts})))
    assert read.info == {"icc_profile": b"profile", "parameters": "a fox"}


@pytest.mark.parametrize("options", [{"compress_level": 2}, {"optimize": True}, {"compress_type": zlib.Z_FILTERED}])
def test_a_callers_own_compression_gives_pillows_bytes(options):
    picture = photograph(size=(128, 128))
    assert encode(picture, "png", options) == pillows(picture, **options)


def test_pillows_defaults_can_be_had_and_other_formats_keep_them():
    picture = photograph(size=SIZE)
    assert encode(picture, "png", {}, quick=False) == encode(picture, "png", {"compress_level": -1}) == pillows(picture)
    assert encode(picture, "jpeg", {}) == pillows(picture, "jpeg")
