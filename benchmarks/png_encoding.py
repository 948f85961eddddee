"""The CPU time and size of a 1024x1024 PNG, as flowq writes it and with Pillow's defaults. The best of three runs."""

import sys
import time
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests/helpers"))

import PIL.Image
import PIL.ImageDraw

from flowq.sdk.engines.interface import ImageRequest
from flowq.sdk.images.encoding import encode
from flowq_worker.engines.procedural.engine import STYLES, draw
from photographs import photograph

SIZE = (1024, 1024)


def kinds():
    yield "Photograph-like", [photograph()]
    yield "The same, enlarged from 256x256", [photograph(size=(256, 256)).resize(SIZE)]
    yield "The same, grey stored as RGB", [photograph().convert("L").convert("RGB")]
    page, words = PIL.Image.new("RGB", SIZE, "white"), " ".join(Path(PIL.Image.__file__).read_text().split())
    for line in range(64):
        PIL.ImageDraw.Draw(page).text((8, line * 16), words[line * 190 : (line + 1) * 190], fill="black")
    yield "A page of text", [page]
    ramp = PIL.Image.linear_gradient("L")
    yield "A gradient", [PIL.Image.merge("RGB", (ramp, ramp.rotate(90), PIL.Image.radial_gradient("L"))).resize(SIZE)]
    yield "`procedural`, mean of its styles", [draw(ImageRequest(style, "", 1, *SIZE, 30, 7.5)) for style in STYLES]


def cost(pictures, quick):
    seconds = []
    for _ in range(3):
        began = time.process_time()
        size = sum(len(encode(picture, "png", {}, quick)) for picture in pictures)
        seconds.append(time.process_time() - began)
    return f"{min(seconds) * 1000 / len(pictures):.0f} ms, {size / 1000 / len(pictures):,.0f} KB"


if __name__ == "__main__":
    print("| 1024x1024 | flowq | Pillow's default |\n|---|---|---|")
    for name, pictures in kinds():
        print(f"| {name} | {cost(pictures, True)} | {cost(pictures, False)} |")
