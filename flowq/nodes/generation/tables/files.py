"""The images that a table's cells name: where they are, whether they can be used, and their references."""

import functools
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePath
from typing import Any, BinaryIO

from flowq.nodes.generation.sources import shape_fault
from flowq.protocol.errors import FlowqError, PermanentError
from flowq.protocol.values import BlobReference, Values, json_line
from flowq.sdk.images.decoding import describe_file
from flowq.sdk.interfaces import Files


class RowFiles:
    """Replaces the paths among some settings with the images that they name.

    With a `listing`, each image is pinned, and written to that as a line. Without, it is only described.
    """

    def __init__(self, files: Files, folder: str, names: Sequence[str], listing: BinaryIO | None = None) -> None:
        """Relative paths start at `folder`. `names` are the settings whose values are paths."""
        self._files, self._folder, self.names, self._listing = files, folder, names, listing
        self._image = functools.lru_cache(maxsize=256)(self._read)  # Many rows may share a mask.

    def images(self, settings: Values) -> Values:
        """Only those of the settings that are files. Raises FlowqError with a sentence for each that is wrong."""
        found: Values = {}
        problems = []
        for name in self.names:
            try:
                if isinstance(value := settings.get(name), list):
                    found[name] = [self._image(str(path)) for path in value]
                elif is_path(value):
                    found[name] = self._image(str(value))
            except FlowqError as error:
                problems.append(f"its {name}: {error}")
        if problems:
            raise FlowqError(*problems)
        if "mask" in found and not found.get("image"):
            raise FlowqError("it has a mask, and no image to redraw. Give it one, or empty that cell.")
        if "mask" in found and (fault := shape_fault(_size(found["mask"]), _size(found["image"][0]))):
            raise FlowqError(fault)
        return found

    def _read(self, written: str) -> Values:
        path = self.locate(written)
        image = described(path, written)
        if self._listing is None:
            return image
        image = _with_content(image, self._files.pin(path, listed=True))
        self._listing.write(json_line(image).encode() + b"\n")
        return image

    def locate(self, written: str) -> Path:
        if "://" in written or written.startswith("data:"):
            raise FlowqError(f"{written!r:.80} is an address, and flowq fetches nothing. Save it and give its path.")
        try:
            return self._files.locate(whole_path(self._folder, written))
        except FlowqError:
            if "\\" not in written:
                raise
            return self._files.locate(whole_path(self._folder, written.replace("\\", "/")))  # Written on Windows.


def is_path(value: object) -> bool:
    """Of a setting that takes a file. A placeholder such as {image} stands for one that the generator is given."""
    return value not in (None, "", []) and not (isinstance(value, str) and re.fullmatch(r"\{\w+\}", value))


def whole_path(folder: str, written: str) -> str:
    return written if written.startswith("~/") else os.path.join(folder, written)  # noqa: PTH118 (for each image)


def described(path: Path, written: str) -> Values:
    """An image's reference without its hash. `written` is its path as the user gave it, for messages."""
    try:
        if not path.is_file():  # Opening a named pipe would wait for ever.
            raise FlowqError(f"{written:.200} is not an ordinary file. Name an image file.")
        with path.open("rb") as file:
            return dict(describe_file(file, written))
    except OSError as error:
        raise FlowqError(f"{written:.200} cannot be read: {error.strerror}. Check it and its permissions.") from None
    except PermanentError as error:
        raise FlowqError(str(error)) from None


def pinned_flags(settings: Values, names: Iterable[str], files: Files) -> Values:
    """The settings of a flag or a sweep, whose few files need no listing."""
    pinned = dict(settings)
    for name in names:
        if isinstance(written := settings.get(name), str) and is_path(written):
            pinned[name] = _with_content(described(path := files.locate(written), written), files.pin(path))
    return pinned


def _with_content(image: Values, file: BlobReference) -> Values:
    return {"sha256": file["sha256"], "size": file["size"], **image}


def as_written(file: Any) -> str:
    """The path of a file setting, before it is pinned or after."""
    return str(file["metadata"]["source"] if isinstance(file, dict) else file)


def stem_of(file: Any) -> str:
    return PurePath(as_written(file).replace("\\", "/")).stem


def _size(image: Values) -> tuple[int, int]:
    return image["width"], image["height"]
