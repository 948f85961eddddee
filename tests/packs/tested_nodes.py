"""A node of each kind, which tells all that it sees, for comparing flowq.NodeTester with a farm."""

import asyncio
import dataclasses
import enum
import time
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

import PIL.Image

import flowq


class Shade(enum.Enum):
    DARK = 40
    LIGHT = 200


@dataclasses.dataclass
class Box:
    corner: tuple[int, int]
    shade: Shade


def seen(ctx):
    return [ctx.seed, ctx.job_seed, ctx.node, ctx.key, ctx.chunk, ctx.attempt, ctx.device, ctx.cancelled]


@flowq.node("tested.Plain", autosave=True)
def plain(number: float, box: Box, sizes: list[int], ctx: flowq.Context):
    ctx.log(f"Began {number}.")
    ctx.log("Nearly out of ink.", "warning")
    ctx.preview(f"half of {number}")
    ctx.progress(1, 1)
    picture = PIL.Image.new("L", (128, 128), box.shade.value + int(number))
    return {"types": repr((number, box, sizes)), "box": box, "nested": (picture,), "seen": seen(ctx)}


@flowq.node("tested.Model")
async def model(number: int, ctx: flowq.Context) -> list:
    await asyncio.sleep(0)
    (calls := ctx.model("tested calls", list)).append(number)
    return [len(calls), *seen(ctx)]


@flowq.node("tested.Frames", outputs={"part": flowq.iteration("p"), "total": flowq.single()})
def frames(number: int, ctx: flowq.Context) -> Iterator[dict]:
    yield from ({"part": range(part)} for part in range(number))
    yield {"total": seen(ctx)}


@flowq.node("tested.Pictures", autosave=True)
async def pictures(number: int, ctx: flowq.Context) -> AsyncIterator[flowq.Image]:
    for part in range(number):
        picture = PIL.Image.new("RGB", (64, 64), (ctx.seed % 256, part, 0))
        yield flowq.Image.from_pil(picture, "jpeg", metadata={"part": part})


@flowq.node("tested.Batch", batch=flowq.batch(2, over="number"))
def batch(number: list[float], ctx: flowq.Context) -> list[tuple]:
    return [(repr(each), *seen(member)) for each, member in zip(number, ctx.members, strict=True)]


@flowq.node("tested.Refusing")
def refusing(number: int, text: str = "") -> object:
    if number == 1:
        raise flowq.PermanentError("Not one.")
    return {2: {"a set"}, 3: {(1, 2): "a pair as a key"}}[number]


@flowq.stream_node(
    "tested.Stream",
    inputs="number",
    outputs={"odd": flowq.forward("number"), "seen": flowq.aggregate("number"), "twice": flowq.iteration()},
)
async def stream(inputs, outputs, ctx: flowq.Context, bad: float = 0):
    async for item in inputs.envelopes("number"):
        await asyncio.sleep(0.001)
        await outputs.emit("twice", (item.key, 2 * item.value))
        if item.value == bad:
            await outputs.fail("odd", item, f"It is {bad!r}.")
        elif item.value % 2:
            await outputs.forward("odd", item)
    await outputs.emit("seen", seen(ctx))


@flowq.node("tested.Patient")
def patient(diary: Path, ctx: flowq.Context) -> str:
    diary.write_text("began")
    while not ctx.cancelled:
        time.sleep(0.005)
    diary.write_text("cancelled")
    return "unfinished work"
