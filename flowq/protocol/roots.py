"""Which files a job that came over HTTP may read. The server asks at submission, and a slot before it loads weights.

The answer for a path outside the roots never depends on what is there.
"""

import os
import re
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from pathlib import Path

from flowq.protocol.errors import FlowqError

_HUB_ID = re.compile(r"\w[\w.-]*(/\w[^/\0]*)+")

CONFINED = ContextVar("confined", default=False)
"""True while a slot runs a task of such a job. No name of weights or of a font is then sought in its working folder."""


class OutsideRoots(FlowqError):
    """The path leads out of the roots. It may or may not exist."""


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def is_inside(path: Path, roots: Sequence[Path]) -> bool:
    """A link counts as where it leads. `roots` have none in them.

    A path may not go out and come back with "..", since it could be opened only if the folder outside existed.
    """
    for at in (at for at, part in enumerate(path.parts) if part == ".."):
        left = _real(Path(*path.parts[:at]))
        if not any(left.is_relative_to(root) or root.is_relative_to(left) for root in roots):
            return False
    real = _real(path)
    return any(real.is_relative_to(root) for root in roots)


def leads_outside(path: str | Path, locate: Callable[[str], object] | None) -> bool:
    """By a submitter's `locate`. If it does, nothing more may be asked about it, not even whether it is a folder."""
    try:
        _ = locate and locate(str(Path(path).absolute()))
    except FlowqError as error:
        return isinstance(error, OutsideRoots)
    return False


def outside_roots(name: str | None, roots: Sequence[str], *, loading: bool = False) -> str | None:
    """Why these weights may not be loaded. `loading` is for a process that may take a hub id for a relative path."""
    if name is None:
        return None
    if name.startswith("/") and "\0" not in name:
        if is_inside(Path(name.encode(errors="replace").decode()), [_real(Path(root)) for root in roots]):
            return None
    elif _HUB_ID.fullmatch(name) and not (loading and os.path.lexists(name)):
        return None
    return (
        f'"{name:.200}" is neither a hub id nor in a folder that this farm may read. '
        "Give its whole path, and add its folder to the coordinator's FLOWQ_ROOTS."
    )
