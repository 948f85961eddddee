"""A node pack for the tests of options and warnings."""

import copy
import os
import sys
import threading
import time
from pathlib import Path

import flowq


def _note_imports_on_threads(event, arguments):
    if event == "import" and threading.current_thread() is not threading.main_thread():
        with Path(os.environ["LATE_IMPORTS"]).open("a") as file:
            file.write(f"{arguments[0]}\n")


if "LATE_IMPORTS" in os.environ and "flowq.server.process" in sys.modules:
    sys.addaudithook(_note_imports_on_threads)


@flowq.node("orders.Gated", retries=0)
def gated(value: str, gates: str, ctx: flowq.Context) -> str:
    """It notes its call, and waits for a file named after the value. "bad" values then fail."""
    with Path(gates, "calls").open("a") as file:
        file.write(f"{value}\n")
    while not (Path(gates, value).exists() or Path(gates, "all").exists() or ctx.cancelled):
        time.sleep(0.01)
    if value.startswith("bad"):
        raise ValueError(f"{value} will not do")
    return value


def _copied(value):
    return copy.deepcopy(value)  # the line that calls the library


@flowq.node("orders.Copy", retries=0)
def copy_nested(levels: int) -> int:
    """With any levels, it fails that deep in other people's code."""
    value = threading.Lock() if levels else None
    for _ in range(levels):
        value = [value]
    _copied(value)
    return levels


@flowq.stream_node("orders.Inverse", inputs=["value"], outputs={"output": flowq.aggregate("value")})
async def inverse(inputs: flowq.Inputs, outputs: flowq.Outputs) -> None:
    total = sum([value async for value in inputs.stream("value")])
    await outputs.emit("output", 1 / total)  # the line that divides


@flowq.node("orders.Remark")
def remark(value: int, ctx: flowq.Context) -> int:
    ctx.log("Nothing to see.")
    ctx.log("The palette is short.", "warning")
    return value
