import io
import struct
import zlib

import PIL.Image
import PIL.ImageOps
import pytest

import flowq


def saved(picture, format, **options):
    file = io.BytesIO()
    picture.save(file, format, **options)
    return file.getvalue()


def png_claiming(width, height):
    data = saved(PIL.Image.new("1", (1, 1)), "png")
    header = b"IHDR" + struct.pack(">II", width, height) + data[24:29]
    return data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:]


@pytest.mark.parametrize("format", ["jpeg", "png", "webp", "tiff"])
def test_an_image_is_upright_in_every_exif_orientation(format):
    stored = PIL.Image.linear_gradient("L").rotate(30).resize((24, 16)).convert("RGB")
    for orientation in range(1, 9):
        exif = PIL.Image.Exif()
        exif[0x0112] = orientation
        data = saved(stored, format, exif=exif)
        expected = PIL.ImageOps.exif_transpose(PIL.Image.open(io.BytesIO(data)))
        image = flowq.Image.from_bytes(data)
        assert (image.width, image.height) == expected.size == ((24, 16) if orientation < 5 else (16, 24))
        assert image.to_pil().tobytes() == expected.tobytes()
        assert flowq.Image.from_pil(image.to_pil()).to_pil().tobytes() == expected.tobytes()


def test_unreadable_exif_does_not_spoil_a_photo():
    image = flowq.Image.from_bytes(saved(PIL.Image.new("RGB", (3, 2)), "webp", exif=b"Exif\0\0nonsense"))
    assert image.to_pil().size == (3, 2)


def test_a_cut_off_file_fails_for_good_under_the_name_of_its_source():
    data = saved(PIL.Image.effect_mandelbrot((99, 99), (-2, -1, 1, 1), 50), "jpeg")
    image = flowq.Image.from_bytes(data[: len(data) // 2], metadata={"source": "photos/cat.jpg"})
    with pytest.raises(flowq.PermanentError, match=r"photos/cat\.jpg is damaged"):
        image.to_pil()


def test_the_pixel_limit_admits_a_200_megapixel_photo_and_refuses_a_bomb():
    assert flowq.Image.from_bytes(png_claiming(16_320, 12_240)).width == 16_320
    for side in (17_000, 100_000):
        with pytest.raises(flowq.PermanentError, match="268,435,456 pixels"):
            flowq.Image.from_bytes(png_claiming(side, side))


def test_postscript_is_not_taken_for_an_image():
    with pytest.raises(flowq.PermanentError, match="not an image"):
        flowq.Image.from_bytes(saved(PIL.Image.new("RGB", (2, 2)), "eps"))
