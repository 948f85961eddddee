"""Which weights a job that came over HTTP may load. The server asks at submission, and a slot before it loads."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

_HUB_ID = re.compile(r"\w[\w.-]*(/\w[^/\0]*)+")


def outside_roots(name: str | None, roots: Sequence[str]) -> str | None:
    """Why these weights may not be loaded. A link counts as where it leads."""
    if name is None:
        return None
    if name.startswith("/") and "\0" not in name:
        path = Path(os.path.realpath(name.encode(errors="replace")).decode(errors="replace"))
        if any(path.is_relative_to(os.path.realpath(root)) for root in roots):
            return None
    # A slot prefers a file in its working folder to the hub's repository of that name.
    elif _HUB_ID.fullmatch(name) and not os.path.lexists(name):
        return None
    return (
        f'"{name:.200}" is neither a hub id nor in a folder that this farm may read. '
        "Give its whole path, and add its folder to the coordinator's FLOWQ_ROOTS."
    )
