"""Opens image files that anyone may have sent: in raster formats only, within a size limit, and upright."""

import os
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePath
from typing import TYPE_CHECKING, BinaryIO

from flowq.protocol.errors import PermanentError
from flowq.protocol.values import BlobDescription
from flowq.sdk.images import heif

if TYPE_CHECKING:
    import PIL.Image

MAX_PIXELS = 16_384 * 16_384
"""Above the 200 megapixels of a phone's largest photo. In RGBA it is 1 GiB."""

# Pillow goes by content, not by name, and would hand a PostScript program called photo.png to Ghostscript.
_REFUSED = frozenset({"EPS", "WMF", "BUFR", "GRIB", "HDF5", "MPEG", "IPTC"})
_REMEDY = "Replace or remove it, and submit a new job."
_ORIENTATION = 0x0112
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_DAMAGE = (
    OSError, SyntaxError, ValueError, EOFError, RuntimeError, ArithmeticError, LookupError, TypeError, struct.error,
)  # fmt: skip
"""What Pillow and its codecs raise for a file whose numbers make no sense."""
_LAST_BYTES = {"jpeg": b"\xff\xd9", "png": b"IEND\xaeB`\x82"}


def require_size(width: int, height: int, subject: str = "The result") -> tuple[int, int]:
    if width * height > MAX_PIXELS:
        raise PermanentError(
            f"{subject} measures {width}x{height}, and the limit is {MAX_PIXELS:,} pixels. Make it smaller."
        )
    return width, height


@contextmanager
def _opened(file: BinaryIO, subject: str) -> Iterator["PIL.Image.Image"]:
    import PIL.Image

    # Pillow's own limit is global, and below what phones take.
    if PIL.Image.MAX_IMAGE_PIXELS is not None:
        PIL.Image.MAX_IMAGE_PIXELS = max(PIL.Image.MAX_IMAGE_PIXELS, MAX_PIXELS)
    PIL.Image.init()
    try:
        heif.prepare(file, subject)
        with warnings.catch_warnings(action="ignore"):  # Cameras write odd EXIF, and Pillow remarks on it.
            picture = PIL.Image.open(file, formats=[name for name in PIL.Image.ID if name not in _REFUSED])
            require_size(*picture.size, subject)
            yield picture
    except PIL.UnidentifiedImageError:
        file.seek(0)
        if file.read(4) in _TIFF_STARTS:
            raise PermanentError(
                f"{subject} is a TIFF that is damaged or of a kind that flowq does not read, such as colour in "
                "floating point. Save it with 8 or 16 bits a channel, and submit a new job."
            ) from None
        raise PermanentError(f"{subject} is not an image in a format that flowq reads. {_REMEDY}") from None
    except PIL.Image.DecompressionBombError:
        raise PermanentError(f"{subject} has more than {MAX_PIXELS:,} pixels, the limit. Make it smaller.") from None
    except _DAMAGE as error:
        raise PermanentError(f"{subject} is damaged ({error}). {_REMEDY}") from None


def _orientation(picture: "PIL.Image.Image") -> object:
    import PIL.Image

    # Pillow turns a TIFF itself. Its PNG class would decode every pixel in search of a late EXIF chunk.
    try:
        return None if picture.format == "TIFF" else PIL.Image.Image.getexif(picture).get(_ORIENTATION)
    except _DAMAGE:  # The pixels are good even where their label is not.
        return None


def read_header(file: BinaryIO, subject: str) -> tuple[str, tuple[int, int]]:
    """The format and the upright size, without decoding. `subject` is what errors call the file."""
    with _opened(file, subject) as picture:
        sideways = _orientation(picture) in (5, 6, 7, 8)
        # An MPO is a JPEG with a camera's second picture after it.
        format = "jpeg" if picture.format == "MPO" else str(picture.format).lower()
        return format, (picture.height, picture.width) if sideways else picture.size


def read_pixels(file: BinaryIO, subject: str) -> "PIL.Image.Image":
    """The first frame, turned as its orientation says, in the mode that the file has."""
    from PIL.Image import Transpose

    turns: dict[object, Transpose] = {
        2: Transpose.FLIP_LEFT_RIGHT,
        3: Transpose.ROTATE_180,
        4: Transpose.FLIP_TOP_BOTTOM,
        5: Transpose.TRANSPOSE,
        6: Transpose.ROTATE_270,
        7: Transpose.TRANSVERSE,
        8: Transpose.ROTATE_90,
    }
    with _opened(file, subject) as picture:
        turn = turns.get(_orientation(picture))
        if picture.format in ("HEIF", "AVIF"):
            heif.add_profile(picture, file)
        picture.load()
    if turn is not None:
        picture = picture.transpose(turn)
        # Their orientation would have the next reader turn it again.
        for label in ("exif", "xmp", "XML:com.adobe.xmp", "Raw profile type exif"):
            picture.info.pop(label, None)
    return picture


def describe_file(file: BinaryIO, path: str) -> BlobDescription:
    """The reference to a user's image, but for its hash and size. It keeps its name, for errors and for saving."""
    format, (width, height) = read_header(file, path)
    # An interrupted copy is the usual damage, and shows at the end. Only then is it worth decoding to be sure.
    ending = _LAST_BYTES.get(format, b"")
    file.seek(-len(ending), os.SEEK_END)
    if file.read() != ending:
        read_pixels(file, path)
    metadata = {"name": PurePath(path).stem, "source": path}
    return {"type": "image", "format": format, "width": width, "height": height, "metadata": metadata}
