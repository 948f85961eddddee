"""Nodes that make small images, and note each call in their job's log."""

import json
import os
import time
from collections.abc import Iterator
from pathlib import Path

import PIL.Image

import flowq


def _file(ctx: flowq.Context, ending: str) -> Path:
    return Path(os.environ["FAULTS_FOLDER"], f"{ctx.job}.{ending}")


def _note(ctx: flowq.Context) -> None:
    with _file(ctx, "executions").open("ab", buffering=0) as file:
        file.write(json.dumps([ctx.node, ctx.key, os.getpid(), ctx.attempt]).encode() + b"\n")


def _picture(number: int, shade: int) -> flowq.Image:
    return flowq.Image.from_pil(PIL.Image.new("RGB", (8, 8), (number % 256, number // 256, shade)))


@flowq.node("stored.Draw", cache=True, autosave=True)
def draw(number: int, ctx: flowq.Context, held_from: int = 10**6) -> flowq.Image:
    _note(ctx)
    while number >= held_from and not _file(ctx, "gate").exists() and not ctx.cancelled:
        time.sleep(0.01)
    return _picture(number, 1)


@flowq.node("stored.Cached", cache=True, autosave=True)
def cached(number: int) -> flowq.Image:
    """It notes nothing, since a result that depends on its job is no use to another."""
    return _picture(number, 4)


@flowq.node("stored.Sketch")
def sketch(number: int, ctx: flowq.Context) -> flowq.Image:
    _note(ctx)
    return _picture(number, 2)


@flowq.node("stored.Finish", autosave=True, retries=0)
def finish(image: flowq.Image, ctx: flowq.Context, fails_on: int = -1) -> flowq.Image:
    _note(ctx)
    red, green, _ = PIL.Image.open(image.open()).getpixel((0, 0))
    if ctx.key == (fails_on,) and not _file(ctx, "gate").exists():
        raise ValueError("not yet")
    return _picture(red + 256 * green, 3)


@flowq.node("stored.Pages", cache=True, autosave=True)
def pages(number: int, ctx: flowq.Context) -> Iterator[flowq.Image]:
    _note(ctx)
    for page in range(3):
        yield _picture(number, 10 + page)
