"""A node pack that says where it ran, and goes wrong on chosen slots."""

import json
import os
import time
import weakref
from pathlib import Path
from typing import Any

import flowq

SMALL, LARGE = "GPU-00-fake", "GPU-11-fake"
_alive: "weakref.WeakSet[Weights]" = weakref.WeakSet()
_ballast: list[bytes] = []


class Weights:
    size_bytes = 1 << 20

    def __init__(self, name: str) -> None:
        if name == f"not on {_card()}":
            raise OSError("the disk is full")
        self.name = name
        _alive.add(self)


def _card() -> str:
    return os.environ.get("CUDA_VISIBLE_DEVICES", "none")


@flowq.node("pool.Where")
def where(value: int, ctx: flowq.Context, seconds: float = 0) -> dict[str, Any]:
    time.sleep(seconds)
    return {"card": _card(), "device": ctx.device, "pid": os.getpid()}


@flowq.node("pool.Huge", tags={"gpu"}, min_vram_gb=40)
def huge(value: int, ctx: flowq.Context) -> list[str]:
    return [_card(), ctx.device]


@flowq.node("pool.Colossal", min_vram_gb=200)
def colossal(value: int) -> int:
    return value


@flowq.node("pool.Leak")
def leak(value: Any, megabytes: int) -> int:
    _ballast.append(b"x" * (megabytes << 20))
    return os.getpid()


@flowq.node("pool.Fussy")
def fussy(value: int) -> int:
    if os.environ.get("BROKEN_CARD"):
        raise RuntimeError("uncorrectable ECC error")
    time.sleep(0.06)
    return value


@flowq.node("pool.Load", model="model")
def load(value: int, model: str, ctx: flowq.Context) -> str:
    ctx.model(model, lambda: Weights(model))
    time.sleep(0.06)
    return _card()


@flowq.node("pool.Draw", model="model", batch=flowq.batch(8, over=["value"]), retries=0)
def draw(
    value: list[int], model: str, diary: str, ctx: flowq.Context, steps: int = 1, fits: int = 8, bad: int = -1
) -> list[dict[str, Any]]:
    """On the small card, a batch larger than `fits` runs out of memory. Every call is written to the diary."""
    ctx.model(model, lambda: Weights(model))
    with Path(diary).open("a") as file:
        print(json.dumps({"card": _card(), "values": value, "held": sorted(w.name for w in _alive)}), file=file)
    if _card() == SMALL and len(value) > fits:
        raise RuntimeError("CUDA out of memory")
    if bad in value:
        raise ValueError(f"{bad} will not do")
    return [{"value": v, "steps": steps, "seed": m.seed} for v, m in zip(value, ctx.members, strict=True)]
