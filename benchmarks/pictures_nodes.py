"""The work of pictures.py, which flowq and its peers all run. Each call adds its own times to the file `log`."""

import functools
import json
import os
import time
from pathlib import Path

import PIL.Image

import flowq
from photographs import photograph

photograph()  # The first takes long, and is no part of any call.


def use_card(seconds, stepping):
    """The time that it took. With `stepping` it needs the GIL every millisecond, as a denoising loop does."""
    began = time.perf_counter()
    for pause in [0.001] * round(seconds * 1000) if stepping else [seconds]:
        time.sleep(pause)
    return time.perf_counter() - began


def note(log, began, on_card):
    with Path(log).open("a") as file:
        file.write(json.dumps([os.getpid(), began, time.time(), on_card]) + "\n")


@flowq.node("bench.Draw")
def draw(number: int, seconds: float, stepping: bool, log: str) -> PIL.Image.Image:
    began = time.time()
    on_card, picture = use_card(seconds, stepping), photograph(number)
    note(log, began, on_card)
    return picture


@flowq.node("bench.Redraw")
def redraw(image: flowq.Image, seconds: float, stepping: bool, log: str) -> PIL.Image.Image:
    began = time.time()
    picture = image.to_pil()
    on_card = use_card(seconds, stepping)
    picture.putpixel((0, 1), (255, 0, 255))  # Or else the store would have it already.
    note(log, began, on_card)
    return picture


@functools.cache
def _pipeline():
    import tiny_pipeline

    pipeline = tiny_pipeline.build()
    pipeline.set_progress_bar_config(disable=True)
    return functools.partial(tiny_pipeline.direct, pipeline)


@flowq.node("bench.Diffuse")
def diffuse(number: int, log: str) -> PIL.Image.Image:
    pipeline = _pipeline()
    began = time.time()
    picture = pipeline(f"picture {number}", number, steps=4)
    note(log, began, time.time() - began)
    return picture
