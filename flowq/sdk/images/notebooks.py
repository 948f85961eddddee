"""Gives an image file in a form that every notebook can show."""

import base64
import io
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait

from flowq.sdk.images.colour import in_eight_bits, in_srgb
from flowq.sdk.images.decoding import read_pixels
from flowq.sdk.images.encoding import encode

_LONGEST_SIDE = 2048
"""A notebook's file holds every picture that it shows, so a larger one is shrunk."""
_READ_SECONDS = 10.0


def read_in_time(read: Callable[[], bytes]) -> bytes:
    """A client waits for minutes for a farm that has stopped, and merely looking at a value must not."""
    data: Future[bytes] = Future()

    def run() -> None:
        try:
            data.set_result(read())
        except Exception as error:
            data.set_exception(error)

    threading.Thread(target=run, name="flowq-display", daemon=True).start()
    if not wait([data], _READ_SECONDS).done:
        raise TimeoutError(f"Its bytes did not come within {_READ_SECONDS:g} s. Check that its farm is running.")
    return data.result()


def picture_bundle(data: bytes, format: str, size: tuple[int, int]) -> dict[str, str]:
    """The picture in base64, under its MIME type. Notebooks agree only on PNG and JPEG, so any other is converted."""
    is_large = max(size) > _LONGEST_SIDE
    if is_large or format not in ("png", "jpeg"):
        picture = in_srgb(in_eight_bits(read_pixels(io.BytesIO(data), "The image")))
        picture.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE))
        format = "jpeg" if is_large and not picture.has_transparency_data else "png"
        data = encode(picture, format, {"quality": 90} if format == "jpeg" else {})
    return {f"image/{format}": base64.b64encode(data).decode()}
