"""Chance that repeats: the same in every process and on every version of Python."""

import hashlib
import random
from collections.abc import Sequence
from functools import cached_property
from typing import TypeVar

T = TypeVar("T")


class Dice:
    """Built on `Random.random` alone, the one method whose sequence Python promises to keep."""

    def __init__(self, *parts: str | int) -> None:
        # `ascii` keeps the parts apart and can spell a lone surrogate.
        self._seed = int.from_bytes(hashlib.sha256(ascii(parts).encode()).digest())

    @property
    def lot(self) -> int:
        """One fixed number, for when a single draw is not worth starting a generator."""
        return self._seed

    @cached_property
    def _random(self) -> random.Random:
        return random.Random(self._seed)

    def fork(self, name: str | int) -> "Dice":
        """Dice for one feature, so that drawing more of it leaves the rest of the picture in place."""
        return Dice(self._seed, name)

    def between(self, low: float, high: float) -> float:
        return low + (high - low) * self._random.random()

    def chance(self, probability: float) -> bool:
        return self._random.random() < probability

    def pick(self, options: Sequence[T]) -> T:
        return options[int(self._random.random() * len(options))]

    def shuffled(self, options: Sequence[T]) -> list[T]:
        return sorted(options, key=lambda _: self._random.random())
