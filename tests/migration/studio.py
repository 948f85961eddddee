"""The pack of the farm that `make_release_farm.py` stores. Its jobs pinned these nodes, so keep them as they are.

A node adds a line to `calls.txt` when a call succeeds. A word in `held.txt` makes the calls for it wait, and a word in
`broken.txt` makes them fail. All three files are in the worker's folder.
"""

import time
from collections.abc import Iterator
from pathlib import Path

import PIL.Image
import PIL.ImageOps

import flowq


def _is_listed(word: str, file: str) -> bool:
    return Path(file).exists() and word in Path(file).read_text().split()


def _wait_while_held(word: str) -> None:
    while _is_listed(word, "held.txt"):
        Path(f"waiting-{word}").touch()
        time.sleep(0.02)


def _count(*call: object) -> None:
    with Path("calls.txt").open("a") as file:
        file.write(" ".join(map(str, call)) + "\n")


@flowq.node("studio.Approve", retries=0)
def approve(subject: str) -> str:
    _wait_while_held(subject)
    if _is_listed(subject, "broken.txt"):
        raise ValueError(f"No {subject} today.")
    _count("approve", subject)
    return subject


@flowq.node("studio.Caption", cache=True)
def caption(subject: str, style: str = "ink") -> str:
    _count("caption", subject)
    return f"{subject} in {style}"


@flowq.node("studio.Frame", cache=True, autosave=True)
def frame(ctx: flowq.Context, image: flowq.Image, subject: str) -> flowq.Image:
    _count("frame", subject)
    return PIL.ImageOps.expand(image.to_pil(), 1, (ctx.seed % 256, 0, 0))


@flowq.node("studio.Swatches", cache=True)
def swatches(subject: str) -> Iterator[flowq.Image]:
    yield PIL.Image.linear_gradient("L").resize((8, len(subject))).convert("RGB")
    _wait_while_held(f"{subject}-swatch")
    yield PIL.Image.radial_gradient("L").resize((8, len(subject))).convert("RGB")
    _count("swatches", subject)


@flowq.stream_node("studio.Longest", inputs=["text"], outputs={"output": flowq.aggregate("text")})
async def longest(inputs: flowq.Inputs, outputs: flowq.Outputs) -> None:
    await outputs.emit("output", max([text async for text in inputs.stream("text")], key=len))
