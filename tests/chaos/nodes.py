"""The chaos workflow's nodes. Each invocation writes a line when it begins, and takes as long as the storm says."""

import os
import time
from collections.abc import Iterator
from pathlib import Path

import PIL.Image

import flowq


def _pause() -> None:
    time.sleep(float(Path(os.environ["CHAOS_FOLDER"], "pace").read_text()))


def _begin(ctx: flowq.Context) -> None:
    with Path(os.environ["CHAOS_FOLDER"], "executions").open("ab", buffering=0) as file:
        file.write(f"{os.getpid()} {ctx.node} {list(ctx.key)}\n".encode())


@flowq.node("chaos.Left")
def left(number: int, ctx: flowq.Context) -> int:
    _begin(ctx)
    _pause()
    return number * 3


@flowq.node("chaos.Right")
def right(number: int, ctx: flowq.Context) -> int:
    _begin(ctx)
    _pause()
    if number % 97 == 13:
        raise ValueError(f"{number} always fails")
    return number * 5 + 1


@flowq.node("chaos.Paint", autosave=True)
def paint(left: int, right: int, ctx: flowq.Context) -> flowq.Image:
    _begin(ctx)
    _pause()
    return flowq.Image.from_pil(PIL.Image.frombytes("L", (8, 1), left.to_bytes(4) + right.to_bytes(4)))


@flowq.node("chaos.Read")
def read(image: flowq.Image, ctx: flowq.Context) -> list[int]:
    _begin(ctx)
    _pause()
    pixels = image.to_pil().tobytes()
    return [int.from_bytes(pixels[:4]), int.from_bytes(pixels[4:])]


@flowq.node("chaos.Split")
def split(number: int, ctx: flowq.Context) -> Iterator[int]:
    _begin(ctx)
    for part in range(number % 4):
        yield number * 10 + part
        _pause()


@flowq.node("chaos.Negate")
def negate(part: int, ctx: flowq.Context) -> int:
    _begin(ctx)
    _pause()
    return -part
