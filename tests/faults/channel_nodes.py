"""Nodes that wait for one another on channels."""

import flowq


@flowq.node("fault.Prepare")
def prepare(number: int) -> int:
    return number + 1


@flowq.node("fault.Publish")
def publish(number: int, ctx: flowq.Context) -> int:
    ctx.channels.publish("first", number)
    return number


@flowq.node("fault.Relay")
def relay(ctx: flowq.Context) -> int:
    heard = next(ctx.channels.subscribe("first"))
    ctx.channels.publish("second", 10 * heard)
    return heard


@flowq.node("fault.Subscribe", retries=0)
def subscribe(number: int, channel: str, ctx: flowq.Context, publisher: int = -1) -> int:
    if number == publisher:
        ctx.channels.publish(channel, 100)
    return number + next(ctx.channels.subscribe(channel))
