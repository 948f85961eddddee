"""Counts for progress bars. A node's total is estimated from the parents seen so far, and exact once it ends."""

import math

from flowq.graph.plan import Root, Scope
from flowq.kernel.actor import Actor
from flowq.protocol.jobs import NodeProgress


def progress(actors: dict[str, Actor]) -> list[NodeProgress]:
    fan_out: dict[Root, float] = {}

    def product(levels: Scope) -> float:
        return math.prod(fan_out.get(root, math.nan) for root in levels)

    counts = []
    for actor in actors.values():
        step, join = actor.step, actor.step.descriptor.join
        if join:
            sides = [product(link.shape.scope[actor.depth :]) for link in step.links if link.role == "stream"]
            fan_out[Root(step.id, join)] = math.prod(sides) if join == "cross" else max(sides)
        for series, (parents, children) in actor.sizes.items():
            fan_out[Root(step.id, series)] = children / parents
        settled = actor.done + actor.failed + actor.dropped + actor.aborted
        estimate = settled if actor.ended else product(step.shape.levels)
        counts.append(
            NodeProgress(
                node_id=step.id,
                node_type=step.node.type,
                on_workers=step.descriptor.runs_on == "worker",
                done=actor.done,
                failed=actor.failed,
                dropped=actor.dropped,
                aborted=actor.aborted,
                total=max(round(estimate), settled + actor.running) if estimate < 2**53 else None,
            )
        )
    return counts
