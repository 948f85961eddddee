"""What Pillow does not do for HEIC and AVIF, which share a container: a file of boxes, each led by its size."""

import os
import struct
from typing import TYPE_CHECKING, BinaryIO

from flowq.extras import installed_heic_reader, require
from flowq.sdk.images.profiles import profile_for

if TYPE_CHECKING:
    import PIL.Image

_HEIC_BRANDS = frozenset({b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx"})
_AVIF_BRANDS = frozenset({b"avif", b"avis"})
_HEAD_BYTES = 1 << 16


def prepare(file: BinaryIO, subject: str) -> None:
    """Before Pillow opens a file of any format. Raises EOFError for one that is cut short, and `MissingExtra`."""
    file.seek(0)
    head = file.read(64)
    if head[4:8] == b"ftyp":
        brands = {head[at : at + 4] for at in range(8, min(int.from_bytes(head[:4]), len(head)), 4)}
        if brands & (_HEIC_BRANDS | _AVIF_BRANDS):
            _require_whole(file)
        if brands & _HEIC_BRANDS:
            _register_heic_reader(f"Reading {subject}, a HEIC photo,")
    file.seek(0)


def _register_heic_reader(purpose: str) -> None:
    import PIL.Image

    if "HEIF" not in PIL.Image.OPEN:
        require(installed_heic_reader() or "pi_heif", "heic", purpose).register_heif_opener()


def _require_whole(file: BinaryIO) -> None:
    """What follows the box of pixels is not looked at: phones add their own data there."""
    size, position = file.seek(0, os.SEEK_END), 0
    while position + 16 <= size:
        file.seek(position)
        length, kind, long_length = struct.unpack(">I4sQ", file.read(16))
        if (length := long_length if length == 1 else length) < 8:
            return
        position += length
        if kind == b"mdat":
            break
    if position > size:
        raise EOFError("it is cut short")


def add_profile(picture: "PIL.Image.Image", file: BinaryIO) -> None:
    """Give a picture that has none the profile for the colours that its file names by number."""
    if picture.info.get("icc_profile") or not picture.mode.startswith("RGB"):
        return
    if named := picture.info.get("nclx_profile"):
        numbers = named["color_primaries"], named["transfer_characteristics"]
    elif picture.format == "AVIF":  # Pillow does not tell them. The first are the main picture's.
        file.seek(0)
        found = file.read(_HEAD_BYTES).partition(b"colrnclx")[2]
        numbers = int.from_bytes(found[:2]), int.from_bytes(found[2:4])
    else:
        return
    if profile := profile_for(*numbers):
        picture.info["icc_profile"] = profile
