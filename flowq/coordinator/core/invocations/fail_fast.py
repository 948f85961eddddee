"""A circuit breaker for each node and model. It gives one up only on evidence from all over the job.

A run of failures says little, since neighbouring items are alike: they may be the seeds of one bad row. So it only
opens the circuit: the other items are *deferred* while a few *probes*, spread evenly over them, are run. One success
closes it. If every probe fails, the items among which they were chosen fail without running. Items that come later get
probes of their own.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from flowq.coordinator.core.invocations.invocation import Invocation, NodeState
from flowq.coordinator.core.invocations.states import DEFERRED, HELD, MUST_RUN, READY, SENT
from flowq.protocol.signals import FailureSignal

_EARLY_SHARE = 1 / 5
"""Of `--fail-fast`: the failures that open a circuit, and the probes in each round but the first."""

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
class OpenCircuit:
    """A node and model that have failed so often that only probes are run."""

    node: NodeState
    model: str
    since: float
    running: list[Invocation]
    """Those that were on slots when it opened. They may yet succeed, so the verdict waits for them."""
    load_error: str | None
    """Why no slot can load the model, if that is what opened it."""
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
class Decisions:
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
    """One run's open circuits. It defers invocations itself, and leaves running and failing them to its caller."""

    def __init__(self, run: int) -> None:
        self._run = run
        self.open_circuits: dict[tuple[NodeState, str], OpenCircuit] = {}
        self._failed_loads: dict[tuple[NodeState, str], set[tuple[str, float]]] = {}
        """Since the last success. The invocations of a batch fail together, and count as one."""
        self._errors: dict[tuple[NodeState, str], str] = {}
        self._lifted: dict[tuple[NodeState, str], None] = {}

    def defers(self, invocation: Invocation) -> bool:
        circuit = self.open_circuits.get((invocation.node, invocation.model))
        return circuit is not None and invocation not in circuit.probes

    def on_success(self, node: NodeState, model: str) -> None:
        self._failed_loads.pop((node, model), None)
        if self.open_circuits.pop((node, model), None):
            self._lifted[node, model] = None

    def on_failure(self, node: NodeState, model: str, error: str, limit: int, now: float) -> None:
        """An item has failed for good."""
        node.failures[model] += 1
        if error:
            self._errors[node, model] = error
        if 0 < limit * _EARLY_SHARE <= node.failures[model] and model not in node.proven:
            self._open(node, model, now, None)

    def on_failed_load(
        self, invocation: Invocation, slot: str, failure: FailureSignal, limit: int, now: float
    ) -> Blame:
        """Every slot has now failed to load its model."""
        node, model = key = invocation.node, invocation.model
        error = failure.error
        if limit and model in node.proven and not failure.permanent:
            self._open(node, model, now, error)
        if (circuit := self.open_circuits.get(key)) and circuit.load_error:
            circuit.load_error = error
            if invocation in circuit.probes and not circuit.has_patience(now):
                return "final"
            circuit.probes.pop(invocation, None)
            return "free"
        (failed := self._failed_loads.setdefault(key, set())).add((slot, now))
        if limit and len(failed) >= _FAILED_LOADS:
            self._open(node, model, now, error)
        return "retry"

    def _open(self, node: NodeState, model: str, now: float, load_error: str | None) -> None:
        if circuit := self.open_circuits.get((node, model)):
            if circuit.load_error or not load_error:
                return
            # A model that cannot be loaded needs fewer probes.
            circuit.load_error, circuit.probes = load_error, dict.fromkeys(list(circuit.probes)[:_FAILED_LOADS])
        alike = [each for each in node.invocations.values() if each.model == model]
        if circuit is None:
            running = [each for each in alike if each.state is SENT]
            circuit = self.open_circuits[node, model] = OpenCircuit(node, model, now, running, load_error)
        for each in alike:
            if each.state in (HELD, READY) and each not in circuit.probes:
                each.defer()

    def advance(self, limit: int, now: float, is_stalled: bool) -> Decisions:
        """`is_stalled` says that the job can make no more invocations until some of these end."""
        decisions = Decisions()
        for key in list(self.open_circuits) if not limit else ():
            self.on_success(*key)
        for node, model in self._lifted:
            if (node, model) not in self.open_circuits:
                decisions.run += node.deferred.get(model, {}).values()
        self._lifted.clear()
        for circuit in self.open_circuits.values():
            self._advance(circuit, decisions, limit, now, is_stalled)
        return decisions

    @property
    def is_active(self) -> bool:
        return bool(self.open_circuits or self._lifted)

    @property
    def is_watching(self) -> bool:
        """A success would change something."""
        return bool(self.open_circuits or self._failed_loads)

    def _advance(self, circuit: OpenCircuit, decisions: Decisions, limit: int, now: float, is_stalled: bool) -> None:
        if any(each.state in MUST_RUN for each in circuit.probes):
            return
        if circuit.sampled:
            if any(each.state is SENT for each in circuit.running):
                return
            self._end_round(circuit, now)
        deferred = circuit.node.deferred.get(circuit.model, {})
        if circuit.load_error and circuit.has_verdict and not circuit.given_up and now < circuit.next_round_at:
            circuit.given_up = list(deferred.values())[::-1]
        if circuit.given_up:
            why = self._verdict(circuit, limit)
            some = [circuit.given_up.pop() for _ in range(min(len(circuit.given_up), _GIVEN_UP_PER_TURN))]
            decisions.fail += [(each, why) for each in some if each.state is DEFERRED]
        elif deferred and (now >= circuit.next_round_at or (is_stalled and not circuit.load_error)):
            early = math.ceil(limit * _EARLY_SHARE)
            count = _FAILED_LOADS if circuit.load_error else early if circuit.rounds else max(limit - early, 1)
            circuit.sampled = [deferred[trail] for trail in sorted(deferred)]
            circuit.probes = dict.fromkeys(spread(circuit.sampled, count, self._run + circuit.rounds))
            decisions.run += circuit.probes

    def _end_round(self, circuit: OpenCircuit, now: float) -> None:
        sampled, circuit.sampled, growth = circuit.sampled, [], 2 ** min(circuit.rounds, 10)
        circuit.probes, circuit.running = {}, []
        circuit.rounds += 1
        if circuit.has_patience(now):
            circuit.next_round_at = now + min(growth, _LONGEST_LOAD_PAUSE)
        else:
            circuit.has_verdict, circuit.given_up = True, sampled[::-1]
            pause = _LONGEST_LOAD_PAUSE if circuit.load_error else min(_GATHER_SECONDS * growth, _LONGEST_GATHER)
            circuit.next_round_at = now + pause

    def _verdict(self, circuit: OpenCircuit, limit: int) -> str:
        if circuit.load_error:
            cause, error = f'no slot can load the model "{circuit.model}"', circuit.load_error
        else:
            model = f' with the model "{circuit.model}"' if circuit.model else ""
            cause = f"this node has failed {limit} times{model}, on items from all over the job, and never succeeded"
            error = self._errors.get((circuit.node, circuit.model), "")
        last = f" The last error: {error:.300}" if error else ""
        return f"Not run, since {cause}. Mend the cause and resume, or give --fail-fast 0.{last}"
