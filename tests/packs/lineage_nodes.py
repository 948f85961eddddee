"""Nodes whose values say which invocations went into them, so that a chain can be checked against the data."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import PIL.Image

import flowq
from flowq.sdk.media import generated_file


def marks_in(value: Any) -> set[str]:
    if isinstance(value, flowq.Image):
        return set(value.metadata["marks"])
    if isinstance(value, dict):
        return marks_in(list(value.values()))
    if isinstance(value, list):
        return {mark for item in value for mark in marks_in(item)}
    return {value} if isinstance(value, str) and "@" in value else set()


def _marks(ctx: flowq.Context, *inputs: Any) -> list[str]:
    trail = ctx.key if ctx.chunk is None else (*ctx.key, ctx.chunk)
    return sorted({f"{ctx.node}@{'.'.join(map(str, trail))}", *marks_in(list(inputs))})


@flowq.node("lineage.Mark", optional=["maybe"], retries=0)
def mark(ctx: flowq.Context, value: Any = None, other: Any = None, maybe: Any = None, refuse: str = "") -> list[str]:
    """It fails on the value 1 for as long as the file `refuse` exists."""
    if refuse and value == 1 and Path(refuse).exists():
        raise ValueError("<b>one</b> will not do")
    return _marks(ctx, value, other, maybe)


@flowq.node("lineage.Draw", autosave=True, optional=["maybe"])
def draw(ctx: flowq.Context, value: Any = None, other: Any = None, maybe: Any = None) -> flowq.Image:
    return flowq.Image.from_pil(PIL.Image.new("RGB", (4, 4)), metadata={"marks": _marks(ctx, value, other, maybe)})


@flowq.node("lineage.Unsaved")
def unsaved(ctx: flowq.Context, value: Any = None) -> flowq.Image:
    return draw(ctx, value)


@flowq.node("lineage.Speak", outputs={"word": flowq.chunk()})
def speak(ctx: flowq.Context, value: Any = None) -> Iterator[dict[str, Any]]:
    for _ in range(3):
        yield {"word": _marks(ctx, value)}


@flowq.node("lineage.Copies")
def copies(ctx: flowq.Context, value: Any) -> list[list[str]]:
    """Two for the first chunk, none for the second and three for the third."""
    return [_marks(ctx, value)] * (2, 0, 3)[ctx.chunk or 0]


@flowq.node("lineage.Slow", autosave=True)
def slow(ctx: flowq.Context, prompt: str, gate: str) -> flowq.Image:
    """It shows a preview until the file `gate` and its key exists."""
    picture = PIL.Image.new("RGB", (32, 32), (90, 90, 200))
    while not Path(f"{gate}{ctx.key[0]}").exists() and not ctx.cancelled:
        ctx.progress(3, 20)
        ctx.preview(picture)
        time.sleep(0.05)
    return flowq.Image.from_pil(picture, metadata={"prompt": prompt, "seed": 2**64 - 1 - ctx.key[0]})


@flowq.node("lineage.Film", autosave=True)
def film():
    """As a ComfyUI workflow that saves a video gives it."""
    return generated_file(b"frames", "output.mp4", "mp4", {"prompt": "a heron lands", "seed": 7})


@flowq.stream_node("lineage.Twos", inputs=["item"], outputs={"two": flowq.iteration()})
async def twos(inputs: flowq.Inputs, outputs: flowq.Outputs, runs: str) -> None:
    """It adds a line to the file `runs` each time that it is evaluated."""
    with Path(runs).open("a") as file:
        file.write("run\n")
    held = []
    async for item in inputs.stream("item"):
        if len(held := [*held, item]) == 2:
            await outputs.emit("two", held)
            held = []


@flowq.node("lineage.Tell")
def tell(ctx: flowq.Context, channel: str, gate: str = "", close: bool = False) -> int:
    ctx.channels.publish(channel, {"step": 2**70})
    while gate and not Path(gate).exists() and not ctx.cancelled:
        time.sleep(0.02)
    ctx.channels.publish(channel, flowq.Image.from_pil(PIL.Image.new("RGB", (3, 2))))
    if close:
        ctx.channels.close(channel)
        ctx.channels.publish(channel, "too late")
    return 1
