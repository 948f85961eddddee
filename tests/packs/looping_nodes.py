"""A check for loops on a real farm, which the test can hold up or break through files."""

import time
from pathlib import Path

import flowq


@flowq.node("looping.Check", retries=0)
def check(image: flowq.Image, number: int, folder: str, ctx: flowq.Context) -> bool:
    """Passes the third image of each loop. The files that it heeds are named after a pass's number."""
    while Path(folder, f"hold-{number}").exists():
        time.sleep(0.02)
    if Path(folder, f"break-{number}").exists() and ctx.key[0] == 0:
        raise ValueError("The check is broken.")
    return number < 2
