"""Upscale, RemoveBackground and DepthEstimation on real libraries, the first two with trained weights."""

import math
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import PIL.Image
import PIL.ImageChops
import PIL.ImageDraw
import PIL.ImageStat
import PIL.PngImagePlugin
import pytest

from flowq import Image, PermanentError
from flowq.nodes.processors.nodes import estimate_depth, remove_background, upscale
from flowq.protocol.errors import Cancelled
from flowq_worker.engines.processors import matting, tiles, upscaling
from image_bench import distance
from photographs import photograph
from tiny_pipeline import needs_diffusers
from trained_weights import DAT_X2, U2NETP, ProcessorRuntime, astronaut, needs_processors, save_repeating_upscaler

NEAREST, BICUBIC, LANCZOS = (getattr(PIL.Image.Resampling, name) for name in ("NEAREST", "BICUBIC", "LANCZOS"))


@pytest.fixture
def runtime(monkeypatch):
    """On one thread, since beside other tests several spend most of their time waiting for each other."""
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)
    return ProcessorRuntime()


@pytest.fixture
def repeating(tmp_path):
    return save_repeating_upscaler(tmp_path / "x2.safetensors")


def psnr(picture, truth):
    squares = PIL.ImageStat.Stat(PIL.ImageChops.difference(picture, truth)).rms
    return 10 * math.log10(3 * 255**2 / sum(each**2 for each in squares))


@pytest.mark.parametrize("size", [(224, 224), (97, 161), (1, 130), (96, 3)])
@pytest.mark.parametrize("scale", [1, 1.5, 2, 2.7])
def test_tiles_join_exactly_whatever_a_model_does_at_their_edges(size, scale):
    photo, sizes = astronaut().resize(size), []
    target = round(size[0] * scale), round(size[1] * scale)

    def spoiling(tile):
        sizes.append(tile.size)
        large = tile.resize((tile.width * 4, tile.height * 4), NEAREST)
        large.paste("magenta", (0, 0, large.width, 12))
        large.paste("magenta", (large.width - 12, 0, large.width, large.height))
        return large

    tiled = tiles.enlarged(photo, target, 96, spoiling, lambda *_: None)
    assert max(map(max, sizes)) <= 96
    assert distance(tiled, spoiling(photo).resize(target, LANCZOS)) <= 2


def test_tiles_of_different_brightness_fade_into_each_other():
    levels = iter([100, 132, 132, 164])
    flat = PIL.Image.new("L", (160, 160))
    result = tiles.enlarged(flat, (320, 320), 96, lambda t: PIL.Image.new("L", (192, 192), next(levels)), lambda *_: 0)
    assert result.getextrema() == (100, 164)
    assert distance(result.crop((0, 0, 319, 319)), result.crop((1, 1, 320, 320))) <= 3


@needs_processors
def test_trained_weights_beat_bicubic_on_a_photo_and_tiles_change_little(runtime):
    truth = astronaut().crop((0, 30, 224, 94))
    small = truth.resize((112, 32), BICUBIC)
    whole = upscale(runtime.context(), Image.from_pil(small, metadata={"prompt": "a pilot"}), DAT_X2)
    assert whole.metadata == {"prompt": "a pilot", "upscaler": DAT_X2, "upscaled_by": 2}
    assert psnr(whole.to_pil(), truth) > psnr(small.resize(truth.size, BICUBIC), truth) + 2
    runtime.processor("upscaler", DAT_X2).tile = 96
    tiled = upscale(runtime.context(), Image.from_pil(small), DAT_X2)
    assert psnr(tiled.to_pil(), whole.to_pil()) > 45


@needs_processors
@pytest.mark.parametrize(
    ("scale", "side", "note"),
    [
        (None, 20, None),
        (4, 40, "It ran 2 times."),
        (3, 30, "It ran 2 times, and the result was resampled to 3 times."),
        (1.5, 15, "It ran once, and the result was resampled to 1.5 times."),
    ],
)
def test_another_scale_than_the_models_is_reached_and_noted(runtime, repeating, scale, side, note):
    image = upscale(runtime.context(), Image.from_pil(PIL.Image.new("RGB", (10, 10), "teal")), repeating, scale)
    assert image.to_pil().getcolors() == [(side * side, (0, 128, 128))]
    assert image.metadata.get("notes") == (note and [f"The upscaler enlarges 2 times. {note}"])
    assert image.metadata["upscaled_by"] == side / 10


@needs_processors
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("mode", ["RGB", "L", "P", "I;16"])
def test_a_colour_or_a_grey_model_takes_any_mode(runtime, tmp_path, mode, channels):
    model = save_repeating_upscaler(tmp_path / "x2.pth", channels=channels)
    photo = astronaut().resize((12, 8)).convert("L" if mode == "I;16" else mode)
    given = photo.convert("I").point(lambda level: level * 257).convert(mode) if mode == "I;16" else photo
    result = upscale(runtime.context(), Image.from_pil(given), model).to_pil()
    assert result.mode == ("RGB" if mode in ("RGB", "P") else "L")
    assert distance(result, photo.resize((24, 16), NEAREST)) == 0


