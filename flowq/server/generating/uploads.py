"""A request's uploads, laid out in a temporary folder so that they are read like a command's own files."""

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from flowq.pinning.files import LocalFiles
from flowq.protocol.errors import FlowqError, RequestTooLarge
from flowq.protocol.wording import counted
from flowq.sdk.interfaces import Blobs
from flowq.server import limits
from flowq.tables.source import quoted

_DEEPEST = 20


def _checked(name: str) -> PurePosixPath:
    path = PurePosixPath(name)
    if not 0 < len(path.parts) <= _DEEPEST or path.is_absolute() or ".." in path.parts or name.startswith("~"):
        raise FlowqError(f"An upload cannot be called {quoted(name)}. Give it a relative path, such as photos/a.png.")
    return path


class UploadedFiles(LocalFiles):
    """Finds a path among the uploads or else in the roots, and knows which uploads nothing has asked for."""

    def __init__(self, folder: Path, scratch: Path, roots: Sequence[Path]) -> None:
        """`scratch` has this process's temporary files, such as the table that a list of prompts becomes."""
        super().__init__(roots=[folder, *roots, scratch])
        self.folder = folder
        self._unused: dict[Path, str] = {}

    def lay_out(self, uploads: Mapping[str, str], blobs: Blobs) -> None:
        """`uploads` are hashes by path."""
        size = 0
        for name, sha256 in uploads.items():
            path = self.folder / _checked(name)
            if not blobs.touch(sha256):
                raise FlowqError(f"This farm does not have the blob of {quoted(name)}. Upload it to /api/blobs first.")
            with blobs.open(sha256) as source:
                if (size := size + source.seek(0, os.SEEK_END)) > limits.UPLOAD_BYTES:
                    raise RequestTooLarge(
                        f"The uploads come to more than {limits.UPLOAD_BYTES >> 30} GiB. Put them in one of "
                        "FLOWQ_ROOTS, or run `flowq generate` with FLOWQ_URL."
                    )
                source.seek(0)
                try:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    target = path.open("xb")
                except (OSError, ValueError) as error:
                    cause = getattr(error, "strerror", "it is not a file's name")
                    raise FlowqError(f"An upload cannot be called {quoted(name)}: {cause}. Rename it.") from None
                with target:
                    shutil.copyfileobj(source, target)
            self._unused[path] = name

    def locate(self, path: str) -> Path:
        found = super().locate(path)
        self._unused.pop(found, None)
        return found

    def unused(self, read_whole: Sequence[Path]) -> Iterator[str]:
        """A warning, if there are any outside those folders."""
        folders = [folder.absolute() for folder in read_whole]
        if names := [name for path, name in self._unused.items() if not any(map(path.is_relative_to, folders))]:
            yield (
                f"Nothing uses {counted(len(names), 'uploaded file')}, such as {quoted(names[0])}. "
                "For a table's source images, name their column with --map image=COLUMN."
            )

    def without_folder(self, value: Any) -> Any:
        """With each upload's path as the request gave it. The folder differs each time, and a workflow's id may not."""
        if isinstance(value, str):
            return value.replace(f"{self.folder}/", "").replace(str(self.folder), "")
        if isinstance(value, dict):
            return {self.without_folder(name): self.without_folder(inner) for name, inner in value.items()}
        return list(map(self.without_folder, value)) if isinstance(value, list | tuple) else value
