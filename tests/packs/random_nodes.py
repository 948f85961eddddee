"""Nodes for random graphs. What each does depends on all of its inputs, so a wrongly matched input shows."""

import random
import zlib
from typing import Any

import flowq


def digest(*inputs):
    return zlib.crc32(repr(inputs).encode())


def _dice(risk, *inputs):
    dice = random.Random(digest(*inputs))

    def gamble():
        if dice.random() < risk:
            raise ValueError("unlucky")

    return dice, gamble


@flowq.node("random.Map", outputs={"output": flowq.single(), "some": flowq.single()}, optional=["maybe"])
def mapped(salt, risk, a=None, b=None, maybe="default", many: list[Any] = ()):
    dice, gamble = _dice(risk, salt, a, b, maybe, list(many))
    gamble()
    return {"output": dice.randrange(1000)} | ({"some": dice.choice([None, 1, 2])} if dice.random() < 0.6 else {})


@flowq.node(
    "random.Once",
    outputs={"item": flowq.iteration(), "piece": flowq.chunk(), "some": flowq.single()},
    optional=["maybe"],
)
def once(salt, risk, a=None, b=None, maybe="default", many: list[Any] = ()):
    dice, gamble = _dice(risk, salt, a, b, maybe, list(many))
    gamble()
    return {handle: dice.randrange(1000) for handle in ("item", "piece", "some") if dice.random() < 0.7}


@flowq.node(
    "random.Spread",
    outputs={
        "item": flowq.iteration("g"),
        "sibling": flowq.iteration("g"),
        "index": flowq.iteration("g"),
        "other": flowq.iteration(),
        "piece": flowq.chunk(),
        "last": flowq.single(),
    },
    optional=["maybe"],
)
def spread(salt, risk, a=None, b=None, maybe="default", many: list[Any] = ()):
    dice, gamble = _dice(risk / 2, salt, a, b, maybe, list(many))
    odds = {"item": 0.9, "sibling": 0.6, "other": 0.6, "piece": 0.8}
    for _ in range(dice.choice([0, 1, 2, 3, 3, 4, 5])):
        gamble()
        yield {handle: dice.randrange(1000) for handle, chance in odds.items() if dice.random() < chance}
    if dice.random() < 0.8:
        yield {"last": dice.randrange(1000)}
    gamble()


@flowq.node("random.Event")
def event(salt, risk, a=None):
    dice, gamble = _dice(risk, salt, a)
    gamble()
    run = {"event_type": "run", "properties": {dice.choice("ab"): dice.randrange(1000)}}
    return dice.choice([run, run, run, run, run, {"a": 1}, {"event_type": "stop"}, "nonsense"])


@flowq.node("random.Again", outputs={"output": flowq.single()})
def again(salt, risk, a=None, b=None):
    """A Loop's condition, which is sometimes missing and sometimes no condition at all."""
    dice, gamble = _dice(risk / 2, salt, a, b)
    gamble()
    return dice.choice([{"output": True}] * 14 + [{"output": False}] * 4 + [{"output": "nonsense"}, {}])


def sieve_verdict(salt, risk, so_far):
    dice = random.Random(digest(salt, so_far))
    if dice.random() < risk:
        return dice.choice(["fail", "fail", "raise"])
    return dice.choice(["forward"] * 8 + ["drop", "drop", "ignore", "return"])


@flowq.stream_node("random.Sieve", inputs=["input_item"], outputs={"output": flowq.forward("input_item")})
async def sieve(inputs, outputs, salt, risk, setting=None):
    so_far = [setting]
    async for envelope in inputs.envelopes("input_item"):
        so_far.append(envelope.value)
        verdict = sieve_verdict(salt, risk, so_far)
        if verdict == "forward":
            await outputs.forward("output", envelope, digest(so_far) % 1000)
        elif verdict == "fail":
            await outputs.fail("output", envelope, "unlucky")
        elif verdict == "raise":
            raise ValueError("unlucky")
        elif verdict == "return":
            return
        elif verdict == "drop" or risk:  # Ignored items are settled at the end, which a raise would change.
            await outputs.drop("output", envelope)


@flowq.stream_node("random.Merge", inputs=["a", "b"], outputs={"output": flowq.aggregate("a")}, optional=["b"])
async def merge(inputs, outputs):
    await outputs.emit("output", digest([pair async for pair in inputs.any()]))


@flowq.node("random.Small")
def small(a=None) -> int:
    return 1 + digest(a) % 3
