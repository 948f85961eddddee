"""A node pack whose card goes wrong in the ways that a real one does."""

import os
from pathlib import Path

import flowq

_context_is_lost = False


def _note(diary, line):
    with Path(diary).open("a") as file:
        print(line, file=file)


@flowq.node("card.Draw", batch=flowq.batch(4, over=["value"]), retries=0)
def draw(value: list[int], bad: int, once: str = "") -> list[list[int]]:
    """The bad value loses the context, and every later call of its process then fails, as on a card."""
    global _context_is_lost
    if bad in value and not (once and Path(once).exists()):
        _context_is_lost = True
        if once:
            Path(once).touch()
    if _context_is_lost:
        raise RuntimeError("CUDA error: an illegal memory access was encountered")
    return [[each, os.getpid()] for each in value]


@flowq.node("card.Load", model="model", batch=flowq.batch(8, over=["value"]), retries=0)
def load(value: list[int], model: str, diary: str, ctx: flowq.Context) -> list[int]:
    def too_large():
        _note(diary, len(value))
        raise RuntimeError("CUDA out of memory")

    ctx.model(model, too_large)
    return value
