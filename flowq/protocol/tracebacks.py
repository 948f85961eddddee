"""Finds the user's own code in a failure's traceback, which is kept as text."""

import re
import traceback
from pathlib import Path

from flowq.protocol.logs import redacted

_FRAME = re.compile(r'^[ |]*File "(?P<file>.+)", line (?P<line>\d+), in (?P<function>.+)$', re.MULTILINE)
_CALLER = re.compile(r'File "(.*/flowq/)(?:sdk|kernel)/[\w/]+\.py"')
"""Shows where flowq is installed on the host of the failure. A user's folder may be named flowq too."""
_PYTHON = re.compile(r"^<|/lib(64)?/python3\.\d+t?/(?!(site|dist)-packages/)")
_INSTALLED = re.compile(r"/(site|dist)-packages/")


def traceback_text(error: BaseException, most: int = 4000) -> str:
    """Its last `most` characters, and the user's frame even where a library's many would have pushed that out."""
    text = redacted("".join(traceback.format_exception(error)))
    frame = _users_frame(text) if len(text) > most else None
    if frame is None or frame.start() >= len(text) - most:
        return text[-most:]
    head = f"{frame[0][: most // 2]}\n  ...\n"
    return head + text[len(head) - most :]


def place_in(text: str) -> str | None:
    """As in "nodes.py, line 12, in draw". None if no code but flowq's and what that called was running."""
    frame = _users_frame(text)
    return f"{frame['file']}, line {frame['line']}, in {frame['function']}" if frame else None


def _users_frame(text: str) -> re.Match[str] | None:
    """The innermost outside all libraries. In a pack that is installed like one, the node's own function."""
    frames = [frame for frame in _FRAME.finditer(text) if not _PYTHON.search(frame["file"])]
    roots = (f"{Path(__file__).parents[1]}/", *_CALLER.findall(text))
    foreign = [frame for frame in frames if not (frame["file"].startswith(roots) or "/flowq_worker/" in frame["file"])]
    if own := [frame for frame in foreign if not _INSTALLED.search(frame["file"])]:
        return own[-1]
    is_built_in = any(f'File "{root}nodes/' in text for root in roots)
    has_start = text.startswith(("Traceback", '  File "'))
    return foreign[0] if foreign and has_start and not is_built_in else None
