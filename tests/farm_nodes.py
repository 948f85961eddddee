"""A node pack for tests on real farms."""

import asyncio
import os
import random
import time
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import Any

import PIL.Image

import flowq


def _await_file(path: str, ctx: flowq.Context) -> None:
    while not Path(path).exists() and not ctx.cancelled:
        time.sleep(0.01)


def _swatch(number: int) -> flowq.Image:
    return flowq.Image.from_pil(PIL.Image.new("RGB", (4, 4), (number % 256, 0, 0)), metadata={"number": number})


@flowq.node("farm.Add")
def add(a: int, b: int = 0, jitter: float = 0) -> int:
    time.sleep(random.random() * jitter)
    return a + b


@flowq.node("farm.PairImage", autosave=True)
def pair_image(left: int, right: int) -> flowq.Image:
    return flowq.Image.from_pil(PIL.Image.new("RGB", (4, 4), (left, right, 0)), metadata={"pair": [left, right]})


@flowq.node("farm.Swatch")
def swatch(number: int) -> flowq.Image:
    return _swatch(number)


@flowq.node("farm.Nested", autosave=True)
def nested(number: int) -> dict[str, Any]:
    return {"cover": _swatch(number), "pages": [_swatch(number + 1), {"inset": _swatch(number + 2)}]}


@flowq.node("farm.Swatches", autosave=True)
def swatches(count: int) -> Iterator[flowq.Image]:
    for number in range(count):
        yield _swatch(number)


@flowq.node("farm.Spell", outputs={"letter": flowq.chunk(), "length": flowq.single(), "never": flowq.single()})
async def spell(text: str, ctx: flowq.Context, wait_for: str = "") -> AsyncIterator[dict[str, Any]]:
    """With `wait_for`, it goes no further than its first letter until that file exists."""
    for letter in text:
        yield {"letter": letter}
        if wait_for:
            await asyncio.to_thread(_await_file, wait_for, ctx)
    yield {"length": len(text)}


@flowq.node("farm.Touch")
async def touch(value: Any, path: str) -> Any:
    await asyncio.sleep(0)
    Path(path).touch()
    return value


@flowq.node("farm.Hold")
def hold(value: Any, until: str, ctx: flowq.Context) -> Any:
    _await_file(until, ctx)
    return value


@flowq.node("farm.Refuse", retries=0)
def refuse(value: int, bad: int) -> int:
    if value == bad:
        raise ValueError(f"{value} will not do")
    return value


@flowq.node("farm.Talk")
def talk(value: Any, ctx: flowq.Context) -> Any:
    ctx.log("working")
    ctx.progress(1, 1)
    ctx.preview(PIL.Image.new("RGB", (8, 8)))
    return value


@flowq.node("farm.Announce")
def announce(words: list[str], ctx: flowq.Context) -> int:
    for word in words:
        ctx.channels.publish("words", word)
    ctx.channels.close("words")
    return os.getpid()


@flowq.node("farm.Listen")
def listen(ctx: flowq.Context) -> list[str]:
    return list(ctx.channels.subscribe("words", type=str, timeout=60))


@flowq.node("farm.Count")
def count(up_to: int) -> Iterator[int]:
    yield from range(up_to)
