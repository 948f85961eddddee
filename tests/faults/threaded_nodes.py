"""A pack whose import leaves a thread running, as many clients' libraries do."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import flowq

POOL = ThreadPoolExecutor(1)
POOL.submit(int).result()


@flowq.stream_node("fault.Pooled", inputs=["value"], outputs={"output": flowq.aggregate("value")})
async def pooled(inputs: flowq.Inputs, outputs: flowq.Outputs) -> None:
    values = [value async for value in inputs.stream("value")]
    await outputs.emit("output", await asyncio.get_running_loop().run_in_executor(POOL, sum, values))
