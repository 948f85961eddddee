"""Images that a table holds as bytes, saved as files so that they are sources like any other."""

import hashlib
import os
import re
import secrets
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from flowq.atomic import replacing
from flowq.protocol.errors import FlowqError

_UNSAFE = re.compile(r'[\x00-\x1f<>:"|?*]')
_LONGEST_NAME = 200
"""In bytes."""


class EmbeddedImages:
    """A file's path follows from its content and its name, so each reading of a table gives the same rows.

    The files are in the user's cache and not in a temporary folder, because a manifest names them.
    """

    def __init__(self, locate: Callable[[str], object]) -> None:
        """`locate` raises FlowqError for a folder that the job may not read."""
        cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111 - never raises
        self.folder = cache.absolute() / "flowq" / "embedded-images"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self._error(error) from None
        try:
            locate(str(self.folder))
        except FlowqError:
            raise FlowqError(
                "This farm does not unpack the images in a table. Give the table to `flowq generate`, which does."
            ) from None

    def paths(self, cell: Any) -> Any:
        """Of bytes, of Hugging Face's {"bytes": ..., "path": ...}, or of a list of either."""
        if isinstance(cell, list):
            return [self.paths(each) for each in cell if each is not None]
        data, name = (cell.get("bytes"), cell.get("path")) if isinstance(cell, dict) else (cell, None)
        if isinstance(data, bytes) and data:
            return self._saved(data, name if isinstance(name, str) else "")
        return name or (cell if isinstance(cell, dict) and "bytes" not in cell else None)

    def _saved(self, data: bytes, name: str) -> str:
        digest = hashlib.sha256(data).hexdigest()
        name = _UNSAFE.sub("_", re.split(r"[/\\]", name)[-1]).strip(". ")
        path = (
            self.folder / digest[:2] / digest[2:32] / (name if 0 < len(name.encode()) <= _LONGEST_NAME else digest[:16])
        )
        with suppress(OSError):
            if path.read_bytes() == data:
                return str(path)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path, path.with_name(f".{secrets.token_hex(8)}")) as partial:
                partial.write_bytes(data)
        except OSError as error:
            raise self._error(error) from None
        return str(path)

    def _error(self, error: OSError) -> FlowqError:
        return FlowqError(
            f"The table's images cannot be saved in {self.folder}: {error.strerror}. Make room, or set XDG_CACHE_HOME."
        )
