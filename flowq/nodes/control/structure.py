"""The nodes that give a workflow its form: joins, loops, results, parameters, gates and the entries of subgraphs."""

from collections.abc import Iterator
from typing import Any

from flowq.protocol.descriptors import INDEX
from flowq.protocol.values import Frame
from flowq.sdk.decorators import builtin
from flowq.sdk.kinds import forward, iteration, single
from flowq.sdk.streams import Inputs, Outputs


# The kernel pairs the items of a join itself, out of order and under backpressure. These two only describe it.
@builtin(
    "nodetool.control.Zip",
    streams=["left", "right"],
    outputs={handle: iteration("zip") for handle in ("left", "right", INDEX)},
    join="zip",
)
async def zip_join(inputs: Inputs, outputs: Outputs, max_unmatched_pairs: int = 1024, **sides: Any) -> None:
    """Pair the items of two iterations by position.

    Any further input is one more side, with an output of its name. A side that is `max_unmatched_pairs` items ahead is
    paused. [Zip and Cross](../explanation/scopes.md#zip-and-cross) explains both joins.
    """


@builtin(
    "nodetool.control.Cross",
    streams=["left", "right"],
    outputs={handle: iteration("cross") for handle in ("left", "right")},
    join="cross",
)
async def cross_join(inputs: Inputs, outputs: Outputs, max_output_count: int = 10_000_000, **sides: Any) -> None:
    """Pair each left item with each right item.

    Any further input is one more side, with an output of its name. `max_output_count` limits the pairs of one parent.
    """


# The kernel also runs a loop's passes itself.
@builtin(
    "nodetool.control.Loop",
    outputs={"value": iteration("loop"), INDEX: iteration("loop"), "done": single()},
    plain=True,
)
def loop(initial: Any = None, next: Any = None, condition: bool = True, max_iterations: int = 10) -> None:
    """Repeat the nodes between `value` and `next` while `condition` is true, and give the last `next` on `done`.

    `max_iterations` is from 1 to 1,000, and cannot come over an edge. See [loops](../explanation/scopes.md#loops).
    """


@builtin("nodetool.output.Output", plain=True)
def output(value: Any = None, name: str = "", description: str = "") -> Any:
    """Make its values a result of the workflow, under `name`.

    Images in them are saved, unless the node that gave them has saved them already.
    """
    return value


@builtin("flowq.input.Value", plain=True)
def any_input(value: Any = None, name: str = "", description: str = "") -> Any:
    """A parameter of any type."""
    return value


@builtin("flowq.input.Stream", outputs={"output": iteration("items"), INDEX: iteration("items")}, runs_on="client")
def pushed(name: str = "", description: str = "") -> Iterator[Frame]:
    """Make an item of each value that a client pushes into the running job, until the client ends the stream."""
    yield from ()


@builtin("flowq.control.Enter", outputs={"__entered__": single()}, plain=True)
def enter(**inputs: Any) -> Frame:
    """Start a subgraph for each item that has all its inputs. flowq puts one in the place of a Subgraph node."""
    return {"__entered__": None}


@builtin("flowq.control.Gate", streams=["event"], outputs={"output": forward("event")}, plain=True)
async def gate(inputs: Inputs, outputs: Outputs) -> None:
    """Pass on the properties of each `run` event until a `stop`. flowq puts one on every control edge."""
    async for envelope in inputs.envelopes("event"):
        event = envelope.value
        if isinstance(event, dict) and event.get("event_type") == "stop":
            return
        if isinstance(event, dict) and "event_type" in event:
            event = (event.get("properties") or {}) if event["event_type"] == "run" else None
        if isinstance(event, dict):
            await outputs.forward("output", envelope, event)
        else:
            remedy = 'Send {"event_type": "run", "properties": {...}}, {"event_type": "stop"} or a dict of properties.'
            await outputs.fail("output", envelope, f"{envelope.value!r:.80} is not a control event. {remedy}")
