"""The chaos workflow's nodes. Each invocation writes a line when it begins, and so does each load of a model."""

import os
import random
import time
from collections.abc import Iterator
from pathlib import Path

import PIL.Image

import flowq

_SECONDS = 0.03
_LONGER_THAN_A_LEASE = 4


def _note(job: str, what: str, *key: int) -> None:
    with Path(os.environ["CHAOS_FOLDER"], "executions").open("ab", buffering=0) as file:
        file.write(f"{os.getpid()} {job} {what} {list(key)}\n".encode())


def _begin(ctx: flowq.Context, seconds: float = _SECONDS) -> None:
    _note(ctx.job, ctx.node, *ctx.key)
    time.sleep(seconds)


def _picture(left: int, right: int) -> PIL.Image.Image:
    """Noise, so that it takes time on a line: 16 KB, and now and then 1 MB. It begins with the two numbers."""
    side = 1024 if left % 50 == 7 else 128
    pixels = left.to_bytes(4) + right.to_bytes(4) + random.Random(left).randbytes(side * side - 8)
    return PIL.Image.frombytes("L", (side, side), pixels)


@flowq.node("chaos.Left")
def left(number: int, ctx: flowq.Context) -> int:
    _begin(ctx)
    end = time.monotonic() + (_LONGER_THAN_A_LEASE if number % 61 == 60 else 0)
    while time.monotonic() < end and not ctx.cancelled:
        time.sleep(_SECONDS)
    return number * 3


@flowq.node("chaos.Right")
def right(number: int, ctx: flowq.Context) -> int:
    _begin(ctx)
    if number % 29 == 13:
        raise ValueError(f"{number} always fails")
    return number * 5 + 1


@flowq.node("chaos.Paint", model="brush", autosave=True)
def paint(left: int, right: int, ctx: flowq.Context, brush: str = "brush") -> flowq.Image:
    ctx.model(brush, lambda: _note(ctx.job, "load") or brush)
    _begin(ctx)
    return flowq.Image.from_pil(_picture(left, right))


@flowq.node("chaos.Read")
def read(image: flowq.Image, ctx: flowq.Context) -> list[int]:
    _begin(ctx)
    pixels = image.to_pil().tobytes()
    return [int.from_bytes(pixels[:4]), int.from_bytes(pixels[4:8])]


@flowq.node("chaos.Split")
def split(number: int, ctx: flowq.Context) -> Iterator[int]:
    _begin(ctx, 0)
    for part in range(number % 4):
        yield number * 10 + part
        time.sleep(_SECONDS)


@flowq.node("chaos.Negate")
def negate(part: int, ctx: flowq.Context) -> int:
    _begin(ctx)
    return -part


@flowq.node("chaos.Shade")
def shade(number: int, ctx: flowq.Context) -> int:
    _begin(ctx, 0)
    return number % 16


@flowq.node("chaos.Swatch", cache=True)
def swatch(shade: int) -> flowq.Image:
    _note("cached", "swatch", shade)  # Were it to read its job or its key, no other could use its result.
    return flowq.Image.from_pil(PIL.Image.new("L", (1, 1), shade))
