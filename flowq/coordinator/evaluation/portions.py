"""Cuts a kernel's outbox into portions that each take the core a few milliseconds."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from flowq.kernel.outbox import Outbox
from flowq.kernel.windows import FIXED_SIZE, size_of

T = TypeVar("T")

TURN_BYTES = 2 << 20
"""How much the core is given to pack and hash in one turn, unless a single item is larger."""


def split(outbox: Outbox) -> tuple[Outbox, Outbox | None]:
    """The first portion, and the rest if there is any.

    The kernel shares one large value among thousands of items at no cost, and the core must go through it for each.
    """
    sizes: dict[int, int] = {}
    room = TURN_BYTES

    def fitting(items: list[T], values: Callable[[T], Iterable[object]]) -> int:
        nonlocal room
        for count, item in enumerate(items):
            if room <= 0:
                return count
            for value in values(item):
                if type(value) is str:
                    room -= len(value)
                elif type(value) not in FIXED_SIZE:
                    room -= sizes.get(id(value)) or sizes.setdefault(id(value), size_of(value))
        return len(items)

    results = fitting(outbox.results, lambda result: (result.value,))
    failures = fitting(outbox.failures, lambda failure: failure.inputs.values())
    notices = fitting(outbox.notices, lambda notice: (notice.get("value"),))
    ready = fitting(outbox.ready, lambda each: each.inputs.values())
    rest = Outbox(
        outbox.ready[ready:], [], outbox.results[results:], outbox.failures[failures:], [], outbox.notices[notices:]
    )
    if not (rest.ready or rest.results or rest.failures or rest.notices):
        return outbox, None
    del outbox.results[results:], outbox.failures[failures:], outbox.notices[notices:], outbox.ready[ready:]
    rest.ended, outbox.ended = outbox.ended, []
    return outbox, rest
