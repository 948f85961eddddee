import random

import PIL.Image
import PIL.ImageChops
import PIL.ImageCms
import PIL.ImageEnhance
import PIL.ImageFilter
import PIL.ImageFont
import PIL.ImageOps
import pytest

from flowq import FlowqError, Image, PermanentError, Workflow
from flowq.nodes.pixels import drawing, enhance, fonts, geometry, grids, saving
from simulator import simulate

RED, BLUE = (255, 0, 0), (0, 0, 255)


def noise(size=(40, 20), mode="RGB"):
    data = random.Random(1).randbytes(size[0] * size[1] * len(mode))
    return PIL.Image.frombytes(mode, size, data).point(lambda level: 60 + level // 2)


def flat(colour, size=(40, 20), **metadata):
    return Image.from_pil(PIL.Image.new("RGBA"[: len(colour)], size, colour), metadata=metadata)


def size_of(image):
    assert image.to_pil().size == (image.width, image.height)
    return image.width, image.height


@pytest.mark.parametrize(
    ("node", "settings", "size"),
    [
        (geometry.resize, (10, 30), (10, 30)),
        (geometry.resize, (10, 0), (10, 5)),
        (geometry.resize, (0, 30), (60, 30)),
        (geometry.resize, (0, 0), (40, 20)),
        (geometry.rescale, (1.5,), (60, 30)),
        (geometry.rescale, (0.001,), (1, 1)),
        (geometry.fit, (100, 10), (20, 10)),
        (geometry.fit, (80, 80), (80, 40)),
        (geometry.crop, (30, -5, 999, 8), (10, 8)),
        (geometry.crop, (99, 9, 0, 9), (1, 1)),
    ],
)
def test_geometry_nodes_give_the_size_they_promise(node, settings, size):
    assert size_of(node(flat(RED), *settings)) == size


def test_a_result_past_the_pixel_limit_is_refused_before_it_is_allocated():
    for make in (lambda: geometry.resize(flat(RED), 10**6, 0), lambda: drawing.background(10**6, 10**6)):
        with pytest.raises(PermanentError, match="268,435,456 pixels"):
            make()


def test_a_processed_image_keeps_its_prompt_and_reports_its_new_size():
    resized = geometry.resize(flat(RED, prompt="a fox", seed=7, width=40, height=20), 8, 4)
    assert resized.metadata == {"prompt": "a fox", "seed": 7, "width": 8, "height": 4}


def test_paste_blends_transparency_and_may_overhang():
    pasted = geometry.paste_over(flat(RED), flat((*BLUE, 128), (10, 10)), -5, 15).to_pil()
    assert [pasted.getpixel(at) for at in ((4, 15), (5, 15), (4, 14))] == [(127, 0, 128), RED, RED]
    assert geometry.paste_over(flat(RED), flat(BLUE), 10**12, 0) == flat(RED)


def test_metadata_describes_the_file():
    described = geometry.get_metadata(Image.from_pil(noise(), "jpeg"))
    assert described == {"format": "JPEG", "mode": "RGB", "width": 40, "height": 20, "channels": 3}


ENHANCEMENTS = [
    (enhance.brightness, (1.3,), lambda p: PIL.ImageEnhance.Brightness(p).enhance(1.3)),
    (enhance.color, (0.4,), lambda p: PIL.ImageEnhance.Color(p).enhance(0.4)),
    (enhance.contrast, (1.5,), lambda p: PIL.ImageEnhance.Contrast(p).enhance(1.5)),
    (enhance.sharpness, (2,), lambda p: PIL.ImageEnhance.Sharpness(p).enhance(2)),
    (enhance.sharpen, (), lambda p: p.filter(PIL.ImageFilter.SHARPEN)),
    (enhance.detail, (), lambda p: p.filter(PIL.ImageFilter.DETAIL)),
    (enhance.edge_enhance, (), lambda p: p.filter(PIL.ImageFilter.EDGE_ENHANCE)),
    (enhance.unsharp_mask, (2, 120, 3), lambda p: p.filter(PIL.ImageFilter.UnsharpMask(2, 120, 3))),
    (enhance.rank_filter, (3, 4), lambda p: p.filter(PIL.ImageFilter.MedianFilter(3))),
    (enhance.auto_contrast, (2,), lambda p: PIL.ImageOps.autocontrast(p, 2)),
    (enhance.auto_contrast, (108,), lambda p: PIL.ImageOps.autocontrast(p, 108)),
    (enhance.equalize, (), PIL.ImageOps.equalize),
]


@pytest.mark.parametrize(("node", "settings", "pillow"), ENHANCEMENTS)
def test_an_enhancement_is_pillows_on_the_colours_and_leaves_transparency(node, settings, pillow):
    picture = noise(mode="RGBA")
    result = node(Image.from_pil(picture), *settings).to_pil()
    assert result.convert("RGB").tobytes() == pillow(picture.convert("RGB")).tobytes()
    assert result.getchannel("A").tobytes() == picture.getchannel("A").tobytes()


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "PA", "RGB", "RGBA", "CMYK", "YCbCr", "I;16", "I", "F"])
def test_every_pixel_node_takes_every_colour_mode(mode):
    picture = noise().convert("L").convert(mode)
    image = Image.from_pil(picture, "tiff")
    results = [node(image, *settings) for node, settings, _ in ENHANCEMENTS]
    results += [enhance.adaptive_contrast(image), geometry.resize(image, 40, 20), geometry.paste_over(image, image)]
    results += [drawing.render_text(image, "a"), grids.combine_grid(grids.slice_grid(image))]
    results += [saving.save_image(image, f"x.{extension}") for extension in ("png", "jpg", "webp")]
    assert {size_of(result) for result in results} == {(40, 20)}


