"""The defaults and bounds of a job's options, for `JobOptions`, the commands, `flowq.run` and the API alike.

They are apart from `jobs` so that `flowq --help` need not import pydantic.
"""

FAIL_FAST = 25
MIN_PRIORITY, MAX_PRIORITY = -1000, 1000
WINDOW = 16_384
MAX_PENDING = 1_000_000
