"""Nodes whose pictures and values are large enough to go through a slot's pipeline."""

import copy
import multiprocessing
import os
import random
import signal
import subprocess
import time
from collections.abc import Iterator

import PIL.Image

import flowq
from flowq.sdk.registry import definitions

_canvas = PIL.Image.new("RGB", (128, 128))


def _begin(ctx: flowq.Context, seconds: float = 0) -> None:
    """As a `fault.Double` does, so the job's log has a line for this call."""
    definitions["fault.Double"].function(number=0, ctx=ctx, seconds=seconds)


@flowq.node("pipe.Paint", autosave=True, retries=0)
def paint(number: int, ctx: flowq.Context, side: int = 128, seconds: float = 0, fatal: int = -1) -> PIL.Image.Image:
    _begin(ctx, seconds)
    if number == fatal:
        os.kill(os.getpid(), signal.SIGKILL)
    return PIL.Image.new("RGB", (side, side), (number, 0, 0))


@flowq.node("pipe.Repaint", retries=0)
def repaint(count: int, wrapped: bool) -> Iterator[flowq.Image]:
    """One canvas for every picture, painted over as soon as it has been handed on."""
    for number in range(count):
        _canvas.paste((number, 0, 0), (0, 0, 128, 128))
        yield flowq.Image.from_pil(_canvas) if wrapped else _canvas
    _canvas.paste((255, 0, 0), (0, 0, 128, 128))


@flowq.node("pipe.Unwritable", autosave=True, retries=0, batch=flowq.batch(4, over=["number"]))
def unwritable(number: list[int], bad: int) -> list[flowq.Image]:
    """Pillow finds out about the bad one only when it writes the file."""
    return [
        flowq.Image.from_pil(PIL.Image.new("RGB", (128, 128), (n, 0, 0)), pnginfo="no chunks" if n == bad else None)
        for n in number
    ]


@flowq.node("pipe.Red", retries=0)
def red(image: flowq.Image) -> int:
    picture = image.to_pil()
    found = picture.getpixel((0, 0))[0]
    picture.paste((255, 0, 0), (0, 0, 1, 1))
    time.sleep(0.02)
    return found


@flowq.node("pipe.Large", retries=0)
def large(size: int, ctx: flowq.Context) -> str:
    _begin(ctx)
    return random.Random(size).randbytes(size // 2).hex()


@flowq.node("pipe.Length", retries=0)
def length(text: str, ctx: flowq.Context) -> int:
    _begin(ctx)
    return len(text)


def _width(image: flowq.Image) -> int:
    return image.to_pil().width


@flowq.node("pipe.Handle", retries=0, timeout=30)
def handle(image: flowq.Image, how: str) -> bool:
    """Whether an input image stands being used in that way."""
    fork = multiprocessing.get_context("fork")
    match how:
        case "copy":
            return _width(copy.deepcopy(image)) == image.width
        case "send to a pool":
            with fork.Pool(1) as pool:
                return pool.map(_width, [image]) == [image.width]
        case "read in a fork":
            (child := fork.Process(target=_width, args=(image,))).start()
            child.join()
            return child.exitcode == 0
        case "pipe":
            with image.open() as file:
                return subprocess.check_output(["cat"], stdin=file) == image.to_bytes()
    try:
        flowq.Image.from_pil(image.to_pil(), "jpeg", exif=b"x" * 70_000)
    except ValueError:
        return True
    return False


@flowq.node("pipe.Count", retries=0)
def count(values: list) -> int:
    return len(values)


@flowq.node("pipe.Describe", retries=0)
def describe(image: flowq.Image) -> list[dict]:
    return [{"type": "image", "sha256": image.sha256, "size": [image.width, image.height]}]


@flowq.node("pipe.PictureThenText", retries=0)
def picture_then_text(ctx: flowq.Context) -> Iterator[dict]:
    yield {"picture": PIL.Image.new("RGB", (131, 131))}
    for _ in range(40):
        _begin(ctx)
        yield {"text": "x" * (4 << 20)}
