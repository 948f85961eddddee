"""The chain of calls that made one image."""

from collections import deque
from collections.abc import Mapping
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
    asset: Mapping[str, Any]
    """An `AssetRecord`. This class is also the API's schema, which leaves its fields open."""
    calls: list[Call]
    """The call that gave the image comes first, and each call before all that it needed."""
    truncated: bool
    """There are more calls than the limit. The nearest are here."""

    def plain(self) -> dict[str, Any]:
        return vars(self) | {"calls": [call.plain() for call in self.calls]}


def chain_of(ancestry: Ancestry, number: int, limit: int = USUAL_LIMIT) -> Chain:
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
    order = sorted(calls, key=lambda ref: (-log.plan.steps[ref.node].stage, ref))
    return Chain(asset, [calls[ref] for ref in order], truncated)


def _find(log: CallLog, number: int) -> tuple[Trail, AssetRecord]:
    job = log.job
    if (found := log.ask(provenance.asset, number) if number <= job.assets else None) is None:
        remedy = f"Give a number from 1 to {job.assets}." if job.assets else "It has none."
        raise NotFound(f'The job "{job.id}" has no image {number}. {remedy}')
    trail, retired, asset = found
    if retired:
        raise Conflict(f"A later run replaced image {number}, and what made it is not kept. Choose a current one.")
    return trail, asset
