"""Nodes that use the blob store from within their call."""

import os

import PIL.Image

import flowq
from flowq.sdk.registry import definitions


def _double(ctx: flowq.Context, **inputs: object) -> None:
    """As a `fault.Double` does, so the job's log has a line for this call."""
    definitions["fault.Double"].function(number=0, ctx=ctx, **inputs)


@flowq.node("silent.Paint")
def paint() -> PIL.Image.Image:
    return PIL.Image.frombytes("L", (8, 8), os.urandom(64))


@flowq.node("silent.Hold")
def hold(image: flowq.Image, ctx: flowq.Context) -> flowq.Image:
    _double(ctx, odd=0, how="hold")
    return image


@flowq.node("silent.Use")
def use(image: flowq.Image, how: str, ctx: flowq.Context) -> int:
    _double(ctx)
    match how:
        case "decode":
            return image.to_pil().width
        case "read":
            return len(image.to_bytes())
    return 0
