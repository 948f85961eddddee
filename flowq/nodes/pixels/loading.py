"""Nodes that bring image files into a job. The files are pinned at submission, so a resumed job sees the same ones.

A folder becomes one listing with a line per file, so a workflow's size does not grow with the folder's. Pixels are
not decoded here: whichever node first reads them gets them upright.
"""

import fnmatch
import json
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any, NotRequired, TypedDict

from flowq.extras import MissingExtra, installed_heic_reader, missing_extra
from flowq.nodes.arguments import as_list, whole
from flowq.photos import HEIC_SUFFIXES, PHOTO_SUFFIXES, find_photos, why_not_a_photo
from flowq.protocol.errors import FlowqError, PermanentError
from flowq.protocol.values import BlobReference, Frame, Values
from flowq.sdk.decorators import builtin
from flowq.sdk.images.decoding import describe_file
from flowq.sdk.interfaces import Files
from flowq.sdk.kinds import iteration
from flowq.sdk.media import File, Image

_EXTENSIONS = [".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp", ".tif", ".tiff"]
"""The default, which saved workflows also spell out. It stands for every kind of photo that flowq reads."""
_IN_HEIC = "in HEIC"


def _pinned_image(path: Path, shown: str, files: Files) -> BlobReference:
    if not path.is_file():  # Opening a named pipe would wait for ever.
        raise PermanentError(f"{shown} is not an ordinary file. Give an image file.")
    try:
        with path.open("rb") as file:
            description = describe_file(file, shown)
    except OSError as error:
        raise PermanentError(f"{shown} cannot be read: {error.strerror}. Check it and its permissions.") from None
    content = files.pin(path)
    return {"sha256": content["sha256"], "size": content["size"], **description}


def _unknown(handle: str) -> str:
    return (
        f'"{handle}" is empty or is worked out while the job runs, and files are read when it is submitted. '
        "Give it a path, or connect an input or a constant."
    )


def _pin_file(known: Values, files: Files) -> Values:
    if known.get("content"):
        return {}
    if not (path := known.get("path")) or not isinstance(path, str):
        raise FlowqError(_unknown("path"))
    try:
        return {"content": _pinned_image(files.locate(path), path, files)}
    except PermanentError as error:
        raise FlowqError(str(error)) from None


@builtin("nodetool.image.LoadImageFile", pin=_pin_file)
def load_file(path: str = "", content: Image | None = None) -> Image:
    """Read one image file.

    flowq fills `content` at submission.
    """
    if content is None:
        raise PermanentError(_unknown("path"))
    return content


def _chosen(root: Path, folder: str, known: Values, files: Files) -> list[PurePath]:
    written = as_list(known.get("extensions") or _EXTENSIONS)
    extensions = tuple(f".{str(extension).strip().lstrip('*.').lower()}" for extension in written)
    extensions = PHOTO_SUFFIXES if written == _EXTENSIONS else extensions
    pattern = str(known.get("pattern") or "*")
    recursive = known.get("include_subdirectories") in (True, "true")
    # Unless they were asked for, HEIC files do not stop a job on the folder's other photos.
    skips_heic = written == _EXTENSIONS and not installed_heic_reader()

    def objection(name: PurePath) -> str | None:
        if not (folded := name.name.lower()).endswith(extensions):
            return why_not_a_photo(name.name) or 'not among "extensions"'
        if not fnmatch.fnmatchcase(name.as_posix().lower() if "/" in pattern else folded, pattern.lower()):
            return 'not matching "pattern"'
        return _IN_HEIC if skips_heic and folded.endswith(HEIC_SUFFIXES) else None

    found = find_photos(root, recursive, objection=objection, locate=files.locate)
    note = found.note(folder) or ""
    if _IN_HEIC in found.passed_over:
        note += f" {missing_extra('heic', 'Reading HEIC')}"
    if not found.photos:
        matching = "" if pattern == "*" else f' that matches "{pattern}"'
        raise FlowqError(
            f"The folder {folder} has no photo that can be read{matching}. "
            f"Check the path{'' if recursive else ', or set include_subdirectories'}. {note}".rstrip()
        )
    if note:
        files.note(note)
    return sorted((path.relative_to(root) for path in found.photos), key=lambda name: name.parts)


class _Entry(TypedDict):
    """One file of a folder's listing: its image, or why it has none."""

    path: str
    image: NotRequired[BlobReference]
    error: NotRequired[str]


def _entry(path: Path, shown: str, files: Files) -> _Entry:
    try:
        # Located one by one, because a link may lead out of what the job may read.
        path = files.locate(str(path.absolute()))
    except FlowqError as error:
        return {"path": shown, "error": str(error)}
    try:
        return {"path": shown, "image": _pinned_image(path, shown, files)}
    except MissingExtra as error:
        if shown.lower().endswith(HEIC_SUFFIXES):
            raise
        return {"path": shown, "error": str(error)}  # Phones also give them the name of a JPEG.
    except PermanentError as error:
        return {"path": shown, "error": str(error)}


def _pin_folder(known: Values, files: Files) -> Values:
    if known.get("listing"):
        return {}
    folder = known.get("folder")
    if isinstance(folder, dict) and folder.get("asset_id"):
        raise FlowqError('"folder" is in NodeTool\'s asset library, which flowq cannot read. Give a path instead.')
    if not folder or not isinstance(folder, str):
        raise FlowqError(_unknown("folder"))
    if not (root := files.locate(folder)).is_dir():
        raise FlowqError(f"{folder} is a file, not a folder. Give the folder that holds it.")
    entries = (_entry(root / name, (folder / name).as_posix(), files) for name in _chosen(root, folder, known, files))
    lines = [json.dumps(entry).encode() + b"\n" for entry in entries]
    return {"listing": files.keep(b"".join(lines), "listing.jsonl"), "count": len(lines)}


def _count(known: Values) -> int:
    return whole(known.get("count"))


def _frames(listing: File | None, handle: str) -> Iterator[Frame]:
    if listing is None:
        raise PermanentError(_unknown("folder"))
    with listing.open() as lines:
        for entry in map(json.loads, lines):
            if "error" in entry:
                yield dict.fromkeys(("image", handle), PermanentError(entry["error"]))
            else:
                shown = entry["path"] if handle == "path" else PurePath(entry["path"]).name
                yield {"image": entry["image"], handle: shown}


@builtin(
    "nodetool.image.LoadImageFolder",
    outputs={"image": iteration("items", type=Image), "path": iteration("items", type=str)},
    pin=_pin_folder,
    size=_count,
)
def load_folder(
    folder: str = "",
    include_subdirectories: bool = False,
    extensions: list[str] = _EXTENSIONS,
    pattern: str = "",
    listing: File | None = None,
    count: int = 0,
) -> Iterator[Frame]:
    """Make an item of each image in a folder, in order of path.

    The further output `images` has them all as one list. By default, `extensions` stands for every
    [format](images.md#formats) that flowq reads. `pattern` is a glob such as `IMG_*`, and both ignore case. flowq fills
    `listing` and `count` at submission.
    """
    yield from _frames(listing, "path")


@builtin(
    "nodetool.image.LoadImageAssets",
    outputs={"image": iteration("items", type=Image), "name": iteration("items", type=str)},
    pin=_pin_folder,
    size=_count,
)
def load_assets(folder: str | dict[str, Any] = "", listing: File | None = None, count: int = 0) -> Iterator[Frame]:
    """As LoadImageFolder, with each file's name in place of its path.

    flowq has no asset library, so `folder` must be a path.
    """
    yield from _frames(listing, "name")
