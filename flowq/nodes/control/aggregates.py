"""Stream nodes that fold a parent's items, in order, into one value or into batches."""

from typing import Any

from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Values
from flowq.sdk.decorators import builtin
from flowq.sdk.kinds import aggregate, iteration
from flowq.sdk.streams import Inputs, Outputs

_ITEM = "input_item"


@builtin("nodetool.control.Collect", streams=[_ITEM], outputs={"output": aggregate(_ITEM, type=list[Any])}, plain=True)
async def collect(inputs: Inputs, outputs: Outputs) -> None:
    """Gather a parent's items into a list.

    A parent with no items gives `[]`. A failed item fails the list, unless the job skips failures.
    """
    await outputs.emit("output", [item async for item in inputs.stream(_ITEM)])


@builtin(
    "flowq.control.CollectChunks",
    streams=[_ITEM],
    outputs={"output": aggregate(_ITEM, collapse="chunks", type=list[Any])},
    plain=True,
)
async def collect_chunks(inputs: Inputs, outputs: Outputs) -> None:
    """Gather each item's chunks into a list, under that item's key."""
    await collect(inputs, outputs)


@builtin("nodetool.control.Last", streams=[_ITEM], outputs={"output": aggregate(_ITEM)}, plain=True)
async def last(inputs: Inputs, outputs: Outputs) -> None:
    """Give a parent's last item. A parent with no items is dropped."""
    found, latest = False, None
    async for item in inputs.stream(_ITEM):
        found, latest = True, item
    if found:
        await outputs.emit("output", latest)


@builtin("nodetool.control.Count", streams=[_ITEM], outputs={"output": aggregate(_ITEM, type=int)}, plain=True)
async def count(inputs: Inputs, outputs: Outputs) -> None:
    """Count a parent's items. A parent with no items gives 0."""
    total = 0
    async for _ in inputs.stream(_ITEM):
        total += 1
    await outputs.emit("output", total)


def _check_size(known: Values) -> None:
    if isinstance(size := known.get("size"), int | float) and size < 1:
        raise FlowqError(f'"size" is {size}, but a batch holds at least one item. Set it to 1 or more.')


@builtin(
    "nodetool.control.Chunk",
    streams=[_ITEM],
    outputs={"output": iteration("batch", type=list[Any]), "index": iteration("batch")},
    plain=True,
    check=_check_size,
)
async def chunk(inputs: Inputs, outputs: Outputs, size: int = 10) -> None:
    """Regroup a parent's items into lists of `size`. The last may be shorter."""
    _check_size({"size": size})  # A wired size was not known at submission.
    batch: list[Any] = []
    async for item in inputs.stream(_ITEM):
        batch.append(item)
        if len(batch) == size:
            await outputs.emit_group("batch", {"output": batch})
            batch = []
    if batch:
        await outputs.emit_group("batch", {"output": batch})
