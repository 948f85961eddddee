"""Which files of a folder are photos. It goes by names alone, and counts whatever it passes over, with the reason."""

import os
import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path, PurePath

from flowq.protocol.errors import FlowqError
from flowq.protocol.roots import leads_outside

HEIC_SUFFIXES = (".heic", ".heif", ".hif")
PHOTO_SUFFIXES = (
    ".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".gif", ".webp", ".tif", ".tiff", ".avif", *HEIC_SUFFIXES,
)  # fmt: skip

_RAW = (".arw", ".cr2", ".cr3", ".dng", ".nef", ".orf", ".pef", ".raf", ".raw", ".rw2", ".srw")
_OTHER_IMAGES = (".eps", ".exr", ".ico", ".jp2", ".jxl", ".pdf", ".pgm", ".ppm", ".psd", ".svg", ".tga", ".xcf")
_MOST_REASONS_SHOWN = 6


def is_photo_name(name: str) -> bool:
    return name.lower().endswith(PHOTO_SUFFIXES)


@dataclass
class FolderContents:
    """A folder's photos, and a count of everything else in it."""

    photos: list[Path] = field(default_factory=list)
    """In the order of a file manager: 2.jpg comes before 10.jpg."""
    passed_over: Counter[str] = field(default_factory=Counter)
    """By reason, in words that follow a number: "hidden", "ending in .mov"."""
    examples: dict[str, str] = field(default_factory=dict)
    """One name for each reason."""

    def pass_over(self, name: PurePath, reason: str) -> None:
        self.passed_over[reason] += 1
        # The least, so that the note does not depend on the order of the file system.
        self.examples[reason] = min(self.examples.get(reason, name.as_posix()), name.as_posix())

    def note(self, folder: object = "the folder") -> str | None:
        """What to tell the user, if anything was passed over."""
        if not self.passed_over:
            return None
        reasons = sorted(self.passed_over.items(), key=lambda item: (-item[1], item[0]))
        parts = [f"{count:,} {reason} ({self.examples[reason]!r})" for reason, count in reasons[:_MOST_REASONS_SHOWN]]
        if rest := sum(count for _, count in reasons[_MOST_REASONS_SHOWN:]):
            parts.append(f"{rest:,} of other kinds")
        return f"Passed over in {folder}: {'; '.join(parts)}."


def why_not_a_photo(name: str) -> str | None:
    if is_photo_name(name):
        return None
    if not (suffix := PurePath(name).suffix.lower()):
        return "with no extension"
    remedy = ", to be saved as JPEG or PNG first" if suffix in _RAW + _OTHER_IMAGES else ""
    return f"ending in {suffix if suffix.isprintable() else ascii(suffix)}{remedy}"


def _natural(path: Path) -> tuple[list[list[str | int]], str]:
    def pieces(name: str) -> list[str | int]:
        return [int(piece) if at % 2 else piece for at, piece in enumerate(re.split(r"(\d+)", name.casefold()))]

    return [pieces(part) for part in path.parts], str(path)


def _refuse(error: OSError) -> None:
    raise FlowqError(f"The folder {error.filename} cannot be read: {error.strerror}. Check its permissions.")


def find_photos(
    folder: Path,
    recursive: bool = False,
    *,
    besides: Collection[str] = (),
    objection: Callable[[PurePath], str | None] = lambda name: why_not_a_photo(name.name),
    locate: Callable[[str], object] | None = None,
) -> FolderContents:
    """`besides` are suffixes that the caller reads itself, such as ".txt", and which are so not counted.

    `objection` chooses other files than the usual: given a path inside the folder, it says why to pass it over.
    Hidden names always are, since macOS leaves a ._ file beside each photo that it copies to a memory card.
    A link that `locate` finds to lead out of the roots is judged by its name alone, like any file.
    """
    found = FolderContents()
    for parent, folders, names in os.walk(folder, onerror=_refuse):
        inside = Path(parent).relative_to(folder)
        for name in list(folders):
            if Path(parent, name).is_symlink() and leads_outside(Path(parent, name), locate):
                folders.remove(name)
                names.append(name)
                continue
            if name.startswith("."):
                reason: str | None = "hidden"
            elif not recursive:
                reason = "subfolder(s)"
            else:
                reason = "link(s) to a folder" if Path(parent, name).is_symlink() else None
            if reason:
                folders.remove(name)
                found.pass_over(inside / name, reason)
        for name in names:
            if not (reason := "hidden" if name.startswith(".") else objection(inside / name)):
                found.photos.append(Path(parent, name))
            elif reason == "hidden" or PurePath(name).suffix.lower() not in besides:
                found.pass_over(inside / name, reason)
    found.photos.sort(key=_natural)
    return found
