"""What the log leaves out: which items a node in the coordinator dropped, gathered or regrouped.

Such nodes are deterministic, so evaluating the graph again over the committed outcomes shows it, as resuming does.
Only one node's ancestors are evaluated, only as far as the question needs, and no work is sent anywhere.
"""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from flowq.farm.reevaluation import Reevaluation, missing_node, with_ancestors
from flowq.graph.plan import Step
from flowq.kernel.item_sources import ItemSources, Read
from flowq.kernel.matching import ABSENT
from flowq.kernel.observer import Observer
from flowq.kernel.outbox import Ready
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Frame, Trail, pack, unpack
from flowq.provenance.call_log import CallLog, CallRef
from flowq.store import reuse
from flowq.store.rows import RETIRED, Outcome, encode_trail

ABSENT_LINKS, READS, INVOCATION = range(3)
"""The facts: the links that a call went without, the items that it read, and the chunk's call that made an item."""


class Replay:
    """Evaluates one node's ancestors again, on demand, and keeps the facts that this shows about that node."""

    def __init__(self, log: CallLog, step: Step) -> None:
        self._log = log
        plan = with_ancestors(log.plan, [step.id])
        if missing := missing_node(plan):
            raise FlowqError(
                f'To tell which items the node "{step.id}" used, "{missing}" must be evaluated again, and '
                "this process does not have it. Give its pack with --nodes."
            )
        # On disk, so that a million items need no more memory than ten.
        self._facts = sqlite3.connect("", check_same_thread=False)
        self._facts.execute("CREATE TABLE facts (ref PRIMARY KEY, fact) WITHOUT ROWID")
        farm, facts = log.farm, _FactCollector(step, self._note)
        self._evaluation = Reevaluation(farm.ask, log.serial, log.job, plan, farm.blobs, self._current, facts)

    def _note(self, kind: int, ref: CallRef, fact: object) -> None:
        self._facts.execute("REPLACE INTO facts VALUES (?, ?)", (pack([kind, ref]), pack(fact)))

    def fact(self, kind: int, ref: CallRef) -> Any:
        """None if the evaluation never gets there."""
        sql, key = "SELECT fact FROM facts WHERE ref = ?", (pack([kind, ref]),)
        more = True
        while not (row := self._facts.execute(sql, key).fetchone()) and more:
            more = self._evaluation.advance()
        return unpack(row[0]) if row else None

    def _current(self, step: Step, calls: list[Ready]) -> list[Outcome | None]:
        places = [encode_trail(call.trail) for call in calls]
        outcomes = self._log.ask(reuse.outcomes, step.id, places)
        return [found if found and found.run != RETIRED else None for found in map(outcomes.get, places)]

    def close(self) -> None:
        self._evaluation.close()
        self._facts.close()


class _FactCollector(Observer):
    """Notes, for one node, which links and items went into each of its invocations."""

    def __init__(self, step: Step, note: Callable[[int, CallRef, object], None]) -> None:
        self._step, self._note = step, note
        self._all: dict[Trail, list[Read]] = defaultdict(list)
        self._sources: dict[tuple[Trail, str], ItemSources] = defaultdict(ItemSources)
        self._numbered: Counter[tuple[Trail, str]] = Counter()

    def fired(self, step: Step, trail: Trail, values: list[Any]) -> None:
        if step is self._step:
            self._note(ABSENT_LINKS, CallRef(step.id, trail), [n for n, value in enumerate(values) if value is ABSENT])

    def read(self, step: Step, parent: Trail, handle: str, trail: Trail, value: Any) -> None:
        if step is self._step:
            if step.descriptor.singles or not step.descriptor.series:
                self._all[parent].append((handle, trail))
            for series in step.descriptor.series:
                self._sources[parent, series].on_read(handle, trail, value)

    def emitted(self, step: Step, series: str, trail: Trail, frame: Frame, reads: Sequence[Read] | None) -> None:
        if step is self._step:
            if reads is None:
                reads = self._sources[trail[:-1], series].take(frame)
            else:
                self._sources.pop((trail[:-1], series), None)
            self._note(READS, CallRef(step.id, trail, series), reads)

    def returned(self, step: Step, parent: Trail) -> None:
        if step is self._step:
            self._note(READS, CallRef(step.id, parent), self._all.pop(parent, []))
            for series in step.descriptor.series:
                self._sources.pop((parent, series), None)

    def released(self, step: Step, trail: Trail, counts: Mapping[str, int]) -> None:
        if step is self._step and step.shape.repeats_per_key:
            key = trail[:-1]
            for series, count in counts.items():
                for token in range(self._numbered[key, series], count):
                    self._note(INVOCATION, CallRef(step.id, (*key, token), series), trail)
                self._numbered[key, series] = count
