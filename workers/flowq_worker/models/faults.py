"""Tells a card's faults from an item's, without importing torch."""

import re
import sys
from collections.abc import Iterator
from typing import Any

from flowq.protocol.errors import PermanentError

_STICKY = re.compile(
    r"(CUDA|HIP) error: (an illegal|device-side assert|unspecified launch failure|misaligned address"
    r"|uncorrectable|the launch timed out|hardware stack error|invalid program counter)"
)
"""After one of these, every call to the card fails for as long as the process lives."""


class DoesNotFit(PermanentError):
    """No plan puts the model on this slot. That is a failed load, wherever it is found out."""


class NoRoomForWeights(MemoryError):
    """Further weights, such as a LoRA's, ran out of memory within a call. No smaller batch would help."""


def used_cuda() -> Any:
    """torch.cuda, if a node has begun to use it."""
    cuda = getattr(sys.modules.get("torch"), "cuda", None)
    return cuda if cuda is not None and cuda.is_initialized() else None


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error, and then each that led to it."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def is_out_of_memory(error: BaseException) -> bool:
    """torch's error is recognised by name. cuBLAS and the CPU's allocator have words of their own."""
    named = any(kind.__name__ in ("MemoryError", "OutOfMemoryError") for kind in type(error).__mro__)
    words = ("out of memory", "_status_alloc_failed", "can't allocate memory")
    return named or (isinstance(error, RuntimeError) and any(each in str(error).lower() for each in words))


def is_sticky(message: str) -> bool:
    return _STICKY.search(message) is not None


def has_lost_context(error: BaseException) -> bool:
    """Libraries such as cuDNN report a lost context in their own words, so the card itself is asked too."""
    if any(isinstance(cause, RuntimeError) and is_sticky(str(cause)) for cause in causes(error)):
        return True
    try:
        if cuda := used_cuda():
            cuda.synchronize()
    except RuntimeError as answer:
        return not is_out_of_memory(answer)
    return False
