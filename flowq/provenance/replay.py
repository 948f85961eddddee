"""What the log leaves out: which items a node in the coordinator dropped, gathered or regrouped.

Such nodes are deterministic, so evaluating the graph again over the committed outcomes shows it, as resuming does.
Only one node's ancestors are evaluated, only as far as the question needs, and no work is sent anywhere.
"""

import sqlite3
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from flowq.graph.plan import Plan, Step
from flowq.kernel.answers import Answer, Finished, Returned, Supplied
from flowq.kernel.evaluation import Evaluation
from flowq.kernel.matching import ABSENT
from flowq.kernel.observer import Observer
from flowq.kernel.outbox import FramesWanted
from flowq.kernel.runtime import CoordinatorRuntime
from flowq.protocol.errors import FlowqError, PermanentError
from flowq.protocol.values import Frame, Trail, pack, references_in, unpack
from flowq.provenance.call_log import CallLog, CallRef
from flowq.sdk.registry import definitions
from flowq.store import pushes, reuse, rows
from flowq.store.rows import encode_trail

Read = tuple[str, Trail]
"""A stream input, and the trail of an item on it."""

ABSENT_LINKS, READS, INVOCATION = range(3)
"""The facts: the links that a call went without, the items that it read, and the chunk's call that made an item."""


class Replay:
    """Evaluates one node's ancestors again, on demand, and keeps the facts that this shows about that node."""

    def __init__(self, record: CallLog, step: Step) -> None:
        self._record = record
        plan = _ancestry(record.plan, step)
        for other in plan.steps.values():
            if other.descriptor.runs_on == "coordinator" and other.node.type not in definitions:
                raise FlowqError(
                    f'To tell which items the node "{step.id}" used, "{other.node.type}" must be evaluated again, and '
                    "this process does not have it. Give its pack with --nodes."
                )
        # On disk, so that a million items need no more memory than ten.
        self._facts = sqlite3.connect("", check_same_thread=False)
        self._facts.execute("CREATE TABLE facts (ref PRIMARY KEY, fact) WITHOUT ROWID")
        job = record.job
        quiet = CoordinatorRuntime(record.farm.blobs, _NoChannels(), lambda _event: None)
        self._evaluation = Evaluation(
            plan, job.id, job.options, definitions, quiet, observer=_FactCollector(step, self._note)
        )

    def _note(self, kind: int, ref: CallRef, fact: object) -> None:
        self._facts.execute("REPLACE INTO facts VALUES (?, ?)", (pack([kind, ref]), pack(fact)))

    def fact(self, kind: int, ref: CallRef) -> Any:
        """None if the evaluation never gets there."""
        sql, key = "SELECT fact FROM facts WHERE ref = ?", (pack([kind, ref]),)
        more = True
        while not (row := self._facts.execute(sql, key).fetchone()) and more:
            more = self._advance()
        return unpack(row[0]) if row else None

    def _advance(self) -> bool:
        more = self._evaluation.advance()
        outbox = self._evaluation.take()
        by_node: dict[str, list[Trail]] = defaultdict(list)
        for ready in outbox.ready:
            by_node[ready.node].append(ready.trail)
        for node, trails in by_node.items():
            self._evaluation.answer(self._answers(node, trails))
        self._evaluation.answer(map(self._supply, outbox.wanted))
        if more or outbox.ready or outbox.wanted:
            return True
        if polling := self._evaluation.polling:
            time.sleep(0.002)
        return polling

    def _answers(self, node: str, trails: list[Trail]) -> Iterator[Answer]:
        """What has no outcome yet counts as failed: nothing that is committed can have needed it."""
        descriptor = self._record.plan.steps[node].descriptor
        if descriptor.runs_on == "client":
            length, ended = self._record.ask(pushes.extent, node)
            yield from (Finished(node, trail, length, failed=not ended) for trail in trails)
            return
        places = list(map(encode_trail, trails))
        outcomes = self._record.ask(reuse.outcomes, node, places)
        for trail, place in zip(trails, places, strict=True):
            outcome = found if (found := outcomes.get(place)) and found.run != rows.RETIRED else None
            done = outcome is not None and outcome.state == rows.DONE
            if outcome and done and not descriptor.generator:
                yield Returned(node, trail, outcome.outputs)
            else:
                yield Finished(node, trail, outcome.frames if outcome else 0, failed=not done)

    def _supply(self, wanted: FramesWanted) -> Supplied:
        record, (node, trail, start, stop) = self._record, wanted
        if record.plan.steps[node].descriptor.runs_on == "client":
            frames = record.farm.ask(pushes.frames, record.serial, node, range(start, stop))
        else:
            frames = record.farm.ask(reuse.frames, (record.serial, node, encode_trail(trail)), range(start, stop))
        return Supplied(node, trail, start, frames)

    def close(self) -> None:
        self._evaluation.close()
        self._facts.close()


