"""Code that misbehaves in the coordinator: a user's stream node, and built-in nodes that are made to."""

import asyncio
import ctypes
import os
import signal
import time
from pathlib import Path

import flowq
from flowq.sdk.registry import definitions


def _file(job: str, ending: str) -> Path:
    return Path(os.environ["FAULTS_FOLDER"], f"{job}.{ending}")


def _block(how: str, gate: Path) -> None:
    while not gate.exists():
        match how:
            case "sleep":
                time.sleep(0.05)
            case "hold the interpreter":
                ctypes.PyDLL(None).sleep(600)
            case "die":
                os.kill(os.getpid(), signal.SIGSEGV)
            case "exit":
                os._exit(3)


@flowq.stream_node("fault.Stuck", inputs=["value"], outputs={"output": flowq.aggregate("value")})
async def stuck(inputs: flowq.Inputs, outputs: flowq.Outputs, how: str, ctx: flowq.Context) -> None:
    values, gate = [value async for value in inputs.stream("value")], _file(ctx.job, "gate")
    _file(ctx.job, "pid").write_text(str(os.getpid()))
    if how == "await":
        await asyncio.Event().wait()
    if how == "timer":
        asyncio.get_running_loop().call_later(0.05, _block, "sleep", gate)
        await asyncio.Event().wait()
    while how == "yield":
        await asyncio.sleep(0)
    _block(how, gate)
    await outputs.emit("output", sum(values))


@flowq.stream_node("fault.Unhurried", inputs=["value"], outputs={"output": flowq.forward("value")})
async def unhurried(inputs: flowq.Inputs, outputs: flowq.Outputs, seconds: float, ctx: flowq.Context) -> None:
    try:
        async for envelope in inputs.envelopes("value"):
            _file(ctx.job, "pid").write_text(str(os.getpid()))
            time.sleep(seconds)
            await outputs.forward("output", envelope)
    finally:
        _file(ctx.job, "cleaned").touch()


@flowq.node("fault.Unplaced", tags=["nobody"])
def unplaced(number: int, text: str) -> int:
    return number + len(text)


def _spoil(node_type: str) -> None:
    """It holds the interpreter for ever when an input is "wedge", as a fault in flowq or in a library might."""
    definition = definitions[node_type]
    original, _ = definition.function, definition.descriptor

    def spoilt(**inputs: object) -> object:
        if "wedge" in inputs.values():
            _block("hold the interpreter", Path("/nowhere"))
        return original(**inputs)

    spoilt.__module__, _ = original.__module__, definition.context_parameter
    definition.function = spoilt


if "FAULTS_FOLDER" in os.environ:
    _spoil("nodetool.text.Replace")
    _spoil("nodetool.text.FormatText")
