"""How much memory a slot's devices and its host have, and how much a module takes."""

import functools
import itertools
import math
import resource
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from flowq.gpus.cards import ram_gb

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def cards_of(device: str) -> list[str]:
    """A slot sees only its own cards, which are several under `--gpus-per-slot`."""
    return (
        [f"cuda:{number}" for number in range(torch.cuda.device_count())] or [device] if device == "cuda" else [device]
    )


def _backend(card: str) -> Any:
    return getattr(torch, torch.device(card).type, None)


def free_bytes(card: str) -> float:
    """With what torch has reserved and does not use. Infinite where nobody can tell, as on the CPU."""
    backend = _backend(card)
    if hasattr(backend, "mem_get_info"):
        return float(backend.mem_get_info(card)[0] + backend.memory_reserved(card) - backend.memory_allocated(card))
    if hasattr(backend, "recommended_max_memory"):
        return float(backend.recommended_max_memory() - backend.current_allocated_memory())
    return math.inf


def peak_bytes(device: str) -> int:
    """Since the slot last reset the counter. On the CPU it is the process's, since it began."""
    backend = _backend(device)
    if hasattr(backend, "max_memory_allocated"):
        return sum(map(backend.max_memory_allocated, cards_of(device)))
    if hasattr(backend, "driver_allocated_memory"):
        return int(backend.driver_allocated_memory())
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def synchronize(device: str) -> None:
    if torch.device(device).type == "cuda":
        for card in cards_of(device):
            torch.cuda.synchronize(card)


def release_cache(device: str) -> None:
    if hasattr(backend := _backend(device), "empty_cache"):
        backend.empty_cache()


@functools.cache
def host_bytes() -> float:
    """A rented container may use much less than its machine has."""
    limits = [ram_gb() * 2**30]
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limits)


def _stored(tensor: Any) -> Iterator[Any]:
    """A quantized tensor reports the size of what it stands for. torch's subclass protocol names its real data."""
    if hasattr(tensor, "__tensor_flatten__"):
        for name in tensor.__tensor_flatten__()[0]:
            yield from _stored(getattr(tensor, name))
    else:
        yield tensor


def size_of(modules: Iterable[Any], card: str | None = None) -> int:
    """Of their weights, or of those that are on one card."""
    tensors = (tensor for module in modules for tensor in itertools.chain(module.parameters(), module.buffers()))
    if card is not None:
        place = torch.device(card)
        tensors = (t for t in tensors if t.device.type == place.type and (t.device.index or 0) == (place.index or 0))
    return sum(part.nbytes for tensor in tensors for part in _stored(tensor))