@needs_processors
@pytest.mark.parametrize(("mode", "seen", "hidden"), [("RGBA", (200, 0, 0), (0, 255, 0)), ("LA", (200,), (0,))])
def test_transparency_is_enlarged_and_what_it_hid_stays_out_of_the_outline(runtime, repeating, mode, seen, hidden):
    cutout = PIL.Image.new(mode, (16, 16), (*hidden, 0))
    cutout.paste((*seen, 255), (4, 4, 12, 12))
    colours = [
        colour for _, colour in upscale(runtime.context(), Image.from_pil(cutout), repeating).to_pil().getcolors()
    ]
    assert {0, 255} < {colour[-1] for colour in colours}
    assert all(colour[:-1] == pytest.approx(seen, abs=8) for colour in colours if colour[-1])


@needs_processors
def test_the_profile_and_the_a1111_text_stay(runtime, repeating):
    (texts := PIL.PngImagePlugin.PngInfo()).add_text("parameters", "a fox")
    image = Image.from_pil(PIL.Image.new("RGB", (4, 4)), icc_profile=b"wide", pnginfo=texts)
    assert upscale(runtime.context(), image, repeating).to_pil().info == {"icc_profile": b"wide", "parameters": "a fox"}


@needs_processors
def test_tiles_shrink_after_running_out_of_memory_and_stay_small(runtime, repeating):
    import torch

    upscaler, tried, fits = runtime.processor("upscaler", repeating), [], 120

    def card(_module, given):
        tried.append(side := max(given[0].shape))
        if side > fits:
            raise torch.OutOfMemoryError("CUDA out of memory.")

    upscaler._model.model.register_forward_pre_hook(card)
    for _ in range(2):
        result = upscale(runtime.context(), Image.from_pil(astronaut()), repeating)
        assert distance(result, astronaut().resize((448, 448), NEAREST)) == 0
    assert [side for side in tried if side > fits] == [224]
    fits = 10
    with pytest.raises(torch.OutOfMemoryError):
        upscale(runtime.context(), Image.from_pil(astronaut()), repeating)
    fits, tried[:] = 224, []  # The slot has unloaded its other models.
    upscale(runtime.context(), Image.from_pil(astronaut()), repeating)
    assert tried == [224]


@pytest.mark.parametrize(("device", "tile"), [("cuda", 2048), ("cpu", 512)])
def test_a_model_that_wants_the_whole_picture_gets_it_only_where_running_out_is_survived(device, tile):
    weights, tiling = SimpleNamespace(state_dict=dict), SimpleNamespace(name="DISCOURAGED")
    model = SimpleNamespace(model=weights, tiling=tiling, device=SimpleNamespace(type=device))
    assert upscaling.Upscaler(model).tile == tile


@needs_processors
def test_half_precision_needs_a_card_and_a_model_that_allows_it_and_ends_at_an_overflow(runtime, repeating):
    import torch

    chosen = [
        upscaling.dtype_for(SimpleNamespace(supports_half=allows), device)
        for allows, device in ((True, "cuda"), (False, "cuda"), (True, "cpu"))
    ]
    assert chosen == [torch.float16, torch.float32, torch.float32]
    model = runtime.processor("upscaler", repeating)._model.to(dtype=torch.float16)
    model.model.register_forward_hook(lambda _, __, out: out * math.nan if out.dtype == torch.float16 else out)
    result = upscale(runtime.context(), Image.from_pil(PIL.Image.new("L", (2, 2), 77)), repeating)
    assert result.to_pil().getcolors() == [(16, 77)] and model.dtype == torch.float32


@needs_processors
def test_a_cancelled_upscale_stops_between_tiles(runtime, repeating):
    runtime.cancelled = lambda: True
    with pytest.raises(Cancelled):
        upscale(runtime.context(), Image.from_pil(astronaut()), repeating)


@needs_processors
def test_a_file_that_holds_more_or_less_than_an_upscaler_is_refused(runtime, tmp_path):
    import torch

    torch.save({"params": {}, "options": SimpleNamespace()}, tmp_path / "object.pth")
    torch.save({"weight": torch.zeros(1)}, tmp_path / "other.pth")
    (tmp_path / "cut.safetensors").write_bytes(b"<html>")
    (tmp_path / "cut.onnx").write_bytes(b"<html>")
    for node, file, message in [
        (upscale, "object.pth", "holds more than weights"),
        (upscale, "cut.safetensors", "is damaged"),
        (upscale, "other.pth", "not an upscaler that spandrel knows"),
        (upscale, "absent.pth", "not a file or folder on this worker"),
        (remove_background, "cut.onnx", "Give a whole ONNX model"),
    ]:
        with pytest.raises(PermanentError, match=message):
            node(runtime.context(), Image.from_pil(astronaut()), str(tmp_path / file))


