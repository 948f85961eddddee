"""Writes a Pillow image as a file, and a PNG in a fraction of the usual time.

Most of that time is zlib's search for repeated strings, which a photograph's grain does not have. Run-length encoding
skips the search and gives as small a file. Text and flat art do repeat, and would grow up to threefold, so a few rows
of each picture are tried first. Only sizes decide, never times: the same picture always gives the same bytes.
"""

import io
import zlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import PIL.Image

_COMPRESSION_OPTIONS = frozenset({"compress_level", "compress_type", "optimize", "dictionary"})
_RUN_LENGTH = {"compress_level": 1, "compress_type": zlib.Z_RLE}
_SHORT_SEARCH = {"compress_level": 4}

_BANDS = (0.043, 0.181, 0.307, 0.449, 0.563, 0.691, 0.829, 0.947)
"""Where the sample is taken, as shares of the height. Even spacing could fall between all the lines of a text."""
_BAND_ROWS = 4
_SHORTEST_SIDE = 128
"""Below this, the sample would cost much of what it could save."""
_FLAT = 0.1
"""A picture that shrinks to this share of its pixels' bytes is quick to search in full."""
_TOLERATED_GROWTH = 1.03


def encode(picture: "PIL.Image.Image", format: str, options: Mapping[str, Any], quick: bool = True) -> bytes:
    """`options` go to Pillow's `save`. Unless `quick`, a PNG has exactly the bytes that Pillow's defaults give.

    So it has when `options` say how to compress it.
    """
    if quick and format.lower() == "png" and _COMPRESSION_OPTIONS.isdisjoint(options):
        options = {**options, **_compression_for(picture)}
    return _saved(picture, format, options)


def _saved(picture: "PIL.Image.Image", format: str, options: Mapping[str, Any]) -> bytes:
    file = io.BytesIO()
    picture.save(file, format, **options)
    return file.getvalue()


def _compression_for(picture: "PIL.Image.Image") -> Mapping[str, int]:
    if min(picture.size) < _SHORTEST_SIDE:
        return {}
    sample = _sample(picture)
    searched = len(_saved(sample, "png", _SHORT_SEARCH))
    if searched < _FLAT * len(sample.tobytes()):
        return {}
    run_length = len(_saved(sample, "png", _RUN_LENGTH))
    return _RUN_LENGTH if run_length <= _TOLERATED_GROWTH * searched else _SHORT_SEARCH


def _sample(picture: "PIL.Image.Image") -> "PIL.Image.Image":
    sample = picture.crop((0, 0, picture.width, len(_BANDS) * _BAND_ROWS))  # A crop has the mode and the palette.
    sample.info = {}  # A colour profile would count towards its size.
    for band, share in enumerate(_BANDS):
        top = int(share * picture.height)
        sample.paste(picture.crop((0, top, picture.width, top + _BAND_ROWS)), (0, band * _BAND_ROWS))
    return sample
