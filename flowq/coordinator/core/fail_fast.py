"""Gives a node and model up, but only on evidence from all over the job.

A run of failures says little, since neighbouring items are alike: they may be the seeds of one bad row. So the other
items are *deferred* while a few *probes*, spread evenly over them, are run. One success lets all go on. If every probe
fails, the items among which they were chosen fail without running. Items that come later get probes of their own.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from flowq.coordinator.core.invocations import Invocation, NodeState
from flowq.coordinator.core.states import DEFERRED, HELD, MUST_RUN, READY, SENT
from flowq.protocol.tasks import FailureSignal

_EARLY_SHARE = 1 / 5
"""Of `--fail-fast`: the failures that raise a doubt, and the probes in each round but the first."""

_GATHER_SECONDS = 10.0
_LONGEST_GATHER = 300.0
"""Items that trickle in are probed together, after a time that doubles with each round."""

_FAILED_LOADS = 3
_LOAD_PATIENCE = 5.0
_PROVEN_LOAD_PATIENCE = 600.0
"""A model that has worked in this job is more likely to be on a disk or a hub that will come back."""
_LONGEST_LOAD_PAUSE = 60.0

_GIVEN_UP_PER_TURN = 512
_GOLDEN = 0.618

Blame: TypeAlias = Literal["free", "retry", "final"]
"""What a failure costs its invocation: nothing, a retry, or all that it has."""


@dataclass(eq=False, slots=True)
class Doubt:
    """Whether one node can work with one model."""

    node: NodeState
    model: str
    since: float
    running: list[Invocation]
    """Those that were on slots when it arose. They may yet succeed, so the verdict waits for them."""
    load_error: str | None
    """Why no slot can load the model, if that is the doubt."""
    rounds: int = 0
    next_round_at: float = -math.inf
    probes: dict[Invocation, None] = field(default_factory=dict)
    sampled: list[Invocation] = field(default_factory=list)
    """Those for which the probes stand."""
    given_up: list[Invocation] = field(default_factory=list)
    has_verdict: bool = False

    def has_patience(self, now: float) -> bool:
        patience = _PROVEN_LOAD_PATIENCE if self.model in self.node.proven else _LOAD_PATIENCE
        return self.load_error is not None and now - self.since < patience


@dataclass(slots=True)
class Orders:
    """What the run must do with deferred invocations."""

    run: list[Invocation] = field(default_factory=list)
    fail: list[tuple[Invocation, str]] = field(default_factory=list)


def spread(items: list[Invocation], count: int, turn: int) -> list[Invocation]:
    """The last, then others that are ever closer together. Each `turn` gives different ones."""
    if len(items) <= count:
        return items[::-1]
    step, offset = (len(items) - 1) / max(count - 1, 1), (0.5 + turn * _GOLDEN) % 1
    parts = sorted(range(count - 1), key=lambda part: (0.5 + part * _GOLDEN) % 1)
    return list(dict.fromkeys([items[-1], *(items[int((part + offset) * step)] for part in parts)]))


class FailFast:
    """One run's doubts. It defers invocations itself, and leaves running and failing them to its caller."""

    def __init__(self, run: int) -> None:
        self._run = run
        self.doubts: dict[tuple[NodeState, str], Doubt] = {}
        self._failed_loads: dict[tuple[NodeState, str], set[tuple[str, float]]] = {}
        """Since the last success. The invocations of a batch fail together, and count as one."""
        self._errors: dict[tuple[NodeState, str], str] = {}
        self._lifted: dict[tuple[NodeState, str], None] = {}

    def defers(self, invocation: Invocation) -> bool:
        doubt = self.doubts.get((invocation.node, invocation.model))
        return doubt is not None and invocation not in doubt.probes

    def on_success(self, node: NodeState, model: str) -> None:
        self._failed_loads.pop((node, model), None)
        if self.doubts.pop((node, model), None):
            self._lifted[node, model] = None

    def on_failure(self, node: NodeState, model: str, error: str, limit: int, now: float) -> None:
        """An item has failed for good."""
        node.failures[model] += 1
        if error:
            self._errors[node, model] = error
        if 0 < limit * _EARLY_SHARE <= node.failures[model] and model not in node.proven:
            self._doubt(node, model, now, None)

    def on_failed_load(
        self, invocation: Invocation, slot: str, failure: FailureSignal, limit: int, now: float
    ) -> Blame:
        """Every slot has now failed to load its model."""
        node, model = key = invocation.node, invocation.model
        error = failure.error
        if limit and model in node.proven and not failure.permanent:
            self._doubt(node, model, now, error)
        if (doubt := self.doubts.get(key)) and doubt.load_error:
            doubt.load_error = error
            if invocation in doubt.probes and not doubt.has_patience(now):
                return "final"
            doubt.probes.pop(invocation, None)
            return "free"
        (failed := self._failed_loads.setdefault(key, set())).add((slot, now))
        if limit and len(failed) >= _FAILED_LOADS:
            self._doubt(node, model, now, error)
        return "retry"

    def _doubt(self, node: NodeState, model: str, now: float, load_error: str | None) -> None:
        if doubt := self.doubts.get((node, model)):
            if doubt.load_error or not load_error:
                return
            # A model that cannot be loaded needs fewer probes.
            doubt.load_error, doubt.probes = load_error, dict.fromkeys(list(doubt.probes)[:_FAILED_LOADS])
        alike = [each for each in node.invocations.values() if each.model == model]
        if doubt is None:
            running = [each for each in alike if each.state is SENT]
            doubt = self.doubts[node, model] = Doubt(node, model, now, running, load_error)
        for each in alike:
            if each.state in (HELD, READY) and each not in doubt.probes:
                each.defer()

    def advance(self, limit: int, now: float, is_stalled: bool) -> Orders:
        """`is_stalled` says that the job can make no more invocations until some of these end."""
        orders = Orders()
        for key in list(self.doubts) if not limit else ():
            self.on_success(*key)
        for node, model in self._lifted:
            if (node, model) not in self.doubts:
                orders.run += node.deferred.get(model, {}).values()
        self._lifted.clear()
        for doubt in self.doubts.values():
            self._advance(doubt, orders, limit, now, is_stalled)
        return orders

    @property
    def is_active(self) -> bool:
        return bool(self.doubts or self._lifted)

    @property
    def is_watching(self) -> bool:
        """A success would change something."""
        return bool(self.doubts or self._failed_loads)

    def _advance(self, doubt: Doubt, orders: Orders, limit: int, now: float, is_stalled: bool) -> None:
        if any(each.state in MUST_RUN for each in doubt.probes):
            return
        if doubt.sampled:
            if any(each.state is SENT for each in doubt.running):
                return
            self._end_round(doubt, now)
        deferred = doubt.node.deferred.get(doubt.model, {})
        if doubt.load_error and doubt.has_verdict and not doubt.given_up and now < doubt.next_round_at:
            doubt.given_up = list(deferred.values())[::-1]
        if doubt.given_up:
            why = self._verdict(doubt, limit)
            some = [doubt.given_up.pop() for _ in range(min(len(doubt.given_up), _GIVEN_UP_PER_TURN))]
            orders.fail += [(each, why) for each in some if each.state is DEFERRED]
        elif deferred and (now >= doubt.next_round_at or (is_stalled and not doubt.load_error)):
            early = math.ceil(limit * _EARLY_SHARE)
            count = _FAILED_LOADS if doubt.load_error else early if doubt.rounds else max(limit - early, 1)
            doubt.sampled = [deferred[trail] for trail in sorted(deferred)]
            doubt.probes = dict.fromkeys(spread(doubt.sampled, count, self._run + doubt.rounds))
            orders.run += doubt.probes

    def _end_round(self, doubt: Doubt, now: float) -> None:
        sampled, doubt.sampled, growth = doubt.sampled, [], 2 ** min(doubt.rounds, 10)
        doubt.probes, doubt.running = {}, []
        doubt.rounds += 1
        if doubt.has_patience(now):
            doubt.next_round_at = now + min(growth, _LONGEST_LOAD_PAUSE)
        else:
            doubt.has_verdict, doubt.given_up = True, sampled[::-1]
            pause = _LONGEST_LOAD_PAUSE if doubt.load_error else min(_GATHER_SECONDS * growth, _LONGEST_GATHER)
            doubt.next_round_at = now + pause

    def _verdict(self, doubt: Doubt, limit: int) -> str:
        if doubt.load_error:
            cause, error = f'no slot can load the model "{doubt.model}"', doubt.load_error
        else:
            model = f' with the model "{doubt.model}"' if doubt.model else ""
            cause = f"this node has failed {limit} times{model}, on items from all over the job, and never succeeded"
            error = self._errors.get((doubt.node, doubt.model), "")
        last = f" The last error: {error:.300}" if error else ""
        return f"Not run, since {cause}. Mend the cause and resume, or give --fail-fast 0.{last}"
