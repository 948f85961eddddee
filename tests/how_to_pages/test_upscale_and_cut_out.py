import shutil
import tomllib

import PIL.Image
import pytest

from checkout import CHECKOUT
from trained_weights import U2NETP, needs_processors, save_repeating_upscaler

WITHOUT_MODELS = {'"RealESRGAN_x4plus.pth"': '"lanczos"', '"u2net.onnx"': '"flood-fill"'}


def test_the_extras_that_the_page_installs_exist():
    extras = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert {"upscale", "cutout"} <= extras.keys()


@pytest.mark.parametrize("has_models", [False, pytest.param(True, marks=needs_processors)])
def test_each_photo_is_enlarged_and_loses_its_background(how_to, has_models):
    names = {"--job-id cutouts": f"--job-id cutouts-{has_models}"}
    page = how_to("upscale-and-cut-out", replace=names | ({} if has_models else WITHOUT_MODELS))
    if has_models:
        save_repeating_upscaler(page.folder / "RealESRGAN_x4plus.pth", scale=4)
        shutil.copy(U2NETP, page.folder / "u2net.onnx")
    (page.folder / "photos").mkdir()
    for name, colour in (("mug", "red"), ("vase", "blue")):
        photo = PIL.Image.new("RGB", (96, 64), "white")
        photo.paste(colour, (32, 16, 64, 48))
        photo.save(page.folder / f"photos/{name}.jpg")
    page.run()

    lines = page.lines("cutouts/manifest.jsonl")
    assert sorted(line["node"] for line in lines) == ["cutout", "cutout", "large", "large"]
    for line in (line for line in lines if line["node"] == "cutout"):
        with PIL.Image.open(page.folder / "cutouts" / line["file"]) as cutout:
            alpha = cutout.getchannel("A")
        assert alpha.size == (192, 128) and alpha.getpixel((4, 4)) < 8 and alpha.getpixel((96, 64)) > 247
