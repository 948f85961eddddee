"""What one rendering may spend. The count depends on no clock, so a template passes or fails alike everywhere.

A character costs 1 and any other step costs STEP, which bounds time and memory together.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from flowq.protocol.errors import PermanentError

T = TypeVar("T")

TOTAL = 5_000_000
STEP = 20
MAX_BITS = 4096

_left: ContextVar[list[float]] = ContextVar("template_budget")


@contextmanager
def allowance() -> Iterator[None]:
    token = _left.set([TOTAL])
    try:
        yield
    finally:
        _left.reset(token)


def spend(amount: float) -> None:
    left = _left.get()
    left[0] -= abs(amount)
    if not left[0] >= 0:
        raise PermanentError(
            f"The template needs more than its {TOTAL // STEP:,} steps or {TOTAL:,} characters. "
            "Give it less to do, or write a node of your own."
        )


def require_bits(bits: int) -> None:
    if bits > MAX_BITS:
        raise PermanentError(f"The template makes a number of more than {MAX_BITS:,} bits. Use a smaller one.")


def weighed(value: T) -> T:
    """Pay for all of a value, a repeated part each time, so that reading or printing it is already paid for."""
    pending: list[object] = [value]
    while pending:
        part = pending.pop()
        if isinstance(part, str | bytes):
            spend(len(part) + 1)
        elif isinstance(part, int):
            require_bits(part.bit_length())
            spend(part.bit_length() // 3 + 1)
        elif isinstance(part, list | tuple):
            spend(len(part) * STEP + 1)
            pending += part
        elif isinstance(part, dict):
            spend(len(part) * STEP + 1)
            pending += (*part, *part.values())
    return value
