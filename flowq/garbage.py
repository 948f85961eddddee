"""How often Python looks for cycles of garbage."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


def collect_seldom() -> None:
    """At Python's own pace, the collector takes a seventh of the time of flowq's imports, and finds next to nothing."""
    gc.set_threshold(100_000, 3, 3)


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """For the imports of a process that goes on to run nodes, whose cycles may hold a card's memory."""
    usual = gc.get_threshold()
    collect_seldom()
    try:
        yield
    finally:
        gc.set_threshold(*usual)
