"""Best: of each parent's items, those with the highest scores."""

import heapq
from typing import NamedTuple, cast

from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Values
from flowq.sdk.decorators import builtin
from flowq.sdk.kinds import forward
from flowq.sdk.streams import BuiltinOutputs, Envelope, Inputs, Outputs, trail_of


class _Candidate(NamedTuple):
    """Ordered from worst to best: of two with one score, the later is the worse."""

    score: float
    earliness: int
    envelope: Envelope


def _check_count(known: Values) -> None:
    if isinstance(count := known.get("count"), int | float) and count < 1:
        raise FlowqError(f'"count" is {count}, so nothing would be kept. Set it to 1 or more.')


def _is_number(value: object) -> bool:
    """NaN is the one number that differs from itself."""
    return type(value) in (int, float) and value == value


@builtin(
    "flowq.control.Best",
    streams=["item", "score"],
    outputs={"output": forward("item")},
    plain=True,
    check=_check_count,
    paired=True,
)
async def best(inputs: Inputs, outputs: Outputs, count: int = 1) -> None:
    """Pass on the `count` items of each parent that have the highest `score`, and drop the rest.

    `item` and `score` are two streams of the same items. Of equal scores, the lowest key wins. The node holds only the
    best so far, so a parent can have any number of items. A winning image has `score` in its manifest line, and so has
    any image that is made from it. The score is in no cache key. [Keep the best of several
    images](../how-to/best-image.md) has an example.

    - An item whose score is not a number fails, and the best of the others wins. An item that is dropped, or whose
      score is, takes no part.
    - If an item or its score has failed, or the items' generator has stopped short, the missing item might have been
      the best. That parent then has no winner until `flowq resume` recovers the item.
    - With `--on-error skip`, the best of the others wins instead. If a resume recovers a better item, that one replaces
      it.
    """
    _check_count({"count": count})  # A wired count was not known at submission.
    outputs = cast(BuiltinOutputs, outputs)
    scores = inputs.envelopes("score", gaps=True)
    score = await anext(scores, None)
    leaders: list[_Candidate] = []
    seen, is_whole = 0, True
    # With the gaps, so that the scores of a long run of dropped items do not pile up.
    async for item in inputs.envelopes("item", gaps=True):
        trail, seen = trail_of(item), seen + 1
        # A key whose chunks have failed as a whole has one gap for all of them, with a shorter trail.
        while score is not None and trail_of(score) < trail[: len(trail_of(score))]:
            score = await anext(scores, None)
        own = score if score is not None and trail_of(score) == trail[: len(trail_of(score))] else None
        states = item.status, own and own.status
        if "failed" in states and "dropped" not in states:
            is_whole = False
            await outputs.abort("output", item)
        elif own is None or "dropped" in states:
            await outputs.drop("output", item)
        elif not _is_number(own.value):
            await outputs.fail("output", item, f"Its score is {own.value!r:.60}. Give a number for each item.")
        elif len(leaders) < count:
            heapq.heappush(leaders, _Candidate(own.value, -seen, item))
        else:
            await outputs.drop("output", heapq.heappushpop(leaders, _Candidate(own.value, -seen, item)).envelope)
    for winner in sorted(leaders, key=lambda each: -each.earliness):
        if is_whole and not outputs.has_missed_items:
            await outputs.forward_scored("output", winner.envelope, winner.score)
        else:
            await outputs.abort("output", winner.envelope)
