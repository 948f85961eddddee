"""The calls that were made from one call, however indirectly.

Keys only say what a call needed. So this takes the calls that may descend from it, and looks back from each.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import islice

from flowq.graph.plan import Link, Plan, Scope, Step
from flowq.protocol.errors import NotFound
from flowq.provenance.ancestry import Ancestry
from flowq.provenance.call_log import Call, CallRef, Need

_MOST_REMEMBERED = 200_000


@dataclass
class Descendants:
    """One call, and those that were made from it."""

    call: Call
    calls: list[Call]
    """Each after those of them that it needed. Its `needs` are those among them, and `call`."""
    truncated: bool

    def plain(self) -> dict[str, object]:
        return vars(self) | {"call": self.call.plain(), "calls": [call.plain() for call in self.calls]}


def _common(one: Scope, other: Scope) -> int:
    return next((n for n, (a, b) in enumerate(zip(one, other, strict=False)) if a != b), min(len(one), len(other)))


def _shared_tokens(plan: Plan, origin: CallRef) -> dict[str, int]:
    """For each node that is reached from the call's, how much of its trail every descendant there has."""
    consumers: dict[str, list[tuple[Step, Link]]] = defaultdict(list)
    for step in plan.steps.values():
        for link in step.all_links:
            consumers[link.source.node].append((step, link))
    shared, waiting = {origin.node: len(origin.trail)}, [origin.node]
    while waiting:
        for step, link in consumers[source := waiting.pop()]:
            # A stream node may mix all the items of a parent, and a Loop's pass feeds the next.
            most = min(shared[source], _common(link.shape.levels, step.shape.levels))
            if (shape := plan.steps[source].shape).repeats_per_key:  # Items are numbered on from chunk to chunk.
                most = min(most, _common(shape.levels, link.shape.levels))
            if most < shared.get(step.id, most + 1):
                shared[step.id] = most
                waiting.append(step.id)
    return shared


class _Search:
    """Finds one call's descendants, and remembers which calls it has found to be related to that one or not."""

    def __init__(self, ancestry: Ancestry, origin: CallRef) -> None:
        self._ancestry, self._origin = ancestry, origin
        self._shared = _shared_tokens(ancestry.log.plan, origin)
        self._related = {origin}
        self._unrelated: set[CallRef] = set()

    def found(self) -> Iterator[tuple[CallRef, list[Need]]]:
        for node in self._ancestry.log.plan.steps:
            if node in self._shared:
                for ref in self._ancestry.known(node, self._origin.trail[: self._shared[node]]):
                    yield from self._look_back(ref)

    def _is_undecided(self, ref: CallRef) -> bool:
        if (tokens := self._shared.get(ref.node)) is None or ref.trail[:tokens] != self._origin.trail[:tokens]:
            return False
        return ref not in self._related and ref not in self._unrelated

    def _look_back(self, start: CallRef) -> Iterator[tuple[CallRef, list[Need]]]:
        """With a stack, since a workflow or a loop may be deeper than Python's."""
        if len(self._unrelated) > _MOST_REMEMBERED:
            self._unrelated.clear()
        stack = [_Visit(start, self._ancestry.needs(start), [])] if self._is_undecided(start) else []
        while stack:
            visit = stack[-1]
            if (needed := visit.looked_at or next(visit.rest, None)) is None:
                stack.pop()
                (self._related if visit.needs else self._unrelated).add(visit.ref)
                yield from [(visit.ref, visit.needs)] if visit.needs else []
            elif self._is_undecided(other := needed[0]):
                visit.looked_at = needed
                stack.append(_Visit(other, self._ancestry.needs(other), []))
            else:
                visit.looked_at = None
                visit.needs += [needed[1]] if other in self._related else []


@dataclass(slots=True)
class _Visit:
    ref: CallRef
    rest: Iterator[tuple[CallRef, Need]]
    needs: list[Need]
    """Those so far that lead to the origin."""
    looked_at: tuple[CallRef, Need] | None = None


def descendants_of(ancestry: Ancestry, call_id: str, limit: int) -> Descendants:
    """Up to `limit` of the calls that were made from that one. Raises NotFound."""
    origin, calls = ancestry.log.parse(call_id), []
    found = cache(lambda: list(islice(_Search(ancestry, origin).found(), limit + 1)))
    call = _checked_call(ancestry, origin, limit, lambda: bool(found()))
    for ref, needs in found()[:limit]:
        if each := ancestry.log.call(ref):
            each.needs = needs
            calls.append(each)
    return Descendants(call, calls, len(found()) > limit)


def call_of(ancestry: Ancestry, call_id: str, most_needs: int) -> Call:
    """That call, with up to `most_needs` of the values that it took. Raises NotFound."""
    ref = ancestry.log.parse(call_id)
    return _checked_call(ancestry, ref, most_needs, lambda: any(_Search(ancestry, ref).found()))


def _checked_call(ancestry: Ancestry, ref: CallRef, most_needs: int, has_descendants: Callable[[], bool]) -> Call:
    """A call in the coordinator is in the graph if it has failed, has given a result, or has led to another call."""
    log = ancestry.log
    call = log.call(ref)
    if call and call.runs_on != "worker" and not call.error:
        call = call if ref in ancestry.known(ref.node, ref.trail) or has_descendants() else None
    if call is None:
        raise NotFound(f'The job "{log.job.id}" has no call "{ref.id:.200}". Its chains and its call graph name them.')
    call.needs = [need for _, need in islice(ancestry.needs(ref), most_needs)]
    return call