def test_a_worker_without_the_extra_gives_the_command_that_installs_it(runtime, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "spandrel", None)
    (tmp_path / "x2.pth").touch()
    with pytest.raises(PermanentError, match=r"pip install '\.\[upscale\]'"):
        upscale(runtime.context(), Image.from_pil(astronaut()), str(tmp_path / "x2.pth"))


@needs_processors
def test_trained_weights_cut_a_subject_from_a_textured_ground(runtime):
    scene, truth = photograph(size=(300, 200)), PIL.Image.new("L", (300, 200))
    PIL.ImageDraw.Draw(truth).ellipse((150, 40, 270, 160), 255)
    scene.paste(astronaut().crop((20, 100, 150, 224)).resize(scene.size), mask=truth)
    (scene := scene.convert("RGBA")).putpixel((210, 100), (0, 0, 0, 0))
    image = remove_background(runtime.context(), Image.from_pil(scene), U2NETP)
    found = image.to_pil().getchannel("A").point(lambda level: 255 * (level > 127))
    both, either = (f(found, truth).histogram()[255] for f in (PIL.ImageChops.darker, PIL.ImageChops.lighter))
    assert both / either > 0.9 and found.getpixel((210, 100)) == 0
    assert distance(image, scene) == 0 and image.metadata == {"background_remover": U2NETP} and not runtime.warnings()


@needs_processors
def test_a_segmenter_of_no_known_family_is_warned_of(runtime, tmp_path):
    import numpy

    model = str(shutil.copy(U2NETP, tmp_path / "mine.onnx"))
    runtime.processor("background_remover", model)._session.run = lambda *_: [numpy.ones((1, 1, 2, 2))]
    remove_background(runtime.context(), Image.from_pil(astronaut()), model)
    assert "shows no family" in runtime.warnings()[0]


@needs_processors
@pytest.mark.filterwarnings("ignore:Specified provider")
@pytest.mark.parametrize("has_gpu_build", [False, True])
def test_a_segmenter_that_is_not_on_the_card_takes_none_of_its_budget(runtime, monkeypatch, has_gpu_build):
    """A build for a card is feigned. It fails to use one, as a real one does with another CUDA."""
    import onnxruntime

    if has_gpu_build:
        monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: ["CUDAExecutionProvider"])
    segmenter = matting.load(Path(U2NETP), "u2netp.onnx", "cuda")
    assert segmenter.size_bytes == 0

    def run(*_):
        raise onnxruntime.capi.onnxruntime_pybind11_state.Fail("Failed to allocate memory for requested buffer of size")

    segmenter._session.run = run
    with pytest.raises(MemoryError):
        segmenter.process(astronaut(), runtime.context())
    assert ["could not use the card" in each for each in runtime.warnings()] == [True] * has_gpu_build


@pytest.mark.parametrize(
    ("name", "deviation"),
    [("briaai/RMBG-1.4/onnx/model.onnx", 1), ("briaai/RMBG-2.0/onnx/model.onnx", 0.229), ("/u2net/modnet.onnx", 0.5)],
)
def test_a_segmenters_family_is_told_by_the_nearest_name(name, deviation):
    assert matting.family_of(name).deviation[0] == deviation


@needs_diffusers
@pytest.mark.parametrize("kind", ["relative", "metric"])
def test_a_depth_map_is_white_where_its_model_says_near(runtime, tmp_path, kind):
    import torch
    import transformers

    backbone = transformers.Dinov2Config(
        hidden_size=8, num_hidden_layers=4, num_attention_heads=1, out_indices=[1, 2, 3, 4], reshape_hidden_states=False
    )
    sizes = {"reassemble_hidden_size": 8, "neck_hidden_sizes": [4] * 4, "fusion_hidden_size": 4, "head_hidden_size": 4}
    config = transformers.DepthAnythingConfig(backbone_config=backbone, depth_estimation_type=kind, **sizes)
    transformers.DepthAnythingForDepthEstimation(config).save_pretrained(tmp_path)
    transformers.DPTImageProcessor(size={"height": 56, "width": 56}).save_pretrained(tmp_path)
    head = runtime.processor("depth_estimator", str(tmp_path))._model.head
    head.register_forward_hook(lambda _, __, out: torch.arange(56.0).expand_as(out))
    depth = estimate_depth(runtime.context(), Image.from_pil(astronaut().resize((90, 60))), str(tmp_path)).to_pil()
    assert (depth.mode, depth.size) == ("L", (90, 60))
    assert [depth.getpixel((x, 30)) for x in (0, 89)] == ([0, 255] if kind == "relative" else [255, 0])
