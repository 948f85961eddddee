"""Photos as cameras, scanners and editors write them, each with the sRGB colours that a viewer shows.

The HEIC files in tests/data/photos were written with pillow-heif, since flowq's own extra only reads.
"""

import io
import itertools
import struct
from typing import NamedTuple

import PIL.Image
import PIL.ImageCms

from checkout import DATA
from flowq.sdk.images.profiles import profile_for

FOLDER = DATA / "photos"
RED, BLUE, WHITE = (255, 0, 0), (0, 0, 255), (255, 255, 255)
ORANGE, ORANGE_OF_P3 = (200, 100, 50), (215, 93, 31)
"""The second is what CSS Color 4's matrices give for the first, taken as Display P3."""
DISPLAY_P3 = profile_for(12, 13)


class Photo(NamedTuple):
    content: bytes
    size: tuple[int, int]
    corners: dict[str, tuple[int, int, int]]
    """Upright, and laid on white."""


def saved(picture, format, **options):
    picture.save(file := io.BytesIO(), format, **options)
    return file.getvalue()


def flag(mode="RGB"):
    """Blue, with a red quarter at its top left."""
    picture = PIL.Image.new("RGB", (96, 64), BLUE)
    picture.paste(RED, (0, 0, 48, 32))
    return picture.convert(mode)


def turned(orientation):
    exif = PIL.Image.Exif()
    exif[0x0112] = orientation
    return exif.tobytes()


def grey(mode, dark, light):
    """Light at its top left."""
    picture = PIL.Image.new("F" if mode == "F" else "I", (96, 64), dark)
    picture.paste(light, (0, 0, 48, 32))
    return picture if mode in ("F", "I") else picture.convert(mode)


def press_profile():
    """A CMYK profile whose cyan prints as Lab (55, -37, -50), which no formula without it would give."""

    def lab(cyan, magenta, yellow, black):
        light, a, b = (0, 0, 0) if black or magenta or yellow else (55, -37, -50) if cyan else (100, 0, 0)
        return round(light * 2.55), a + 128, b + 128

    ramp, identity = bytes(range(256)), struct.pack(">9i", 65536, 0, 0, 0, 65536, 0, 0, 0, 65536)
    grid = bytes(level for inks in itertools.product((0, 1), repeat=4) for level in lab(*inks))
    table = b"mft1" + struct.pack(">4xBBBx", 4, 3, 2) + identity + ramp * 4 + grid + ramp * 3
    header = struct.pack(
        ">I4xI12s12x4s28x3i", 144 + len(table), 0x02100000, b"prtrCMYKLab ", b"acsp", 63190, 65536, 54061
    )
    return header.ljust(128, b"\0") + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table


def corners_of(picture):
    width, height = picture.size
    places = {"top left": (12, 12), "top right": (width - 12, 12), "bottom right": (width - 12, height - 12)}
    return {name: picture.getpixel(place) for name, place in places.items()}


def looks_like(picture, photo, tolerance=6):
    flat = PIL.Image.alpha_composite(PIL.Image.new("RGBA", picture.size, "white"), picture.convert("RGBA"))
    found = corners_of(flat.convert("RGB"))
    return all(
        abs(level - wanted) <= tolerance
        for corner, colour in photo.corners.items()
        for level, wanted in zip(found[corner], colour, strict=True)
    )


def _photos():
    wide, tall = (96, 64), (64, 96)
    upright, sideways = {"top left": RED, "top right": BLUE}, {"top left": BLUE, "top right": RED}
    greys, holed = {"top left": (191,) * 3, "top right": (64,) * 3}, upright | {"bottom right": WHITE}
    orange, vivid = PIL.Image.new("RGB", wide, ORANGE), {"top left": ORANGE_OF_P3}
    with_hole = flag("RGBA")
    with_hole.paste((0, 0, 0, 0), (48, 32, 96, 64))
    palette = PIL.Image.new("P", wide, 1)
    palette.putpalette([*RED, *BLUE, 0, 0, 0])
    palette.paste(0, (0, 0, 48, 32))
    palette.paste(2, (48, 32, 96, 64))
    unmeasured = grey("F", 0.25, 0.75)
    unmeasured.putpixel((0, 0), float("nan"))
    unmeasured.putpixel((80, 50), float("inf"))
    srgb = PIL.ImageCms.ImageCmsProfile(PIL.ImageCms.createProfile("sRGB")).tobytes()
    named_p3 = saved(orange, "avif", quality=95).replace(b"colrnclx\0\x01", b"colrnclx\0\x0c")
    cyan = PIL.Image.new("CMYK", wide, (255, 0, 0, 0))
    cases = {
        "turned.heic": (tall, sideways),
        "alpha.heic": (wide, holed),
        "p3-10bit.heic": ((64, 64), vivid),
        "b.avif": ((120, 80), {"top left": RED}),
        "c.jfif": ((120, 80), {"top left": RED}),
        "float01.tif": ((120, 80), {"top left": (76,) * 3, "top right": (150,) * 3}),
    }
    return {name: Photo((FOLDER / name).read_bytes(), *looks) for name, looks in cases.items()} | {
        "turned.avif": Photo(saved(flag(), "avif", exif=turned(6), quality=95), tall, sideways),
        "turned.jpg": Photo(saved(flag(), "jpeg", exif=turned(6)), tall, sideways),
        "turned.tif": Photo(saved(flag(), "tiff", exif=turned(6)), tall, sideways),
        "mirrored.webp": Photo(saved(flag(), "webp", exif=turned(2), lossless=True), wide, sideways),
        "p3.jpg": Photo(saved(orange, "jpeg", icc_profile=DISPLAY_P3), wide, vivid),
        "p3-palette.png": Photo(saved(orange.quantize(2), "png", icc_profile=DISPLAY_P3), wide, vivid),
        "p3-named.avif": Photo(named_p3, wide, vivid),
        "srgb.png": Photo(saved(flag(), "png", icc_profile=srgb), wide, upright),
        "bad-profile.png": Photo(saved(flag(), "png", icc_profile=b"nonsense"), wide, upright),
        "press.jpg": Photo(saved(cyan, "jpeg", icc_profile=press_profile()), wide, {"top left": (0, 151, 218)}),
        "cmyk.tif": Photo(saved(flag("CMYK"), "tiff"), wide, upright),
        "lab.tif": Photo(saved(orange.convert("LAB"), "tiff"), wide, {"top left": ORANGE}),
        "16-bit.png": Photo(saved(grey("I;16", 16448, 49087), "png"), wide, greys),
        "16-bit-big-endian.tif": Photo(saved(grey("I;16B", 16448, 49087), "tiff"), wide, greys),
        "32-bit.tif": Photo(saved(grey("I", 2**28, 2**30), "tiff"), wide, {"top left": WHITE, "top right": (64,) * 3}),
        "float-255.tif": Photo(saved(grey("F", 64, 191), "tiff"), wide, greys),
        "float-65535.tif": Photo(saved(grey("F", 16448, 49087), "tiff"), wide, greys),
        "float-nan.tif": Photo(saved(unmeasured, "tiff"), wide, greys),
        "alpha.png": Photo(saved(with_hole, "png"), wide, holed),
        "palette.png": Photo(saved(palette, "png", transparency=2), wide, holed),
        "palette.gif": Photo(saved(palette, "gif", transparency=2), wide, holed),
        "फ़ोटो दिल्ली.jpg": Photo(saved(flag(), "jpeg"), wide, upright),
    }


PHOTOS = _photos()
