"""IPython asks an object for `_repr_mimebundle_`, and a notebook shows the richest type in it."""

import base64
import io
import threading

import PIL.Image
import pytest

import flowq
from flowq.sdk.conversion import from_plain, to_plain
from flowq.sdk.images import notebooks
from flowq.testing.runtime import MemoryBlobs


def shown(image):
    [(mime, text)] = image._repr_mimebundle_(include=None, exclude=None).items()
    picture = PIL.Image.open(io.BytesIO(data := base64.b64decode(text)))
    assert picture.get_format_mimetype() == mime
    return picture, data


@pytest.mark.parametrize("format", ["png", "jpeg"])
def test_a_png_or_a_jpeg_is_shown_as_it_is(format):
    image = flowq.Image.from_pil(PIL.Image.new("RGB", (64, 32), "teal"), format)
    assert shown(image)[1] == image.to_bytes()
    assert repr(image) == f"<Image 64x32 {format} {image.sha256[:12]}>"


@pytest.mark.parametrize("format", ["webp", "tiff", "gif"])
def test_any_other_format_is_shown_as_a_png_with_the_same_pixels(format):
    image = flowq.Image.from_pil(PIL.Image.new("RGBA", (64, 32), (0, 128, 128, 100)), format)
    picture, _ = shown(image)
    assert picture.format == "PNG" and picture.convert("RGBA").tobytes() == image.to_pil().convert("RGBA").tobytes()


@pytest.mark.parametrize(("mode", "format"), [("RGB", "JPEG"), ("RGBA", "PNG")])
def test_a_large_image_is_shrunk_and_keeps_its_transparency(mode, format):
    picture, _ = shown(flowq.Image.from_pil(PIL.Image.new(mode, (4096, 64))))
    assert (picture.size, picture.format, picture.mode) == ((2048, 32), format, mode)


def test_an_image_whose_bytes_are_gone_is_shown_as_a_line_that_says_so():
    image = from_plain(to_plain(PIL.Image.new("RGB", (4, 2)), MemoryBlobs()), MemoryBlobs())
    [(mime, text)] = image._repr_mimebundle_().items()
    assert mime == "text/plain" and text.startswith(f"<Image 4x2 png {image.sha256[:12]}> cannot be shown: ")


def test_a_store_that_does_not_answer_holds_up_no_cell(monkeypatch):
    blobs, shown_as_text = MemoryBlobs(), threading.Event()
    image = from_plain(to_plain(PIL.Image.new("RGB", (4, 2)), blobs), blobs)
    monkeypatch.setattr(notebooks, "_READ_SECONDS", 0.01)
    monkeypatch.setattr(blobs, "open", lambda _: shown_as_text.wait() and io.BytesIO())
    assert "Check that its farm is running" in image._repr_mimebundle_()["text/plain"]
    shown_as_text.set()