def test_a_sixteen_bit_scan_keeps_its_greys():
    scan = Image.from_pil(PIL.Image.new("I;16", (4, 4), 128 * 257))
    assert geometry.resize(scan, 2, 2).to_pil().getpixel((0, 0)) == 128


def test_a_colour_profile_survives_a_pipeline():
    profile = PIL.ImageCms.ImageCmsProfile(PIL.ImageCms.createProfile("sRGB")).tobytes()
    image = Image.from_pil(noise(), "jpeg", icc_profile=profile)
    image = geometry.paste_over(geometry.fit(enhance.adaptive_contrast(enhance.contrast(image, 2)), 20, 20), flat(RED))
    image = grids.combine_grid(grids.slice_grid(drawing.render_text(image, "a")))
    assert saving.save_image(image, "a.webp").to_pil().info["icc_profile"] == profile


def test_adaptive_contrast_opens_up_both_a_dark_and_a_light_half():
    picture = PIL.Image.new("L", (128, 64))
    for left, base in ((0, 10), (64, 220)):
        picture.paste(noise((64, 64), "L").point(lambda level, base=base: base + level // 8), (left, 0))

    def spreads(clip_limit):
        result = enhance.adaptive_contrast(Image.from_pil(picture), clip_limit, 2).to_pil()
        return [high - low for low, high in (result.crop((x, 0, x + 32, 64)).getextrema() for x in (0, 96))]

    assert all(spread > 230 for spread in spreads(0))
    assert all(35 < spread < 55 for spread in spreads(2))


def test_a_rank_filter_needs_an_odd_window_that_holds_its_rank():
    for size, rank, fault in ((4, 0, "Use 5"), (3, 9, "Use 0 to 8")):
        with pytest.raises(FlowqError, match=fault):
            enhance.rank_filter(flat(RED), size, rank)


@pytest.mark.parametrize(("columns", "rows", "count"), [(0, 0, 9), (7, 2, 14), (4, 0, 8), (0, 1, 2)])
def test_combining_the_slices_of_an_image_gives_it_back(columns, rows, count):
    picture = noise((41, 20 if rows != 1 else 23))
    tiles = grids.slice_grid(Image.from_pil(picture, metadata={"name": "fox"}), columns, rows)
    whole = grids.combine_grid(tiles)
    assert len(tiles) == count
    assert (whole.to_pil().tobytes(), whole.metadata) == (picture.tobytes(), {"name": "fox"})


def test_a_grid_fills_row_by_row_and_leaves_spare_cells_clear():
    grid = grids.combine_grid([flat(RED, seed=1), flat(BLUE, seed=2), flat(BLUE, seed=3)], 2)
    corners = [grid.to_pil().getpixel((x, y)) for y in (0, 39) for x in (0, 79)]
    assert corners == [(*RED, 255), (*BLUE, 255), (*BLUE, 255), (0, 0, 0, 0)]
    assert grid.metadata == {}


def test_grids_that_cannot_be_made_say_why():
    with pytest.raises(PermanentError, match="cannot be cut into 41 by 1"):
        grids.slice_grid(flat(RED), 41, 1)
    with pytest.raises(PermanentError, match="is empty"):
        grids.combine_grid([])


def ink_box(image):
    return PIL.ImageChops.difference(image.to_pil(), flat(RED, (200, 80)).to_pil()).getbbox()


def test_text_is_drawn_where_and_in_the_colour_asked():
    colour, font = {"type": "color", "value": "#0000FF"}, {"type": "font", "name": "DejaVuSans-Bold"}
    written = drawing.render_text(flat(RED, (200, 80)), "HI", font, 50, 20, 40, colour)
    left, top, right, bottom = ink_box(written)
    assert 50 <= left < 60 and 20 <= top < 40 and 75 < right < 110 and 50 < bottom < 70
    assert BLUE in {colour for _, colour in written.to_pil().getcolors(10**6)}


def test_a_font_file_travels_with_the_job(tmp_path):
    (tmp_path / "mine.otf").write_bytes(PIL.ImageFont.load_default(10).font_bytes)
    (tmp_path / "notes.ttf").write_text("words")
    workflow = Workflow()
    canvas = workflow.add("lib.pillow.draw.Background", width=200, height=80, color="red")
    for name in ("mine.otf", "notes.ttf"):
        workflow.add("lib.pillow.draw.RenderText", id=name, image=canvas, text="HI", font=str(tmp_path / name))
    job = simulate(workflow)
    assert ink_box(job.values("mine.otf")[0])
    assert job.failures == [("notes.ttf", (), "notes.ttf is not a font. Give a TrueType or OpenType file.")]


def test_a_font_name_cannot_be_a_path_on_the_worker_or_a_url(tmp_path):
    (path := tmp_path / "private.ttf").write_bytes(PIL.ImageFont.load_default(10).font_bytes)
    assert fonts.installed(str(path)) is None
    assert fonts.font_for("HI", str(path), 10).font.path != str(path)
    with pytest.raises(FlowqError, match="fetches none"):
        drawing.render_text(flat(RED), "HI", {"name": "Mine", "url": "https://fonts.invalid/mine.ttf"})


@pytest.mark.parametrize(
    ("filename", "name", "format"),
    [
        ("poster.JPG", "poster", "jpeg"),
        ("fox v1.5", "fox v1.5", "png"),
        ("fox_%Y-%m-%d.webp", "fox", "webp"),
        ("%Y-%m-%d_%H-%M-%S.png", "photo", "png"),
        ("100% wool.tiff", "100% wool", "png"),
    ],
)
def test_saving_names_an_image_without_the_clock_and_in_its_extensions_format(filename, name, format):
    saved = saving.save_image_file(flat(RED, name="photo", seed=7), filename)
    assert (saved.metadata, saved.format) == ({"name": name, "seed": 7}, format)
    assert saved.to_pil().format.lower() == format


def test_saving_keeps_the_bytes_when_the_format_stays():
    photo = Image.from_pil(noise(), "jpeg")
    assert saving.save_image(photo, "copy.jpg").to_bytes() == photo.to_bytes()


def test_transparency_becomes_white_in_a_jpeg():
    assert saving.save_image(flat((0, 0, 0, 0)), "a.jpg").to_pil().getpixel((0, 0)) == (255, 255, 255)
