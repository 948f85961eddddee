"""A job's statuses, and the defaults and bounds of its options.

They are apart from `jobs` so that `flowq --help` and a slot's main process need not import pydantic.
"""

from typing import Literal, TypeAlias

from flowq.protocol.errors import FlowqError

JobStatus: TypeAlias = Literal["queued", "running", "paused", "completed", "failed", "cancelled"]

FAIL_FAST = 25
MIN_PRIORITY, MAX_PRIORITY = -1000, 1000
WINDOW = 16_384
MAX_PENDING = 1_000_000
MAX_SEED = 2**64 - 1


def read_seed(text: str) -> int | None:
    if text.strip().lower() == "random":
        return None
    if not (text.isascii() and text.isdigit() and len(text) <= 20 and int(text) <= MAX_SEED):
        raise FlowqError(f"--seed is {text!r:.40}. Give a whole number from 0 to 2**64-1, or `random`.")
    return int(text)
