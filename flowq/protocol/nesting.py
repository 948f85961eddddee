"""How deep users' lists and objects may nest. Much that handles a value recurses, and must not meet a deeper one."""

from typing import Any

from flowq.protocol.errors import FlowqError

MAX_NESTING = 100
TOO_DEEP = f"nests too deeply: the limit is {MAX_NESTING} levels of lists and objects. Flatten them."
"""It continues a sentence that names the file, the flag or the cell."""


def is_too_deep(value: object) -> bool:
    """Of parsed data, which never contains itself. It goes level by level, so that no depth can stop it."""
    level: list[Any] = [value]
    for _ in range(MAX_NESTING + 1):
        if not (level := [each for each in level if isinstance(each, list | dict)]):
            return False
        level = [item for each in level for item in (each.values() if isinstance(each, dict) else each)]
    return True


def too_deep(subject: str) -> FlowqError:
    return FlowqError(f"{subject} {TOO_DEEP}")
