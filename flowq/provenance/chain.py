"""The chain of calls that made one image."""

import heapq
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from flowq.protocol.assets import AssetRecord
from flowq.protocol.errors import Conflict, NotFound
from flowq.protocol.values import Trail
from flowq.provenance.ancestry import Ancestry
from flowq.provenance.call_log import Call, CallLog, CallRef
from flowq.store import provenance

USUAL_LIMIT = 200


@dataclass
class Chain:
    """An image, and the calls that made it."""

    asset: Mapping[str, Any]
    """An `AssetRecord`. This class is also the API's schema, which leaves its fields open."""
    calls: list[Call]
    """The call that gave the image comes first, and each call before all that it needed."""
    truncated: bool
    """There are more calls than the limit. The nearest are here."""

    def plain(self) -> dict[str, Any]:
        return vars(self) | {"calls": [call.plain() for call in self.calls]}


def chain_of(ancestry: Ancestry, number: int, limit: int = USUAL_LIMIT) -> Chain:
    """Follows the asset with that number back, nearest calls first, until it has `limit` of them."""
    log = ancestry.log
    trail, asset = _find(log, number)
    step = log.plan.steps[asset["node"]]
    first = ancestry.maker(step.ports[asset["handle"]], trail) if asset["handle"] else CallRef(step.id, trail)
    queue, seen, truncated = deque([first]), {first}, False
    calls: dict[CallRef, Call] = {}
    while queue:
        if (call := log.call(ref := queue.popleft())) is None:
            continue
        calls[ref] = call
        for other, need in ancestry.needs(ref):
            if other not in seen:
                if len(seen) >= limit:
                    truncated = True
                    break
                seen.add(other)
                queue.append(other)
            call.needs.append(need)
    return Chain(asset, list(_latest_first(log, calls)), truncated)


def _latest_first(log: CallLog, calls: Mapping[CallRef, Call]) -> Iterator[Call]:
    """By stage, except that a call waits for all that needed it: a loop's pass needs later stages of the one before."""
    ranks = {ref.id: (-log.plan.steps[ref.node].stage, ref) for ref in calls}
    needed = Counter(need.call for call in calls.values() for need in call.needs)
    ready = sorted(rank for call, rank in ranks.items() if not needed[call])
    while ready:
        yield (call := calls[heapq.heappop(ready)[1]])
        for need in call.needs:
            needed[need.call] -= 1
            if not needed[need.call] and need.call in ranks:
                heapq.heappush(ready, ranks[need.call])


def _find(log: CallLog, number: int) -> tuple[Trail, AssetRecord]:
    job = log.job
    if (found := log.ask(provenance.asset, number) if number <= job.assets else None) is None:
        remedy = f"Give a number from 1 to {job.assets}." if job.assets else "It has none."
        raise NotFound(f'The job "{job.id}" has no image {number}. {remedy}')
    trail, retired, asset = found
    if retired:
        raise Conflict(f"A later run replaced image {number}, and what made it is not kept. Choose a current one.")
    return trail, asset
