"""Nodes that take their seeds in each of the ways that there are, and nodes that fail until they are mended."""

import time
from collections.abc import Iterator
from pathlib import Path

import PIL.Image

import flowq


def _swatch(seed: int) -> flowq.Image:
    return flowq.Image.from_pil(PIL.Image.new("RGBA", (4, 4), tuple(seed.to_bytes(4))), metadata={"seed": seed})


@flowq.node("redo.FromContext", autosave=True, cache=True)
def from_context(number: int, ctx: flowq.Context) -> flowq.Image:
    return _swatch(ctx.seed)


@flowq.node("redo.InBatches", batch=flowq.batch(4, over=["number"]))
def in_batches(number: list[int], ctx: flowq.Context) -> list[flowq.Image]:
    """Its source does not show that it reads a seed."""
    return [_swatch(each.seed) for each in ctx.members]


@flowq.node("redo.FromInput", autosave=True)
def from_input(number: int, seed: int = 7) -> flowq.Image:
    return _swatch(seed + number)


@flowq.node("redo.Choose")
def choose(number: int, ctx: flowq.Context) -> int:
    return ctx.seed


@flowq.node("redo.Render", autosave=True)
def render(number: int, ctx: flowq.Context) -> flowq.Image:
    """It has a context, and takes no seed from it."""
    ctx.progress(1, 1)
    return flowq.Image.from_pil(PIL.Image.new("RGBA", (4, 4), tuple(number.to_bytes(4))))


@flowq.node("redo.Blend", autosave=True)
def blend(one: flowq.Image, other: flowq.Image) -> flowq.Image:
    return flowq.Image.from_pil(PIL.Image.blend(one.to_pil().convert("RGB"), other.to_pil().convert("RGB"), 0.5))


@flowq.stream_node("redo.Flip", inputs=["image"], outputs={"output": flowq.forward("image")})
async def flip(inputs: flowq.Inputs, outputs: flowq.Outputs) -> None:
    """It makes images in the coordinator, and has its job evaluated in a process."""
    async for item in inputs.envelopes("image"):
        await outputs.forward("output", item, flowq.Image.from_pil(item.value.to_pil().rotate(180)))


@flowq.node("redo.Gated", autosave=True, retries=0)
def gated(number: int, gate: str, ctx: flowq.Context) -> flowq.Image:
    """It fails while its gate file says "fail", and waits while that lists its number."""
    while str(number) in (said := Path(gate).read_text()).split() and not ctx.cancelled:
        time.sleep(0.01)
    if said == "fail":
        raise RuntimeError("the card fell out")
    return _swatch(ctx.seed)


@flowq.node("redo.Brittle", retries=0)
def brittle(image: flowq.Image, number: int, prompt: str, folder: str) -> int:
    """Each call leaves a line in the folder's `calls`. It has two faults, each mended by a file of its name."""
    with Path(folder, "calls").open("a") as calls:
        calls.write(f"{number}\n")
    if number % 3 == 0 and not Path(folder, "memory").exists():
        raise MemoryError(f"tried to allocate {number + 0.5} GiB for {prompt!r}")
    if number % 3 == 1 and not Path(folder, "files").exists():
        raise FileNotFoundError(f"/data/masks/{number:04}/mask.png is missing")
    return number


@flowq.node("redo.Breaks", autosave=True, retries=0)
def breaks(folder: str) -> Iterator[flowq.Image]:
    with Path(folder, "calls").open("a") as calls:
        calls.write("generator\n")
    yield _swatch(1)
    raise RuntimeError("it broke after a frame")
