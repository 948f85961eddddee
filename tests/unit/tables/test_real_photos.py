"""Every kind of photo, by each way in which its pixels are used."""

import io
import random
import sys

import PIL.Image
import pytest

import flowq
from flowq.graph.builder import graph_of
from flowq.nodes.generation.comfyui.binding.uploads import Upload
from flowq.nodes.generation.sources import control_of, mask_for, opaque
from flowq.nodes.pixels.geometry import paste_over
from flowq.nodes.pixels.grids import combine_grid
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.sdk.images.colour import in_srgb
from flowq.sdk.images.decoding import describe_file
from flowq.sdk.registry import LocalDescriptors
from flowq.server.thumbnails import ThumbnailCache
from flowq.testing.runtime import MemoryBlobs
from photo_files import DISPLAY_P3, FOLDER, ORANGE, ORANGE_OF_P3, PHOTOS, Photo, flag, grey, looks_like, saved
from simulator import simulate


def image_of(name):
    return flowq.Image.from_bytes(PHOTOS[name].content)


def loading(folder, **settings):
    workflow = flowq.Workflow()
    loaded = workflow.add("nodetool.image.LoadImageFolder", id="load", folder=str(folder), **settings)
    workflow.output("path", loaded["path"])
    workflow.output("image", workflow.add("nodetool.image.Scale", image=loaded["image"], scale=1))
    return workflow


def warnings_of(workflow):
    return prepare(graph_of(workflow), {}, LocalDescriptors(), LocalFiles())[1].warnings


@pytest.mark.parametrize("name", PHOTOS)
def test_an_engine_and_a_thumbnail_get_what_a_viewer_shows(name):
    photo, image, blobs = PHOTOS[name], image_of(name), MemoryBlobs()
    source = opaque(image)
    assert (source.mode, source.size, (image.width, image.height)) == ("RGB", photo.size, photo.size)
    assert looks_like(source, photo) and not source.info
    assert looks_like(PIL.Image.open(io.BytesIO(ThumbnailCache().make(blobs, blobs.put(photo.content), 256))), photo)


@pytest.mark.parametrize("name", PHOTOS)
def test_a_node_can_return_the_picture_that_it_was_given(name):
    assert looks_like(opaque(flowq.Image.from_pil(image_of(name).to_pil())), PHOTOS[name])


@pytest.mark.parametrize("form", ["as it is", "opaque"])
def test_comfyui_which_applies_no_profile_is_sent_what_a_viewer_shows(form):
    for name, photo in PHOTOS.items():
        sent = PIL.Image.open(io.BytesIO(Upload("1", "image", form, image_of(name)).content()))
        assert (sent.format, sent.size) == ("PNG", photo.size) and looks_like(sent, photo), name


def test_a_folder_gives_every_kind_to_the_pixel_nodes_and_counts_the_rest(tmp_path):
    for name, photo in PHOTOS.items():
        (tmp_path / name).write_bytes(photo.content)
    (tmp_path / "live.mov").touch()
    images = simulate(loading(tmp_path)).values("image")
    assert [image.metadata["source"] for image in images] == [f"{tmp_path}/{name}" for name in sorted(PHOTOS)]
    assert [
        name for name, image in zip(sorted(PHOTOS), images, strict=True) if not looks_like(opaque(image), PHOTOS[name])
    ] == []
    assert warnings_of(loading(tmp_path)) == [f"Passed over in {tmp_path}: 1 ending in .mov ('live.mov')."]
    [note] = warnings_of(loading(tmp_path, extensions=["heic"], pattern="t*"))
    assert f'{len(PHOTOS) - 3} not among "extensions"' in note and '2 not matching "pattern"' in note


def test_an_srgb_profile_changes_no_value():
    assert opaque(image_of("srgb.png")).tobytes() == flag().tobytes()


def test_an_hdr_photo_has_its_paper_white_near_white_and_its_mid_grey_where_it_belongs():
    picture = flowq.Image.from_file(FOLDER / "pq.heic").to_pil()
    # PQ's codes for 203 nits, and for 18% of that.
    shown = [in_srgb(picture.point(lambda _, code=code: code)).getpixel((0, 0))[1] for code in (148, 105)]
    assert 235 <= shown[0] < 255 and abs(shown[1] - 118) <= 3


def test_photos_with_different_profiles_keep_their_colours_side_by_side():
    plain, vivid = flowq.Image.from_pil(PIL.Image.new("RGB", (96, 64), ORANGE)), image_of("p3.jpg")
    for tiles, left, right in (([plain, vivid], ORANGE, ORANGE_OF_P3), ([vivid, plain], ORANGE_OF_P3, ORANGE)):
        both = Photo(b"", (0, 0), {"top left": left, "top right": right})
        assert looks_like(opaque(combine_grid(tiles, 2)), both)
        assert looks_like(opaque(paste_over(*tiles, left=48)), both)


def test_a_control_image_keeps_its_values_whatever_its_profile():
    depths = flowq.Image.from_pil(PIL.Image.new("RGB", (8, 8), ORANGE), icc_profile=DISPLAY_P3)
    assert control_of(depths).getpixel((0, 0)) == ORANGE


def brush(colour):
    picture = PIL.Image.new("RGBA", (96, 64))
    picture.paste(colour, (0, 0, 48, 32))
    return picture


