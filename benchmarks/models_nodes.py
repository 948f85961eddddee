"""An image generator that only sleeps, as a flowq node."""

import os
import time

import flowq

LOAD_SECONDS = 2.0
IMAGE_SECONDS = 0.2


@flowq.node("bench.Image", model="model")
def image(model: str, ctx: flowq.Context) -> tuple[int, float, bool]:
    """Its process, when it began, and whether it had to load."""
    began, loads = time.time(), []
    ctx.model(model, lambda: loads.append(time.sleep(LOAD_SECONDS)))
    time.sleep(IMAGE_SECONDS)
    return os.getpid(), began, bool(loads)
