"""Which calls a call needed. Keys, the plan and the log answer at once; a replay answers only what they cannot."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from flowq.graph.plan import DONE, Link, Port, Step
from flowq.kernel.item_sources import Read
from flowq.protocol.descriptors import INDEX
from flowq.protocol.values import Trail
from flowq.provenance import replay
from flowq.provenance.call_log import CallLog, CallRef, Need
from flowq.store import provenance, rows
from flowq.store.provenance import OutcomeRow


class Ancestry:
    """Gives the edges of one job's call graph. Close it, since it keeps the replays that it has started."""

    def __init__(self, log: CallLog) -> None:
        self.log, self._steps = log, log.plan.steps
        self._replays: dict[str, replay.Replay] = {}
        self._pairing = lru_cache(64)(lambda node, trail: log.ask(provenance.pairing, node, trail))
        self._droppable: set[Port] = set()
        self._optional_links: set[Link] = set()
        """The links that a call may have gone without."""
        for step in self._steps.values():
            self._droppable.update(port for port in step.ports.values() if self._may_drop(step, port))
            edges = Counter(link.handle for link in step.links)
            self._optional_links.update(
                link
                for link in step.links
                if link.source in self._droppable and (link.optional or edges[link.handle] > 1)
            )

    def _may_drop(self, step: Step, port: Port) -> bool:
        """When in doubt it may, which costs only time."""
        descriptor = step.descriptor
        skips = (step.node.flowq.on_error or self.log.job.options.on_error) == "skip"
        if skips or any(link.source in self._droppable for link in step.links):
            return True
        if port.handle == DONE or descriptor.join:
            return False
        built_in = descriptor.runs_on != "worker" and descriptor.input_mode == "buffered"
        return not (built_in and descriptor.outputs.keys() <= {"output", INDEX})

    def _fact(self, kind: int, ref: CallRef) -> Any:
        if ref.node not in self._replays:
            self._replays[ref.node] = replay.Replay(self.log, self._steps[ref.node])
        return self._replays[ref.node].fact(kind, ref)

    def maker(self, port: Port, trail: Trail) -> CallRef:
        """The call that gave the port's value under this trail."""
        step = self._steps[port.node]
        descriptor = step.descriptor
        if port.handle == DONE or (port.handle in descriptor.singles and not descriptor.join):
            return CallRef(step.id, trail)
        if descriptor.join:
            return CallRef(step.id, trail, descriptor.join)
        series = descriptor.outputs[port.handle].group or port.handle
        if descriptor.input_mode == "stream" or step.feedback:
            return CallRef(step.id, trail, series)
        return self._invocation_of(CallRef(step.id, trail, series))

    def _invocation_of(self, item: CallRef) -> CallRef:
        """Under a chunk driver, numbering runs on from one chunk's call to the next."""
        if self._steps[item.node].shape.repeats_per_key and (trail := self._fact(replay.INVOCATION, item)):
            return CallRef(item.node, tuple(trail))
        return CallRef(item.node, item.trail[:-1])

    def known(self, node: str, under: Trail) -> Iterator[CallRef]:
        """A node's calls at or below a trail that are in the log, are open, or have given a result."""
        yield from (ref for ref, _ in self.log.logged(node, under=under))
        yield from self.result_makers(node, under)

    def result_makers(self, node: str, under: Trail = ()) -> Iterator[CallRef]:
        """The calls of a node in the coordinator that gave a result. The log has no other trace of its successes."""
        step = self._steps[node]
        for port in step.ports.values() if step.descriptor.runs_on != "worker" else ():
            for trail in self.log.result_trails(port, under) if port.result is not None else ():
                yield self.maker(port, trail)

    def needs(self, ref: CallRef) -> Iterator[tuple[CallRef, Need]]:
        """Each value that the call took, with the call that gave it."""
        step = self._steps[ref.node]
        if ref.part and step.descriptor.input_mode == "buffered" and not step.feedback:
            # One item of a source, which has a call of its own only because it failed.
            ref = self._invocation_of(ref)
        for link, trail in self._values(step, ref):
            other = self.maker(link.source, trail)
            output = "" if link.source.handle == DONE else link.source.handle
            yield other, Need(other.id, link.handle, output, list(trail))

    def _values(self, step: Step, ref: CallRef) -> Iterator[tuple[Link, Trail]]:
        if step.feedback and (earlier := self._pass_before(ref)):
            yield from ((link, earlier) for link in step.feedback)
            return
        invocation = CallRef(step.id, ref.trail[: len(step.shape.levels)])
        for number, link in enumerate(step.links):
            trail = invocation.trail[: len(link.shape.levels)]
            if link.role != "stream" and self._arrived(link, number, trail, invocation):
                yield link, trail
        streams = {link.handle: link for link in step.links if link.role == "stream"}
        if streams:
            yield from ((streams[handle], tuple(trail)) for handle, trail in self._items(step, ref, streams))

    def _pass_before(self, ref: CallRef) -> Trail | None:
        """Each pass of a Loop is a call, and so is its end. All but the first pass take what came back from another."""
        if ref.part:
            return (*ref.trail[:-1], ref.trail[-1] - 1) if ref.trail[-1] else None
        return tuple(self._pairing(ref.node, ref.trail).get("last", ())) or None

    def _is_logged(self, port: Port) -> bool:
        """Whether an outcome alone says if the port had a value."""
        descriptor = self._steps[port.node].descriptor
        whole = port.handle in descriptor.singles and not descriptor.generator
        return descriptor.runs_on == "worker" and (whole or port.handle == DONE)

    def _arrived(self, link: Link, number: int, trail: Trail, invocation: CallRef) -> bool:
        if link not in self._optional_links:
            return True
        if self._is_logged(link.source):
            return _gave(self.log.outcome(link.source.node, trail), link.source)
        return number not in (self._fact(replay.ABSENT_LINKS, invocation) or ())

    def _items(self, step: Step, ref: CallRef, streams: dict[str, Link]) -> Iterator[Read]:
        descriptor = step.descriptor
        output = descriptor.outputs.get(ref.part)
        if descriptor.join and not ref.part:
            return
        if descriptor.join == "zip":
            # A value with no partner fails, and its failure has the sides that were there.
            failure = self.log.failure(ref) if self.log.job.failures else None
            sides = failure.event["inputs"] if failure and failure.event else streams
            yield from ((handle, ref.trail) for handle in sides)
        elif descriptor.join:
            yield from self._crossed(ref)
        elif output and output.kind == "forward":
            yield output.source, ref.trail
        elif not ref.part and all(self._is_logged(link.source) for link in streams.values()):
            for handle, link in streams.items():
                outcomes = self.log.outcomes(link.source.node, ref.trail[: len(link.shape.levels)])
                yield from ((handle, outcome.trail) for outcome in outcomes if _gave(outcome, link.source))
        elif ref.part in (recorded := self._pairing(ref.node, ref.trail)):
            yield from recorded[ref.part]
        else:
            yield from self._fact(replay.READS, ref) or ()

    def _crossed(self, pair: CallRef) -> Iterator[Read]:
        """Each left item starts a block of pairs, in which the last side varies fastest."""
        parent, number = pair.trail[:-1], pair.trail[-1]
        held = self._pairing(pair.node, parent)
        if not held or not (block := math.prod(map(len, held.values()))):
            return
        number, within = number - number % block, number % block
        yield from self._pairing(pair.node, (*parent, number)).items()
        for handle, trails in held.items():
            block //= len(trails)
            position, within = divmod(within, block)
            yield handle, trails[position]

    def close(self) -> None:
        while self._replays:
            self._replays.popitem()[1].close()


def _gave(outcome: OutcomeRow | None, port: Port) -> bool:
    if outcome is None or outcome.state != rows.DONE:
        return False
    return port.handle == DONE or (outcome.event is not None and port.handle in outcome.event["outputs"])
