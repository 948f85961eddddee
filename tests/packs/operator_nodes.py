"""Nodes for the tests of Flower and of the logs."""

import logging
import os
import subprocess
import threading
import time
import warnings
from pathlib import Path

import flowq


@flowq.node("ops.Paint", retries=0)
def paint(prompt: str, ctx: flowq.Context, until: str = "", stubborn: bool = False) -> str:
    """It holds a prompt that starts with "slow" until the file `until` exists."""
    if prompt.startswith("bad"):
        raise ValueError(f"Cannot paint {prompt}")
    if prompt.startswith("slow"):
        Path(f"{until}.started").touch()
        while not Path(until).exists() and (stubborn or not ctx.cancelled):
            time.sleep(0.01)
    return prompt


@flowq.node("ops.Noisy", retries=0)
def noisy(value: int, ctx: flowq.Context) -> int:
    ctx.log("from the context")
    print("from print")
    logging.getLogger("library").warning("from a library\nin two lines")
    warnings.warn("from warnings", stacklevel=1)
    os.write(2, b"from native code \xff")
    subprocess.run(["echo", "from a subprocess"], check=True)
    (thread := threading.Thread(target=lambda: 1 / 0)).start()
    thread.join()
    raise ConnectionError(f"No answer from {os.environ['FLOWQ_REDIS_URL']}")
