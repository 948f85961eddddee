"""Files that an engine saved itself are kept as they were made, however many there are."""

import io

import PIL.Image
import PIL.PngImagePlugin
import pytest

import flowq
from flowq.nodes.generation.metadata import read_record
from flowq.protocol.values import references_in
from flowq.sdk.conversion import Deferral, from_plain, to_plain
from flowq.sdk.engines.interface import SavedFile
from flowq.testing.runtime import MemoryBlobs
from image_bench import Bench, distance

VIDEO = SavedFile(b"\0\0\0\x18ftypmp42 and frames", "MP4")


def saved(format, mode="RGB", frames=1, **options):
    noise = [PIL.Image.effect_noise((24, 16), 60).convert(mode) for _ in range(frames)]
    if mode == "RGBA":
        noise[0].putalpha(PIL.Image.effect_noise((24, 16), 60))
    more = {"save_all": True, "append_images": noise[1:]} if frames > 1 else {}
    noise[0].save(file := io.BytesIO(), format, **more, **options)
    return SavedFile(file.getvalue(), format)


def opened(file):
    return PIL.Image.open(io.BytesIO(file.data if isinstance(file, SavedFile) else file.to_bytes()))


def draw(first, *others, **inputs):
    class Saver(flowq.Engine):
        def defaults(self, model, options):
            return flowq.ModelDefaults("Saver")

        def generate(self, requests, ctx):
            yield flowq.Drawn(first, others=[flowq.Drawn(each, used={"seed": 99}) for each in others])

    bench = Bench()
    bench.models["procedural"] = Saver()
    return bench.draw(model="procedural", prompt="a fox", seed=1, **inputs)


@pytest.mark.parametrize(
    "file",
    [
        saved("png"),
        saved("png", frames=3),
        saved("jpeg", exif=PIL.Image.Exif()),
        saved("webp"),
        saved("webp", "RGBA"),
        saved("webp", "RGBA", lossless=True),
        saved("webp", frames=3),
    ],
    ids=lambda file: file.extension,
)
def test_an_image_keeps_its_format_pixels_and_frames_and_gains_the_record(file):
    kept = draw(file)
    before, after = opened(file), opened(kept)
    assert (kept.format, kept.metadata["width"], after.mode) == (file.extension, 24, before.mode)
    assert getattr(after, "n_frames", 1) == getattr(before, "n_frames", 1)
    assert after.tobytes() == before.tobytes()
    assert read_record(kept.to_bytes())["prompt"] == "a fox"


def test_a_savers_own_parameters_and_xmp_stay():
    texts = PIL.PngImagePlugin.PngInfo()
    texts.add_text("parameters", "Model hash: 1234")
    assert opened(draw(saved("png", pnginfo=texts))).info["parameters"] == "Model hash: 1234"
    assert draw(file := saved("webp", xmp=b"<theirs/>")).to_bytes() == file.data


def test_format_converts_a_still_image_and_says_that_it_leaves_the_rest():
    still = draw(saved("png"), moving := saved("gif", frames=3), VIDEO, format="jpeg")
    assert still.format == "jpeg"
    assert [each.to_bytes() for each in still.others] == [moving.data, VIDEO.data]
    assert [each.metadata["notes"][0][:17] for each in still.others] == ["It is kept as gif", "It is kept as mp4"]


def test_a_video_alone_is_the_output_as_a_file():
    video = draw(VIDEO)
    assert isinstance(video, flowq.File)
    assert (video.name, video.to_bytes(), video.others) == ("output.mp4", VIDEO.data, [])
    assert (video.metadata["prompt"], video.metadata["width"]) == ("a fox", None)


def test_further_files_have_their_own_records_and_go_with_the_first_into_another_store():
    first = draw(saved("png"), second := saved("png"), VIDEO)
    deferral = Deferral(elsewhere := MemoryBlobs())
    moved = from_plain(reference := to_plain(first, deferral), elsewhere)
    assert [each["type"] for each in references_in(reference)] == ["image", "image", "file"]
    assert distance(moved.others[0], opened(second)) == 0
    assert moved.others[1].to_bytes() == VIDEO.data
    assert [each.metadata["seed"] for each in (moved, *moved.others)] == [1, 99, 99]


def test_a_cut_image_fails_its_item():
    with pytest.raises(flowq.PermanentError, match="damaged"):
        draw(SavedFile(saved("png").data[:-20], "png"))
