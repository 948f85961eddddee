"""What the log leaves out: which items a node in the coordinator dropped, gathered or regrouped.

Such nodes are deterministic, so evaluating the graph again over the committed outcomes shows it, as resuming does.
Only one node's ancestors are evaluated, only as far as the question needs, and no work is sent anywhere.
"""

import sqlite3
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

from flowq.graph.plan import Plan, Step
from flowq.kernel.actor import Actor
from flowq.kernel.buffered import Invocation
from flowq.kernel.evaluation import Evaluation
from flowq.kernel.frames import FrameStream
from flowq.kernel.matching import ABSENT
from flowq.kernel.messages import VALUE, Message
from flowq.kernel.readers import Reader
from flowq.kernel.runtime import CoordinatorRuntime
from flowq.protocol.errors import FlowqError, PermanentError
from flowq.protocol.values import Frame, Trail, pack, references_in, unpack
from flowq.provenance.call_log import CallLog, Place
from flowq.sdk.registry import definitions
from flowq.store import pushes, reuse, tables
from flowq.store.tables import encode_trail

Read = tuple[str, Trail]
"""A stream input, and the trail of an item on it."""

ABSENT_LINKS, READS, INVOCATION = range(3)
"""The facts: the links that a call went without, the items that it read, and the chunk's call that made an item."""


class Replay:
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
        self._facts.execute("CREATE TABLE facts (place PRIMARY KEY, fact) WITHOUT ROWID")
        job = record.job
        quiet = CoordinatorRuntime(record.farm.blobs, _NoChannels(), lambda _event: None)
        self._evaluation = Evaluation(plan, job.id, job.options, definitions, quiet)
        _Witness(self._evaluation.actors[step.id], self._note)

    def _note(self, kind: int, place: Place, fact: object) -> None:
        self._facts.execute("REPLACE INTO facts VALUES (?, ?)", (pack([kind, place]), pack(fact)))

    def fact(self, kind: int, place: Place) -> Any:
        """None if the evaluation never gets there."""
        sql, key = "SELECT fact FROM facts WHERE place = ?", (pack([kind, place]),)
        more = True
        while not (row := self._facts.execute(sql, key).fetchone()) and more:
            more = self._advance()
        return unpack(row[0]) if row else None

    def _advance(self) -> bool:
        more = self._evaluation.advance()
        outbox = self._evaluation.take()
        by_node: dict[str, list[Invocation]] = defaultdict(list)
        for invocation in outbox.ready:
            by_node[invocation.step.id].append(invocation)
        for node, invocations in by_node.items():
            self._answer(node, invocations)
        for invocation, positions in outbox.wanted:
            invocation.supply(positions, self._frames(invocation, positions))
        if more or outbox.ready or outbox.wanted:
            return True
        if polling := self._evaluation.polling:
            time.sleep(0.002)
        return polling

    def _answer(self, node: str, invocations: list[Invocation]) -> None:
        """What has no outcome yet counts as failed: nothing that is committed can have needed it."""
        descriptor = invocations[0].step.descriptor
        if descriptor.runs_on == "client":
            length, ended = self._record.ask(pushes.extent, node)
            for invocation in invocations:
                invocation.finished(length, failed=not ended)
            return
        places = [encode_trail(invocation.trail) for invocation in invocations]
        outcomes = self._record.ask(reuse.outcomes, node, places)
        for invocation, place in zip(invocations, places, strict=True):
            outcome = found if (found := outcomes.get(place)) and found.run != tables.RETIRED else None
            done = outcome is not None and outcome.state == tables.DONE
            if outcome and done and not descriptor.generator:
                invocation.returned(outcome.outputs)
            else:
                invocation.finished(outcome.frames if outcome else 0, failed=not done)

    def _frames(self, invocation: Invocation, positions: range) -> list[Frame]:
        record, step = self._record, invocation.step
        if step.descriptor.runs_on == "client":
            return record.farm.ask(pushes.frames, record.serial, step.id, positions)
        item = (record.serial, step.id, encode_trail(invocation.trail))
        return list(map(unpack, record.farm.ask(reuse.frames, item, positions)))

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


