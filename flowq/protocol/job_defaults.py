"""A job's statuses, and the defaults and bounds of its options.

They are apart from `jobs` so that `flowq --help` and a slot's main process need not import pydantic.
"""

from typing import Literal, TypeAlias

JobStatus: TypeAlias = Literal["queued", "running", "paused", "completed", "failed", "cancelled"]

FAIL_FAST = 25
MIN_PRIORITY, MAX_PRIORITY = -1000, 1000
WINDOW = 16_384
MAX_PENDING = 1_000_000