WHITE_QUARTER = grey("L", 0, 255)
MASKS = {
    **{mode: saved(WHITE_QUARTER.convert(mode), "png") for mode in ("1", "L", "LA", "P", "RGB", "RGBA")},
    "CMYK": saved(WHITE_QUARTER.convert("CMYK"), "tiff"),
    "16 bits": saved(grey("I;16", 0, 65535), "png"),
    "floating point": saved(grey("F", 0, 1), "tiff"),
    "labels 0 and 1": saved(grey("L", 0, 1), "png"),
    "labels in 16 bits": saved(grey("I;16", 0, 1), "png"),
    "labels in 32 bits": saved(grey("I", 0, 1), "tiff"),
    "white on nothing": saved(brush("white"), "png"),
}


@pytest.mark.parametrize("kind", MASKS)
def test_white_is_redrawn_in_a_mask_of_any_mode(kind):
    assert mask_for(flag(), flowq.Image.from_bytes(MASKS[kind])).tobytes() == WHITE_QUARTER.tobytes()


def test_an_empty_or_a_soft_mask_is_taken_as_it_is():
    for picture in (grey("L", 0, 0), grey("L", 0, 100), brush((0, 0, 0, 0)), brush((255, 255, 255, 100))):
        mask = mask_for(flag(), flowq.Image.from_pil(picture))
        assert mask.tobytes() == picture.getchannel(picture.getbands()[-1]).tobytes()


def erased_photo():
    photo = PIL.Image.frombytes("RGB", (96, 64), random.Random(0).randbytes(96 * 64 * 3)).convert("RGBA")
    photo.paste((0, 0, 0, 0), (0, 0, 48, 32))
    return photo


@pytest.mark.parametrize(
    ("picture", "how"),
    [(brush("black"), "transparency"), (erased_photo(), "transparency"), (brush("red").convert("RGB"), "a colour")],
)
def test_a_mask_that_marks_its_region_in_another_way_is_refused_by_name(picture, how):
    with pytest.raises(flowq.PermanentError, match=f"mask m.png marks its region by {how}. Give one that is white"):
        mask_for(flag(), flowq.Image.from_pil(picture, metadata={"source": "m.png"}))


@pytest.mark.parametrize("name", ["turned.heic", "b.avif"])
def test_a_cut_off_heic_or_avif_is_known_at_submission_and_one_with_a_trailer_is_whole(name):
    content = PHOTOS[name].content
    with pytest.raises(flowq.PermanentError, match=rf"{name} is damaged \(it is cut short\)"):
        describe_file(io.BytesIO(content[:-10]), name)
    assert describe_file(io.BytesIO(content + b"a phone's own data" * 9), name)["width"] == PHOTOS[name].size[0]


@pytest.mark.parametrize("name", ["turned.heic", "b.avif"])
def test_a_heic_or_avif_that_claims_a_vast_size_is_refused(name):
    before, _, after = PHOTOS[name].content.partition(b"ispe\0\0\0\0")
    with pytest.raises(flowq.PermanentError):
        flowq.Image.from_bytes(before + b"ispe\0\0\0\0" + (30_000).to_bytes(4) * 2 + after[8:]).to_pil()


def test_no_damage_raises_anything_but_an_error_that_names_the_file():
    dice, refused = random.Random(0), 0
    for name in ("turned.heic", "turned.avif", "turned.jpg", "palette.gif", "16-bit.png", "mirrored.webp"):
        for _ in range(40):
            content = bytearray(PHOTOS[name].content)
            content[dice.randrange(min(len(content), 400))] = dice.randrange(256)
            try:
                describe_file(io.BytesIO(content[: dice.choice([None, dice.randrange(len(content))])]), name)
            except flowq.PermanentError as error:
                refused += str(error).startswith(name)
    assert refused > 60


def test_a_tiff_in_floating_point_colour_is_refused_with_what_to_do():
    content = saved(PIL.Image.new("RGB", (2, 2)), "tiff").replace(b"\x08\0\x08\0\x08\0", b"\x20\0\x20\0\x20\0")
    with pytest.raises(flowq.PermanentError, match=r"floating point\. Save it with 8 or 16 bits"):
        flowq.Image.from_bytes(content)


@pytest.fixture
def no_heic_reader(monkeypatch):
    monkeypatch.setitem(sys.modules, "pi_heif", None)
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    monkeypatch.delitem(PIL.Image.OPEN, "HEIF", raising=False)


def test_without_the_extra_heic_files_are_counted_or_refused_with_its_command(tmp_path, no_heic_reader):
    command = r"pip install '\.\[heic\]'"
    (tmp_path / "a.HEIC").write_bytes(PHOTOS["turned.heic"].content)
    with pytest.raises(flowq.FlowqError, match=f"1 in HEIC.*{command}"):
        simulate(loading(tmp_path))
    (tmp_path / "b.jpg").write_bytes(PHOTOS["turned.jpg"].content)
    (tmp_path / "c.jpg").write_bytes(PHOTOS["turned.heic"].content)
    [note], job = warnings_of(loading(tmp_path)), simulate(loading(tmp_path))
    assert "1 in HEIC ('a.HEIC')" in note and "[heic]" in note
    assert job.values("path") == [f"{tmp_path}/b.jpg"] and "c.jpg, a HEIC photo, needs" in job.failures[0][2]
    with pytest.raises(flowq.FlowqError, match=command):
        simulate(loading(tmp_path, extensions=["heic", "jpg"]))
