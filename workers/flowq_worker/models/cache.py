"""A slot's loaded models. It evicts before it loads, least recently used first."""

import gc
import logging
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

from flowq.protocol.errors import describe
from flowq_worker.models.faults import used_cuda

log = logging.getLogger(__name__)


_SMALL_SHARE = 0.05
"""Models that together take no more than this part of the budget stay beside any other, even one that exceeds it."""


def _allocated() -> int:
    return int(cuda.memory_allocated()) if (cuda := used_cuda()) else 0


def free_memory() -> None:
    gc.collect()
    if cuda := used_cuda():
        cuda.empty_cache()


def peak_memory_share() -> float:
    """Of the card's memory, the most that torch has used since this was last asked. 0 without a card."""
    if (cuda := used_cuda()) is None:
        return 0.0
    with suppress(AttributeError, RuntimeError):
        share = cuda.max_memory_allocated() / cuda.mem_get_info()[1]
        cuda.reset_peak_memory_stats()
        return float(share)
    return 0.0


@dataclass(slots=True)
class _Loaded:
    model: Any
    label: str
    """The name by which placement knows it."""
    size: float
    unload: Callable[[Any], None] | None


class ModelCache:
    """Keeps models loaded from task to task, within the slot's memory budget and its limit on their number."""

    def __init__(self, budget_bytes: float, max_models: int | None) -> None:
        """A model that cannot be measured counts as the budget divided by `max_models`, or else as all of it."""
        self._budget, self._max_models = budget_bytes, max_models or sys.maxsize
        self._unmeasured = budget_bytes // (max_models or 1)
        self._loaded: dict[str, _Loaded] = {}
        self._sizes: dict[str, float] = {}
        self.in_use: set[str] = set()
        """Those that the running call has asked for. They are never evicted under it."""

    @property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(loaded.label for loaded in self._loaded.values() if loaded.label))

    def __contains__(self, name: str) -> bool:
        return name in self._loaded

    def peek(self, name: str) -> Any:
        """The model, if it is loaded. That does not count as using it."""
        return loaded.model if (loaded := self._loaded.get(name)) else None

    def relabel(self, name: str, label: str) -> bool:
        """Returns whether it is loaded, and was known by another label."""
        if (loaded := self._loaded.get(name)) is None or label in ("", loaded.label):
            return False
        loaded.label = label
        return True

    def expect(self, name: str, size: float) -> None:
        """Otherwise a model that was never loaded is expected to be as large as the largest that was."""
        self._sizes.setdefault(name, size)

    def get(self, name: str, label: str, load: Callable[[], Any], unload: Callable[[Any], None] | None = None) -> Any:
        self.in_use.add(name)
        if (loaded := self._loaded.pop(name, None)) is None:
            self.make_room(self._sizes.get(name, max(self._sizes.values(), default=0)))
            before = _allocated()
            model = load()
            declared = getattr(model, "size_bytes", None)
            measured = max(_allocated() - before, 0) or self._unmeasured
            size = float(declared) if isinstance(declared, Real) and not declared < 0 else measured
            self._sizes[name] = size
            loaded = _Loaded(model, label, size, unload)
            self.make_room(size)
        loaded.label = label or loaded.label
        self._loaded[name] = loaded
        return loaded.model

    def make_room(self, size: float) -> None:
        allowance = _SMALL_SHARE * self._budget
        for name in [name for name in self._loaded if name not in self.in_use]:
            sizes, own = [size, *(loaded.size for loaded in self._loaded.values())], self._loaded[name].size
            if sum(each for each in sizes if each <= allowance) <= allowance:
                helps = min(size, own) > allowance
            else:  # What takes no memory neither needs room nor gives any.
                helps = min(size, own) > 0 and (size > allowance or own <= allowance or max(sizes) <= self._budget)
            if len(self._loaded) >= self._max_models or (helps and sum(sizes) > self._budget):
                self.evict(name)

    def save_memory(self) -> bool:
        """Asks the engines of the running call, which ran out, for a plan that needs less. Returns whether one has."""
        engines = [self.peek(name) for name in self.in_use if name.startswith("engine:")]
        return any(engine.save_memory() for engine in engines if hasattr(engine, "save_memory"))

    def evict_idle(self) -> bool:
        """Returns whether there was any."""
        idle = [name for name in self._loaded if name not in self.in_use]
        for name in idle:
            self.evict(name)
        return bool(idle)

    def evict(self, name: str) -> None:
        loaded = self._loaded.pop(name)
        log.info("Unloading %s.", loaded.label or name)
        if loaded.unload:
            try:
                loaded.unload(loaded.model)
            except Exception as error:  # It is gone all the same, and the next model is not to blame.
                log.warning("%s did not unload cleanly: %s", loaded.label or name, describe(error))
        del loaded
        free_memory()
