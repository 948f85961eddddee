"""A node with a model, for the tests of draining and unloading."""

import time
import weakref
from pathlib import Path

import flowq


class Model:
    """It leaves a file for as long as anything holds it."""

    def __init__(self, mark: Path) -> None:
        mark.touch()
        weakref.finalize(self, mark.unlink)


@flowq.node("operating.Use", model="model", tags={"operated"}, retries=0)
def use(value: int, model: str, ctx: flowq.Context, folder: str, until: str = "") -> int:
    """With `until`, it waits for that file."""
    ctx.model(model, lambda: Model(Path(folder, f"{model}.loaded")))
    while until and not Path(folder, until).exists() and not ctx.cancelled:
        time.sleep(0.01)
    if value < 0:
        raise ValueError("It is negative.")
    return value
