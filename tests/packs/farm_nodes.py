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
def hold(value: Any, until: str, ctx: flowq.Context, log: str = os.devnull) -> Any:
    _record(log, value)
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


def _record(log: str, value: object) -> None:
    with Path(log).open("a") as file:
        file.write(f"{value}\n")


@flowq.node("farm.Logged", model="model")
def logged(value: int, log: str, ctx: flowq.Context, faults: str = "", model: str = "") -> int:
    """A file in the folder `faults`, named after the value or the model, says how it fails."""
    _record(log, value)
    for name in (str(value), model):
        if faults and name and (fault := Path(faults, name)).exists():
            if (how := fault.read_text()) == "permanently":
                raise flowq.PermanentError(f"{name} can never work")
            if how == "always" or ctx.attempt <= int(how):
                raise RuntimeError(f"{name} is broken")
    return value


@flowq.node("farm.Cached", cache=True, autosave=True)
def cached(number: int, log: str, ctx: flowq.Context, seeded: bool = False, faults: str = "") -> flowq.Image:
    _record(log, number)
    if faults and Path(faults, str(number)).exists():
        raise flowq.PermanentError("broken")
    return _swatch(number + (ctx.seed if seeded else 0))


@flowq.node("farm.CachedCount", cache=True)
def cached_count(up_to: int, log: str) -> Iterator[int]:
    _record(log, up_to)
    yield from range(up_to)


@flowq.stream_node("farm.Total", inputs=["value"], outputs={"output": flowq.aggregate("value")})
async def total(inputs: flowq.Inputs, outputs: flowq.Outputs) -> None:
    await outputs.emit("output", sum([value async for value in inputs.stream("value")]))
