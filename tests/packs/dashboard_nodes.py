"""Nodes for the tests with a browser."""

import time
from pathlib import Path

import PIL.Image

import flowq
from flowq.sdk.media import generated_file

VIDEO = Path(__file__).parents[1] / "data" / "three_seconds.webm"


@flowq.node("dashboard.Video", autosave=True)
def video():
    return generated_file(VIDEO.read_bytes(), "output.webm", "webm", {"prompt": "a still pond"})


@flowq.node("dashboard.Mesh", autosave=True)
def mesh():
    return generated_file(b"glTF" * 600, "output.glb", "glb", {"prompt": "a teapot"})


@flowq.node("dashboard.Cell", autosave=True)
def cell(ctx: flowq.Context, number: int, gate: str = "") -> flowq.Image:
    """Two models for each row, with a score. From the fourth on, each waits until the file `gate` exists."""
    while number >= 3 and gate and not Path(gate).exists() and not ctx.cancelled:
        time.sleep(0.02)
    metadata = {"prompt": f"study {number // 2 + 1}", "row": number // 2 + 1, "model": f"/m/{'ab'[number % 2]}/final"}
    picture = PIL.Image.new("RGB", (8, 8), (number, 0, 0))
    return flowq.Image.from_pil(picture, metadata=metadata | {"score": (number * 5 % 6) / 7})


@flowq.node("dashboard.Photo")
def photo(number: int) -> flowq.Image:
    return flowq.Image.from_pil(PIL.Image.new("RGB", (16 + number, 16)))


@flowq.node("dashboard.Retouch", autosave=True, retries=0)
def retouch(ctx: flowq.Context, image: flowq.Image, broken: str) -> flowq.Image:
    """While the file `broken` exists, it fails for one cause on the first photo, and for another on the next two."""
    if Path(broken).exists() and ctx.key[0] == 0:
        raise ValueError("<b>no face</b> was found")
    if Path(broken).exists() and ctx.key[0] < 3:
        raise RuntimeError(f"The photo is {image.width} pixels wide")
    return image
