"""All that a prompt with choices can become, as a tree that is counted and indexed without being written out."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b
from itertools import accumulate
from typing import TypeAlias

Tree: TypeAlias = "str | Joined | Choice | Assignment | Variable"


@dataclass(eq=False)
class Joined:
    """One text of each part, in order."""

    parts: Sequence[Tree]

    @cached_property
    def count(self) -> int:
        return math.prod(map(count, self.parts))

    @cached_property
    def longest(self) -> int:
        return sum(map(longest, self.parts))


@dataclass(eq=False)
class Choice:
    """From `least` to `most` different options, in any order."""

    name: str
    """As it was written. Its draws follow from this, so that other choices in the prompt do not change them."""
    options: Sequence[Tree]
    weights: Sequence[float]
    least: int = 1
    most: int = 1
    separator: str = ","
    is_random: bool = False
    """It is drawn even where all others are enumerated."""

    @cached_property
    def count(self) -> int:
        return 1 if self.is_random else sum(map(self._arrangements, range(self.least, self.most + 1)))

    @cached_property
    def longest(self) -> int:
        return self.most * (max(map(longest, self.options)) + len(self.separator))

    @cached_property
    def _sets(self) -> list[list[int]]:
        """`_sets[k][i]` is the number of ways to fill k of the last i options."""
        counts, table = [count(option) for option in reversed(self.options)], [[1] * (len(self.options) + 1)]
        for _ in range(self.most):
            table.append([0, *accumulate(own * rest for own, rest in zip(counts, table[-1], strict=False))])
        return table

    @cached_property
    def _cumulative(self) -> list[float]:
        return list(accumulate(self.weights))

    def _arrangements(self, size: int) -> int:
        return math.factorial(size) * self._sets[size][-1]

    def nth(self, index: int) -> list[tuple[Tree, int]]:
        """The options of one arrangement, each with its own index."""
        size = self.least
        while index >= (arrangements := self._arrangements(size)):
            index, size = index - arrangements, size + 1
        index, order = divmod(index, math.factorial(size))
        chosen: list[tuple[Tree, int]] = []
        left = len(self.options)
        for sets, fewer in ((self._sets[k], self._sets[k - 1]) for k in range(size, 0, -1)):
            from_end = sets[left] - 1 - index
            left = bisect_right(sets, from_end) - 1
            own, index = divmod(sets[left + 1] - 1 - from_end, fewer[left])
            chosen.append((self.options[-1 - left], own))
        arranged = []
        while chosen:
            at, order = divmod(order, math.factorial(len(chosen) - 1))
            arranged.append(chosen.pop(at))
        return arranged

    def drawn(self, chance: "Chance") -> list[Tree]:
        size = self.least
        if self.most > size:
            size += int(chance.next(self.name) * (self.most - size + 1))
        options, weights, cumulative = self.options, self.weights, self._cumulative
        chosen: list[Tree] = []
        while len(chosen) < size and cumulative and cumulative[-1] > 0:
            at = min(bisect_right(cumulative, chance.next(self.name) * cumulative[-1]), len(options) - 1)
            chosen.append(options[at])
            if len(chosen) < size:
                options, weights = [*options[:at], *options[at + 1 :]], [*weights[:at], *weights[at + 1 :]]
                cumulative = list(accumulate(weights))
        return chosen


@dataclass(eq=False)
class Variable:
    """Stands for one text of `value`, the same wherever it is used."""

    value: Tree
    count = 1

    @property
    def longest(self) -> int:
        return longest(self.value)


@dataclass(eq=False)
class Assignment:
    """Chooses a text for the variable, which the body then uses."""

    variable: Variable
    body: Tree

    @cached_property
    def count(self) -> int:
        return count(self.variable.value) * count(self.body)

    @property
    def longest(self) -> int:
        return longest(self.body)


def count(tree: Tree) -> int:
    return 1 if isinstance(tree, str) else tree.count


def longest(tree: Tree) -> int:
    """No text of the tree has more characters."""
    return len(tree) if isinstance(tree, str) else tree.longest


@dataclass(slots=True)
class Chance:
    """Numbers from 0 to 1 that follow from the key alone. Stored jobs depend on this formula."""

    key: bytes
    _uses: Counter[str] = field(default_factory=Counter)

    def next(self, name: str) -> float:
        self._uses[name] += 1
        message = f"{self._uses[name]}:{name}".encode(errors="surrogatepass")
        return int.from_bytes(blake2b(message, key=self.key, digest_size=6).digest()) / 2**48


def text_of(tree: Tree, index: int | None, chance: Chance, values: dict[Variable, str] | None = None) -> str:
    """The tree's text of that index, with the first choice varying slowest. Without an index, one at random."""
    if isinstance(tree, str):
        return tree
    values = {} if values is None else values
    if isinstance(tree, Variable):
        return values[tree]
    if isinstance(tree, Assignment):
        own, rest = (None, None) if index is None else divmod(index, count(tree.body))
        value = text_of(tree.variable.value, own, chance, values)
        return text_of(tree.body, rest, chance, values | {tree.variable: value})
    chosen: Sequence[tuple[Tree, int | None]]
    if isinstance(tree, Joined):
        chosen = [(part, None) for part in tree.parts] if index is None else _split(index, tree.parts)
    elif index is None or tree.is_random:
        chosen = [(option, None) for option in tree.drawn(chance)]
    else:
        chosen = tree.nth(index)
    texts = (text_of(part, own, chance, values) for part, own in chosen)
    return "".join(texts) if isinstance(tree, Joined) else tree.separator.join(filter(None, texts))


def _split(index: int, parts: Sequence[Tree]) -> list[tuple[Tree, int]]:
    indexed = []
    for part in reversed(parts):
        index, own = divmod(index, count(part))
        indexed.append((part, own))
    return indexed[::-1]
