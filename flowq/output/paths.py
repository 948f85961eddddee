"""Relative paths that mean the same on Linux, macOS and Windows."""

import hashlib
import re
import unicodedata
from collections.abc import Iterator

IMAGEFOLDER_LIST = "metadata.jsonl"
DEEPEST = 6
"""Parts of a name. With the lengths below, a path stays well under macOS's 1,024 bytes."""
_LONGEST_FILE, _LONGEST_FOLDER = 180, 100

UNSAFE = re.compile('[\x00-\x1f\x7f-\x9f/\\\\:*?"<>|\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]')
_DEVICE = re.compile(r"(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\..*)?", re.IGNORECASE)
_PLAIN_PART = r"(?!(?:con|prn|aux|nul|(?:com|lpt)\d)(?:/|$))[\w-]+"
_PLAINLY_SAFE = re.compile(rf"(?:{_PLAIN_PART}/){{0,{DEEPEST - 1}}}{_PLAIN_PART}", re.IGNORECASE | re.ASCII)


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:8]


def _safe_part(text: str, longest: int) -> str:
    part = UNSAFE.sub("_", text).strip() or "_"
    # A point in front hides a file or leads upward, and Windows drops one at the end.
    part = f"_{part[1:]}" if part[0] == "." else part
    part = f"{part[:-1]}_" if part[-1] == "." else part
    part = f"_{part}" if _DEVICE.fullmatch(part) else part
    if len(encoded := part.encode()) > longest:
        part = f"{encoded[: longest - 9].decode(errors='ignore')}+{digest(text)}"
    return part


def safe_path(text: str) -> str:
    """A path that stays below its folder, whatever the text. One that is safe already is unchanged."""
    if len(text) <= _LONGEST_FOLDER and _PLAINLY_SAFE.fullmatch(text):
        return text
    *folders, file = text.split("/", DEEPEST - 1)
    return "/".join([*(_safe_part(folder, _LONGEST_FOLDER) for folder in folders), _safe_part(file, _LONGEST_FILE)])


def folded(path: str) -> str:
    """Equal for paths that some file system takes for one: it may ignore case, composition or invisible characters."""
    if path.isascii():
        return path.lower()
    visible = "".join(letter for letter in path if unicodedata.category(letter) != "Cf")
    return unicodedata.normalize("NFD", unicodedata.normalize("NFD", visible).upper().casefold())


def folders_of(path: str) -> Iterator[str]:
    """The innermost first."""
    while path := path.rpartition("/")[0]:
        yield path


def split_extension(path: str) -> tuple[str, str]:
    """The extension has its point, or is empty."""
    stem, point, extension = path.rpartition(".")
    return (stem, point + extension) if stem and "/" not in extension else (path, "")
