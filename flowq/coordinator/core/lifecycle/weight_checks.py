"""Holds back the cache's images until a slot has said which weights it has under their model's and LoRAs' names.

One invocation of those that wait for the same names goes to a slot, marked as a question. The slot answers without
loading or drawing anything. If it cannot tell that way, it draws the image, and its success is the answer.

If the question fails, the others all go as questions. They then fail, or are given up, as any items of that model would
be. The first answer takes the rest back, so that a passing fault does not have them all drawn again.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from flowq.coordinator.core.invocations.invocation import Invocation
from flowq.coordinator.core.invocations.states import DEFERRED, FAILED, LOOKING_UP, MUST_RUN, READY, SUCCEEDED
from flowq.coordinator.core.lifecycle.lifecycle import Lifecycle
from flowq.store.rows import CacheEntry

_PATIENCE_SECONDS = 15.0
"""Slots that are only starting are no reason for a warning."""


class Candidates(NamedTuple):
    """What the cache has under an invocation's keys. With each entry, whether its key has the context's seed."""

    invocation: Invocation
    entries: list[tuple[CacheEntry, bool]]


@dataclass(slots=True)
class _Group:
    """Those that wait for the same names."""

    question: Invocation
    members: deque[Candidates]
    since: float
    all_ask: bool = False
    has_probed: bool = False


class WeightChecks:
    """One run's cache hits that wait for a slot to report its weights, grouped by the names of those weights."""

    def __init__(self, lifecycle: Lifecycle, send: Callable[[Invocation], None]) -> None:
        self._lifecycle, self._origins, self._send = lifecycle, lifecycle.recorder.origins, send
        self._groups: dict[tuple[str, ...], _Group] = {}

    @property
    def parked(self) -> Iterator[Invocation]:
        """Those that are nowhere else."""
        members = (each.invocation for group in self._groups.values() for each in group.members)
        return (invocation for invocation in members if invocation.state is LOOKING_UP)

    def holds_back(self, candidates: Candidates) -> bool:
        invocation = candidates.invocation
        if not (invocation.weights_named and (names := self._origins.unknown(invocation))):
            return False
        if (group := self._groups.get(names)) is None:
            group = self._groups[names] = _Group(invocation, deque(), self._lifecycle.context.now)
        group.members.append(candidates)
        if group.all_ask or invocation is group.question:
            self._ask(invocation)
        return True

    def _ask(self, invocation: Invocation) -> None:
        # Alone, so that a full window never holds it back, with all the others behind it.
        invocation.asks = invocation.alone = True
        self._send(invocation)

    def take_answered(self) -> list[Candidates]:
        """Those whose weights are now known, but for questions that are with a slot or await a retry."""
        answered: list[Candidates] = []
        for names, group in list(self._groups.items()):
            # After a success that names no weights, no slot will, and the others are misses.
            if group.question.state is not SUCCEEDED and self._origins.unknown(group.question):
                self._keep_asking(group)
                continue
            for each in group.members:
                if each.invocation.state in (READY, DEFERRED):
                    each.invocation.end_question()
            answered += [each for each in group.members if each.invocation.state is LOOKING_UP]
            group.members = deque(each for each in group.members if each.invocation.state in MUST_RUN)
            if not group.members:
                del self._groups[names]
        return answered

    def _keep_asking(self, group: _Group) -> None:
        question, lifecycle = group.question, self._lifecycle
        if group.all_ask:
            while group.members and group.members[0].invocation.state in (FAILED, SUCCEEDED):
                group.members.popleft()
        elif question.state is DEFERRED and not (group.has_probed or question.failures):
            # The failures of items that the cache lacks, as it lacks all bad rows, say nothing of those that it has.
            if circuit := lifecycle.fail_fast.open_circuits.get((question.node, question.model)):
                group.has_probed, circuit.probes[question] = True, None
                lifecycle.enqueue(question)
        elif question.state is DEFERRED or question.state not in MUST_RUN:
            group.all_ask = True
            for each in group.members:
                if each.invocation.state is LOOKING_UP:
                    self._ask(each.invocation)
        elif lifecycle.context.now - group.since > _PATIENCE_SECONDS and self._has_no_slot(question):
            self._origins.on_nobody_to_ask(question)

    def _has_no_slot(self, question: Invocation) -> bool:
        return question.queue is not None and not self._lifecycle.context.scheduler.able(question.queue.requirements)
