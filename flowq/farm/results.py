"""A job's results and failures, in the form and order of the output folder."""

import heapq
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any

from flowq.farm.interface import Record
from flowq.graph.plan import Plan, Port, Shape
from flowq.protocol.values import Trail
from flowq.store import reading

PAGE = 1000

OutputPlace = tuple[str, Trail, str, str]
"""A result's name, trail, node and handle, which is how results sort."""


def outputs(
    ask: Callable[..., Any], serial: int, plan: Plan, after: OutputPlace | None = None
) -> Iterator[tuple[OutputPlace, Record]]:
    def of_port(port: Port) -> Iterator[tuple[OutputPlace, Record]]:
        name, shape = port.result or "", port.shape or Shape()
        # From just before the place, since another port of that name may have the same trail.
        trail = (*after[1][:-1], after[1][-1] - 1) if after and after[0] == name and after[1] and after[1][-1] else None
        while page := ask(reading.results, serial, port.node, port.handle, trail, PAGE):
            for trail, value in page:
                key, chunk = shape.split(trail)
                record = {"name": name, "key": list(key), **({} if chunk is None else {"chunk": chunk}), "value": value}
                if (place := (name, trail, port.node, port.handle)) > (after or ()):
                    yield place, record

    ports = [port for step in plan.steps.values() for port in step.ports.values() if port.result is not None]
    for name, named in groupby(sorted(ports, key=lambda port: port.result or ""), lambda port: port.result or ""):
        if after is None or name >= after[0]:
            yield from heapq.merge(*map(of_port, named), key=lambda pair: pair[0])


def failures(
    ask: Callable[..., Any], serial: int, run: int, after: tuple[str, Trail, str] | None = None
) -> Iterator[tuple[tuple[str, Trail, str], Record]]:
    while page := ask(reading.failures, serial, run, after, PAGE):
        for after, event in page:
            record = {"node": event["node_id"], "key": event["key"], "inputs": event["inputs"], "error": event["error"]}
            extras = {
                name: event[name] for name in ("chunk", "worker", "traceback") if event.get(name) not in (None, "")
            }
            yield after, record | {"attempts": event["attempt"]} | extras
