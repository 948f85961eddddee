"""The few small nodes from which the kernel's example tests build their workflows."""

from collections.abc import Iterator
from typing import Any

import pytest

import flowq
from simulator import simulate

CONTROL = "nodetool.control."


@flowq.node("small.Echo")
def echo(value=None):
    if value == "boom":
        raise ValueError("it went boom")
    return value


@flowq.node("small.Pair")
def pair(a=None, b=None):
    return [a, b]


@flowq.node("small.Maybe", optional=["b"])
def maybe(a=None, b="default"):
    return [a, b]


@flowq.node("small.Gather")
def gather(values: list[Any]):
    return values


@flowq.node("small.Unless", outputs={"output": flowq.single()})
def unless(value, unwanted):
    return {} if value == unwanted else {"output": value}


@flowq.node("small.Words", outputs={"output": flowq.iteration("w"), "index": flowq.iteration("w")})
def words(text) -> Iterator[dict[str, str]]:
    """Fails on reaching "!"."""
    for word in text.split():
        if word == "!":
            raise ValueError("it met a bang")
        yield {"output": word}


@flowq.node("small.Pieces", outputs={"output": flowq.chunk(), "whole": flowq.single()})
def pieces(text):
    """A chunk for each part between commas. Fails on reaching "?"."""
    for piece in filter(None, text.split(",")):
        if piece == "?":
            raise ValueError("it met a doubt")
        yield {"output": piece}
    yield {"whole": text}


def outcome(flow, source, **options):
    """(values by trail, failures as (node, trail)), which must be the same in several orders and windows."""
    name = f"seen{len(flow._nodes)}"
    flow.output(name, source)
    runs = [simulate(flow, shuffle=n, **{"window": window} | options) for n, window in enumerate([1, 2, 3, 1000])]
    first, *others = [(dict(run.results[name]), [failure[:2] for failure in run.failures]) for run in runs]
    assert all(other == first for other in others)
    return first


def gives(flow, source, **options):
    """The values by trail, where nothing fails."""
    values, failures = outcome(flow, source, **options)
    assert not failures
    return values


def problems(workflow, params=None):
    with pytest.raises(flowq.FlowqError) as refusal:
        simulate(workflow, params)
    return refusal.value.problems
