"""A job's results and failures, in the form and order of the output folder."""

import heapq
from collections.abc import Iterator
from itertools import groupby

from flowq.farm.queries import QueryRunner
from flowq.graph.plan import Plan, Port, Shape
from flowq.protocol.events import ItemFailed, Position
from flowq.protocol.results import FailureLine, ResultLine
from flowq.protocol.values import Trail
from flowq.store import reading

PAGE = 1000

OutputPlace = tuple[str, Trail, str, str]
"""A result's name, trail, node and handle, which is how results sort."""


def outputs(
    ask: QueryRunner, serial: int, plan: Plan, after: OutputPlace | None = None
) -> Iterator[tuple[OutputPlace, ResultLine]]:
    def of_port(port: Port) -> Iterator[tuple[OutputPlace, ResultLine]]:
        name, shape = port.result or "", port.shape or Shape()
        # From just before the place, since another port of that name may have the same trail.
        trail = (*after[1][:-1], after[1][-1] - 1) if after and after[0] == name and after[1] and after[1][-1] else None
        while page := ask(reading.results, serial, port.node, port.handle, trail, PAGE):
            for trail, value in page:
                key, chunk = shape.split(trail)
                position: Position = {"key": list(key)} if chunk is None else {"key": list(key), "chunk": chunk}
                if (place := (name, trail, port.node, port.handle)) > (after or ()):
                    yield place, {"name": name, **position, "value": value}

    ports = [port for step in plan.steps.values() for port in step.ports.values() if port.result is not None]
    for name, named in groupby(sorted(ports, key=lambda port: port.result or ""), lambda port: port.result or ""):
        if after is None or name >= after[0]:
            yield from heapq.merge(*map(of_port, named), key=lambda pair: pair[0])


def failures(
    ask: QueryRunner, serial: int, run: int, after: tuple[str, Trail, str] | None = None
) -> Iterator[tuple[tuple[str, Trail, str], FailureLine]]:
    while page := ask(reading.failures, serial, run, after, PAGE):
        for after, event in page:
            yield after, _failure_line(event)


def _failure_line(event: ItemFailed) -> FailureLine:
    line: FailureLine = {
        "node": event["node_id"],
        "key": event["key"],
        "inputs": event["inputs"],
        "error": event["error"],
        "attempts": event["attempt"],
    }
    if (chunk := event.get("chunk")) is not None:
        line["chunk"] = chunk
    if worker := event.get("worker"):
        line["worker"] = worker
    if traceback := event.get("traceback"):
        line["traceback"] = traceback
    return line
