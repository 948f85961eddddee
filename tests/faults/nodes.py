"""Nodes for the fault tests. Each notes what it begins in its job's log, and some wait for their job's gate."""

import ctypes
import json
import multiprocessing
import os
import random
import signal
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import PIL.Image

import flowq

_DEVICE_OPENED_BY = os.getpid()
"""Like CUDA, it is of no use in a process that was forked after this."""


def _file(ctx: flowq.Context, ending: str) -> Path:
    return Path(os.environ["FAULTS_FOLDER"], f"{ctx.job}.{ending}")


def _note(ctx: flowq.Context, what: str = "") -> None:
    with _file(ctx, "executions").open("ab", buffering=0) as file:
        file.write(json.dumps([what or ctx.node, ctx.key, os.getpid(), ctx.attempt]).encode() + b"\n")


def _hold(ctx: flowq.Context, obliging: bool = True) -> None:
    while not _file(ctx, "gate").exists() and not (obliging and ctx.cancelled):
        time.sleep(0.01)
    if ctx.cancelled:
        _note(ctx, "cancelled")


def _sleep_in_native_code(seconds: int) -> None:
    """It keeps the interpreter's lock, and no alarm interrupts it."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
    ctypes.PyDLL(None).sleep(seconds)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])


def _misbehave(how: str, ctx: flowq.Context) -> None:
    match how.split():
        case ["hold"]:
            _hold(ctx)
        case ["stubborn"]:
            _hold(ctx, obliging=False)
        case ["subprocess"]:
            if not _file(ctx, "gate").exists():
                subprocess.run(["sleep", "600"], check=True)
        case ["sleep", seconds]:
            time.sleep(float(seconds))
            _note(ctx, "finished")
        case ["native", seconds]:
            _sleep_in_native_code(int(seconds))
        case ["die"]:
            os.kill(os.getpid(), signal.SIGKILL)
        case ["memory"]:
            raise MemoryError
        case ["exit"]:
            raise SystemExit(1)
        case ["fail", "then", "hold"]:
            if ctx.attempt == 2:
                _hold(ctx)
            raise ValueError("no good")


@flowq.node("fault.Double", model="model")
def double(
    number: int, ctx: flowq.Context, odd: int = -1, how: str = "hold", seconds: float = 0, model: str = ""
) -> int:
    """The item numbered `odd` behaves as `how` says. A model is named after the seconds that it takes to load."""
    if model:
        ctx.model(model, lambda: _note(ctx, "load") or time.sleep(float(model)) or model)
    _note(ctx)
    if number == odd:
        _misbehave(how, ctx)
    elif seconds:
        time.sleep(seconds)
    return number * 2


def _frames(ctx: flowq.Context, salted: bool) -> Iterator[int]:
    _note(ctx)
    salt = os.getpid() * 100 if salted else 0
    for position in range(6):
        if position == 3:
            _note(ctx, "halfway")
            _hold(ctx)
        yield salt + position


@flowq.node("fault.Frames")
def frames(ctx: flowq.Context, salted: bool = False) -> Iterator[int]:
    yield from _frames(ctx, salted)


@flowq.node("fault.AtomicFrames", atomic=True)
def atomic_frames(ctx: flowq.Context, salted: bool = False) -> Iterator[int]:
    yield from _frames(ctx, salted)


@flowq.node("fault.Noise", autosave=True, retries=0)
def noise(number: int, ctx: flowq.Context, odd: int = -1) -> flowq.Image:
    _note(ctx)
    if number == odd:
        _hold(ctx)
    return flowq.Image.from_pil(PIL.Image.frombytes("L", (256, 256), random.Random(number).randbytes(256 * 256)))


@flowq.stream_node("fault.FirstPixels", inputs=["image"], outputs={"output": flowq.aggregate("image")})
async def first_pixels(inputs: flowq.Inputs, outputs: flowq.Outputs) -> None:
    await outputs.emit("output", [image.to_pil().getpixel((0, 0)) async for image in inputs.stream("image")])


@flowq.node("fault.Cached", cache=True, autosave=True)
def cached(number: int) -> flowq.Image:
    return flowq.Image.from_pil(PIL.Image.new("RGB", (1, 1), number))


@flowq.node("fault.OnDevice", retries=0)
def on_device(number: int) -> int:
    if os.getpid() != _DEVICE_OPENED_BY:
        raise RuntimeError("Cannot re-initialize the device in a forked subprocess")
    return os.getpid()


@flowq.node("fault.WithHelpers", retries=0)
def with_helpers(method: str) -> list[int]:
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        return list(pool.map(abs, [-1, -2, -3]))