def _ancestry(plan: Plan, step: Step) -> Plan:
    wanted = {step.id}
    for other in reversed(plan.steps.values()):
        if other.id in wanted:
            wanted.update(link.source.node for link in other.links)
    return Plan({node: other for node, other in plan.steps.items() if node in wanted}, [])


def _images(value: object) -> list[str]:
    return [reference["sha256"] for reference in references_in(value)]


class _FactCollector(Observer):
    """Notes, for one node, which links and items went into each of its invocations."""

    def __init__(self, step: Step, note: Callable[[int, CallRef, object], None]) -> None:
        self._step, self._note = step, note
        self._all: dict[Trail, list[Read]] = defaultdict(list)
        self._unused: dict[tuple[Trail, str], dict[Read, list[str]]] = defaultdict(dict)
        """By parent and series, what has been read and is in no item yet, with the images that it holds."""
        self._last: dict[tuple[Trail, str], list[Read]] = {}
        self._numbered: Counter[tuple[Trail, str]] = Counter()

    def fired(self, step: Step, trail: Trail, values: list[Any]) -> None:
        if step is self._step:
            self._note(ABSENT_LINKS, CallRef(step.id, trail), [n for n, value in enumerate(values) if value is ABSENT])

    def read(self, step: Step, parent: Trail, handle: str, trail: Trail, value: Any) -> None:
        if step is self._step:
            if step.descriptor.singles or not step.descriptor.series:
                self._all[parent].append((handle, trail))
            for series in step.descriptor.series:
                self._unused[parent, series][handle, trail] = _images(value)

    def emitted(self, step: Step, series: str, trail: Trail, frame: Frame) -> None:
        """An item is made of what was read since the last one, less the images that it does not hold."""
        if step is not self._step:
            return
        call = (trail[:-1], series)
        unused, held = self._unused[call], Counter(_images(frame))
        later = set()
        for (_, item), images in unused.items() if held else ():
            if all(held[image] > 0 for image in images):
                held.subtract(images)
            else:
                later.add(item)
        reads = [read for read in unused if read[1] not in later] or list(unused) or self._last.get(call, [])
        for read in reads:
            unused.pop(read, None)
        self._last[call] = reads
        self._note(READS, CallRef(step.id, trail, series), reads)

    def returned(self, step: Step, parent: Trail) -> None:
        if step is self._step:
            self._note(READS, CallRef(step.id, parent), self._all.pop(parent, []))
            for series in step.descriptor.series:
                self._unused.pop((parent, series), None)
                self._last.pop((parent, series), None)

    def released(self, step: Step, trail: Trail, counts: Mapping[str, int]) -> None:
        if step is self._step and step.shape.repeats_per_key:
            key = trail[:-1]
            for series, count in counts.items():
                for token in range(self._numbered[key, series], count):
                    self._note(INVOCATION, CallRef(step.id, (*key, token), series), trail)
                self._numbered[key, series] = count


class _NoChannels:
    def append(self, job: str, channel: str, message: bytes) -> None:
        pass

    def read(self, job: str, channel: str, after: int, wait: float) -> list[tuple[int, bytes]]:
        raise PermanentError("A job's channels are not kept.")
