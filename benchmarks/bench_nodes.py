"""The nodes that the benchmarks run on workers."""

import time

import flowq


@flowq.node("bench.Left")
def left(value: int) -> int:
    return value + 1


@flowq.node("bench.Right")
def right(value: int) -> int:
    return value * 2


@flowq.node("bench.Join")
def join(a: int, b: int) -> int:
    return a + b


@flowq.node("bench.Work")
def work(value: int, seconds: float) -> tuple[float, float]:
    """When it began and ended."""
    began = time.time()
    time.sleep(seconds)
    return began, time.time()
