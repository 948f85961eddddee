"""Holds back the cache's images until a slot has said which weights it has under their model's and LoRAs' names.

One invocation of those that wait for the same names goes to a slot, marked as a question. The slot answers without
loading or drawing anything. If it cannot tell that way, it draws the image, and its success is the answer.
"""

from collections.abc import Callable
from typing import NamedTuple

from flowq.coordinator.core.invocations import Invocation
from flowq.coordinator.core.origins import Origins
from flowq.coordinator.core.states import LOOKING_UP, MUST_RUN
from flowq.store.rows import CacheEntry


class Candidates(NamedTuple):
    """What the cache has under an invocation's keys. With each entry, whether its key has the context's seed."""

    invocation: Invocation
    entries: list[tuple[CacheEntry, bool]]


class Vouching:
    def __init__(self, origins: Origins, send: Callable[[Invocation], None]) -> None:
        self._origins, self._send = origins, send
        self._waiting: dict[tuple[str, ...], list[Candidates]] = {}
        """By the names that are not known. The first of each list is the question."""

    def holds_back(self, candidates: Candidates) -> bool:
        invocation = candidates.invocation
        if not (invocation.weights_named and (names := self._origins.unknown(invocation))):
            return False
        if names not in self._waiting:
            # Alone, so that a full window never holds it back, with all the others behind it.
            invocation.asks = invocation.alone = True
            self._send(invocation)
        self._waiting.setdefault(names, []).append(candidates)
        return True

    def take_answered(self) -> list[Candidates]:
        """Those whose question has ended, in whatever way."""
        answered = []
        for names, waiting in list(self._waiting.items()):
            if waiting[0].invocation.state not in MUST_RUN:
                answered += [each for each in self._waiting.pop(names) if each.invocation.state is LOOKING_UP]
        return answered
