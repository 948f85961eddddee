"""Runs one stream node in the real kernel, below a source that yields a test's lists."""

import functools
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest
from typing import Any, NamedTuple

from flowq.graph.analysis import analyze
from flowq.graph.model import Edge, Graph, Node
from flowq.kernel.evaluation import Evaluation
from flowq.kernel.outbox import Failure, Result
from flowq.protocol.errors import PermanentError
from flowq.protocol.jobs import JobOptions
from flowq.protocol.values import Frame, Trail, Values
from flowq.sdk.definition import Definition
from flowq.sdk.interfaces import Runtime
from flowq.sdk.kinds import chunk, iteration

_SOURCE = "flowq.testing.Source"
_POLL_SECONDS = 0.001


class StreamResults(NamedTuple):
    outputs: dict[str, list[Any]]
    """By handle, the plain values in key order."""
    failures: dict[Trail, str]
    """The items that the node failed one by one."""


def run_stream_node(
    definition: Definition, node_id: str, inputs: Values, runtime: Runtime, job: str, seed: int
) -> StreamResults:
    """`inputs` are plain, but for the exceptions and the `...` in a stream's list. Raises what the node raises."""
    streams = {name: inputs[name] for name in definition.streams if name in inputs}
    settings = {name: value for name, value in inputs.items() if name not in streams}
    raised: list[Exception] = []
    definitions = {_SOURCE: _source(definition, streams), definition.type: _recording_errors(definition, raised)}
    source_id = f"{node_id}:source"
    graph = Graph(
        nodes=[Node(id=source_id, type=_SOURCE), Node(id=node_id, type=definition.type, data=settings)],
        edges=[Edge(source=source_id, sourceHandle=_output(n), target=node_id, targetHandle=n) for n in streams],
    )
    plan = analyze(graph, {name: each.descriptor for name, each in definitions.items()})
    results, failures = _evaluate(Evaluation(plan, job, JobOptions(seed=seed), definitions, runtime))
    own = [failure for failure in failures if failure.node == node_id]
    if whole := next((failure for failure in own if not failure.handle), None):
        raise raised[0] if raised else PermanentError(whole.error)
    outputs: dict[str, list[Any]] = {handle: [] for handle in definition.descriptor.outputs}
    for result in sorted(results, key=lambda result: result.trail):
        outputs.setdefault(result.handle, []).append(result.value)
    return StreamResults(outputs, {failure.trail: failure.error for failure in own})


def _output(stream: str) -> str:
    """The source's output for a stream. It has another name, since flowq would fill one that is called "index"."""
    return f"to_{stream}"


def _source(reader: Definition, streams: dict[str, list[Any]]) -> Definition:
    """The streams are one iteration, so items at the same position have the same key."""

    def frames() -> Iterator[Frame]:
        for values in zip_longest(*streams.values(), fillvalue=...):
            given = {_output(name): value for name, value in zip(streams, values, strict=True) if value is not ...}
            yield given if of_chunks else given | {"position": None}  # So that an item dropped everywhere has a key.

    of_chunks = any(output.collapse == "chunks" for output in reader.descriptor.outputs.values())
    outputs = {_output(name): chunk() if of_chunks else iteration("items") for name in streams}
    outputs |= {} if of_chunks else {"position": iteration("items")}
    return Definition(_SOURCE, frames, outputs, {"runs_on": "coordinator"}, plain=True)


def _recording_errors(definition: Definition, raised: list[Exception]) -> Definition:
    """The kernel keeps only an error's text, and a test wants the exception."""

    @functools.wraps(definition.function)
    async def function(*arguments: Any, **settings: Any) -> None:
        try:
            await definition.function(*arguments, **settings)
        except Exception as error:
            raised.append(error)
            raise

    return replace(definition, function=function)


def _evaluate(evaluation: Evaluation) -> tuple[list[Result], list[Failure]]:
    try:
        while (has_more := evaluation.advance()) or evaluation.polling:
            if not has_more:
                time.sleep(_POLL_SECONDS)
        outbox = evaluation.take()
        return outbox.results, outbox.failures
    finally:
        evaluation.close()