class _Witness:
    """Stands between one actor and the kernel, which so pays nothing for this while it runs a job."""

    def __init__(self, actor: Actor, note: Callable[[int, Place, object], None]) -> None:
        self._step, self._note = actor.step, note
        self._all: dict[Trail, list[Read]] = defaultdict(list)
        self._unused: dict[tuple[Trail, str], dict[Read, list[str]]] = defaultdict(dict)
        """By parent and series, what has been read and is in no item yet, with the images that it holds."""
        self._last: dict[tuple[Trail, str], list[Read]] = {}
        self._numbered: Counter[tuple[Trail, str]] = Counter()
        _before(actor, "fire", self._fired)
        descriptor = actor.step.descriptor
        if descriptor.input_mode == "stream" and not descriptor.join:
            readers = getattr(actor, "readers")  # noqa: B009
            vars(actor)["readers"] = lambda parent, values: {
                handle: _Tapped(reader, parent, handle, self._read)
                for handle, reader in readers(parent, values).items()
            }
            _before(actor, "send_item", self._emitted)
            _before(actor, "send_singles", self._returned)
        elif descriptor.series and actor.step.shape.repeats_per_key:
            _before(actor, "conclude", self._concluded)

    def _fired(self, trail: Trail, values: list[Any]) -> None:
        self._note(ABSENT_LINKS, Place(self._step.id, trail), [n for n, value in enumerate(values) if value is ABSENT])

    def _read(self, parent: Trail, read: Read, value: object) -> None:
        descriptor = self._step.descriptor
        if descriptor.singles or not descriptor.series:
            self._all[parent].append(read)
        for series in descriptor.series:
            self._unused[parent, series][read] = _images(value)

    def _emitted(self, series: str, trail: Trail, frame: Frame) -> None:
        """An item is made of what was read since the last one, less the images that it does not hold."""
        run = (trail[:-1], series)
        unused, held = self._unused[run], Counter(_images(frame))
        later = set()
        for (_, item), images in unused.items() if held else ():
            if all(held[image] > 0 for image in images):
                held.subtract(images)
            else:
                later.add(item)
        reads = [read for read in unused if read[1] not in later] or list(unused) or self._last.get(run, [])
        for read in reads:
            unused.pop(read, None)
        self._last[run] = reads
        self._note(READS, Place(self._step.id, trail, series), reads)

    def _returned(self, parent: Trail, *_: object) -> None:
        self._note(READS, Place(self._step.id, parent), self._all.pop(parent, []))
        for series in self._step.descriptor.series:
            self._unused.pop((parent, series), None)
            self._last.pop((parent, series), None)

    def _concluded(self, stream: FrameStream, *_: object, **__: object) -> None:
        key = stream.trail[:-1]
        for series, count in stream.counts.items():
            for token in range(self._numbered[key, series], count):
                self._note(INVOCATION, Place(self._step.id, (*key, token), series), stream.trail)
            self._numbered[key, series] = count


def _before(actor: Actor, method: str, observe: Callable[..., None]) -> None:
    original = getattr(actor, method)

    def observed(*arguments: Any, **named: Any) -> Any:
        observe(*arguments, **named)
        return original(*arguments, **named)

    vars(actor)[method] = observed


class _Tapped:
    """A Reader that tells of each value taken from it."""

    def __init__(self, reader: Reader, parent: Trail, handle: str, tell: Callable[[Trail, Read, Any], None]) -> None:
        def seen(message: Message | None) -> Message | None:
            if message is not None and message[0] == VALUE:
                tell(parent, (handle, message[1]), message[2])
            return message

        vars(self).update(reader=reader, take=lambda: seen(reader.take()))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.reader, name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self.reader, name, value)


class _NoChannels:
    def append(self, job: str, channel: str, message: bytes) -> None:
        pass

    def read(self, job: str, channel: str, after: int, wait: float) -> list[tuple[int, bytes]]:
        raise PermanentError("A job's channels are not kept.")
