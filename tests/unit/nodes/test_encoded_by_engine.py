"""What the generators make of a file that an engine gives them, and what they give an engine to start from."""

import io

import PIL.Image
import PIL.ImageFile
import PIL.PngImagePlugin
import pytest

import flowq
from flowq.nodes.generation.metadata import read_record
from flowq.nodes.generation.saving import png
from flowq_worker.engines.procedural.engine import ProceduralEngine
from image_bench import Bench, distance
from photographs import photograph

PICTURE = photograph(size=(48, 32))


def saved(format="png", picture=PICTURE, **options):
    picture.save(file := io.BytesIO(), format, **options)
    return file.getvalue()


@pytest.fixture
def drawn(monkeypatch):
    def from_file(file, **inputs):
        monkeypatch.setattr(ProceduralEngine, "generate", lambda *_: [file])
        return Bench().draw(model="procedural", seed=3, **inputs)

    return from_file


@pytest.mark.parametrize("prompt", ["a fox", "猫"])
def test_a_png_gets_its_record_and_keeps_its_chunks_without_being_decoded(drawn, monkeypatch, prompt):
    texts = PIL.PngImagePlugin.PngInfo()
    texts.add_text("prompt", "{}")
    texts.add_text("parameters", "the engine's own", zip=True)
    file = saved(pnginfo=texts, compress_level=0, dpi=(300, 300))
    with monkeypatch.context() as patch:
        patch.setattr(PIL.ImageFile.ImageFile, "load", lambda _: pytest.fail("It was decoded."))
        image = drawn(file, prompt=prompt)
    header, text, record, *rest = png.read_chunks(image.to_bytes(), "It")
    assert [header, *rest] == [chunk for chunk in png.read_chunks(file, "It") if chunk.keyword != b"parameters"]
    assert (text.keyword, record.keyword) == (b"parameters", b"flowq")
    assert image.to_pil().info["parameters"].startswith(f"{prompt}\nSteps: 30")
    assert read_record(image.to_bytes())["prompt"] == prompt
    assert (image.width, image.height) == (image.metadata["width"], image.metadata["height"]) == PICTURE.size
    assert distance(image, PICTURE) == 0


@pytest.mark.parametrize(("given", "asked"), [("png", "jpeg"), ("png", "webp"), ("jpeg", "png"), ("jpeg", "jpeg")])
def test_other_formats_are_encoded_again(drawn, given, asked):
    image = drawn(saved(given), format=asked)
    assert (image.to_pil().format.lower(), read_record(image.to_bytes())["seed"]) == (asked, 3)


def test_an_animation_gives_its_first_frame(drawn):
    image = drawn(saved(save_all=True, append_images=[PICTURE.rotate(180)]))
    assert (image.to_pil().n_frames, distance(image, PICTURE)) == (1, 0)


DAMAGE = {
    "empty": lambda file: b"",
    "cut in the header": lambda file: file[:20],
    "cut in the pixels": lambda file: file[:-100],
    "cut between chunks": lambda file: file[:-12],
    "cut in the last checksum": lambda file: file[:-1],
    "a changed bit": lambda file: file[:200] + bytes([file[200] ^ 1]) + file[201:],
    "no pixels": lambda file: file[:33] + file[-12:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_fails_its_item(drawn, damage):
    with pytest.raises(flowq.PermanentError, match=r"The file that the engine made is (damaged|not an image)"):
        drawn(DAMAGE[damage](saved()))


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "L", "LA", "P"])
def test_an_opaque_source_is_not_composited_and_leaves_its_profile_behind(monkeypatch, mode):
    source = PICTURE.convert(mode)
    monkeypatch.setattr(ProceduralEngine, "generate", lambda _, requests, ctx: [requests[0].image])
    monkeypatch.delattr(PIL.Image, "alpha_composite")
    image = Bench().redraw(flowq.Image.from_bytes(saved(picture=source, icc_profile=b"profile")), model="procedural")
    assert (image.to_pil().mode, distance(image, source)) == ("RGB", 0)
    assert "icc_profile" not in image.to_pil().info


@pytest.mark.parametrize("text", ["a fox", "un café", "一只猫"])
def test_a_text_chunk_has_the_bytes_that_pillow_writes(text):
    (own := PIL.PngImagePlugin.PngInfo()).add_text("parameters", text)
    assert tuple(png.text_chunk("parameters", text)) == own.chunks[0][:2]
