"""A folder as a table: a row for each text file, or for each image, whose caption is the text file of its name."""

import os
import re
import sqlite3
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path, PurePath

from flowq.photos import FolderContents, is_photo_name, why_not_a_photo
from flowq.protocol.errors import FlowqError
from flowq.protocol.roots import leads_outside
from flowq.protocol.wording import counted
from flowq.tables.columns import needs_prompt
from flowq.tables.other_tools.infotext import infotext_cells, infotext_record, is_infotext
from flowq.tables.source import TableOptions, TableReader, TableRecord, TableSource, quoted
from flowq.tables.text.decoding import whole_text

_CAPTIONS = (".txt", ".caption")
_TABLES = (".csv", ".tsv", ".jsonl", ".parquet", ".xlsx")
_OUTPUT_MARKER = ".flowq-job"
_DEEPEST = 20
_NUMBER = re.compile(r"0*([0-9]{1,99})")
_MASK = re.compile(r"[-_. ]mask(label)?\.\w+$", re.IGNORECASE)
# Names are bytes, since one that is not UTF-8 is no text to SQLite. A key is a name as it is paired.
_SCHEMA = """
CREATE TABLE images (name, place, stem_key, name_key);
CREATE TABLE texts (name, place, stem_key);
"""
_INDEX = "CREATE INDEX texts_by_stem ON texts (stem_key)"
_PAIRS = """
SELECT name, (SELECT group_concat(hex(texts.name)) FROM texts WHERE texts.stem_key IN (images.stem_key, name_key))
FROM images ORDER BY place, name
"""
_UNPAIRED = """
SELECT count(*), min(name) FROM texts
WHERE stem_key NOT IN (SELECT stem_key FROM images UNION ALL SELECT name_key FROM images)
"""


class Folder(TableReader):
    """Reads a folder of images with their captions, or of text files.

    Rows are in the order of a file manager. The listing is sorted on disk, so memory does not grow with it.
    """

    def __init__(self, source: TableSource, path: Path, check: Callable[[str], object] | None = None) -> None:
        super().__init__(source)
        self._path, self._check = path, check
        options = source.options
        if options.worksheet or not options.header or options.format not in ("auto", "txt"):
            raise FlowqError(
                f"{source.name} is a folder. Leave out --worksheet, --no-header and --input-format, or name a file."
            )
        takes_images = options.format != "txt"
        self._has_images = takes_images and _holds(path, is_photo_name)
        self._is_nested = (
            takes_images
            and not (self._has_images or _holds(path, lambda name: name.lower().endswith(_CAPTIONS + _TABLES)))
            and _holds(path, is_photo_name, nested=True)
        )
        """Subfolders are read only where the folder has nothing else to give, as a dataset with one for each class."""
        self._has_images |= self._is_nested
        self.kind = "a folder of images" if self._has_images else "a folder of text files, with one prompt each"
        self.kind += " in subfolders" * self._is_nested
        self._first_recoded = self._table_advice = ""

    def records(self) -> Iterator[TableRecord]:
        try:
            with closing(sqlite3.connect("", check_same_thread=False)) as listing:
                listing.executescript(_SCHEMA)
                self._list(listing)
                yield from self._images(listing) if self._has_images else self._texts(listing)
        except OSError as error:
            raise FlowqError(f"{self.source.name} cannot be read: {error.strerror}. Check the folder.") from None
        except sqlite3.OperationalError as error:
            raise FlowqError(
                f"{self.source.name} cannot be listed: {error}. Make room in the folder for temporary files."
            ) from None

    def _list(self, listing: sqlite3.Connection) -> None:
        source, others = self.source, FolderContents()
        table = mask = ""
        for name, entry in _entries(self._path, self._is_nested):
            if reason := self._why_passed_over(entry):
                others.pass_over(PurePath(name), reason)
                table = max(table, name) if name.lower().endswith(_TABLES) and reason != "hidden" else table
                continue
            row = os.fsencode(name), _place(name), _key(name.rpartition(".")[0])
            if is_photo_name(name):
                listing.execute("INSERT INTO images VALUES (?, ?, ?, ?)", (*row, _key(name)))
                mask = max(mask, name) if _MASK.search(name) else mask
            else:
                listing.execute("INSERT INTO texts VALUES (?, ?, ?)", row)
        passed_over = others.note(source.name) or ""
        if table:
            path, flags = quoted(str(Path(source.name, table)), 200), " --map image=COLUMN" * self._has_images
            self._table_advice = f" To read its table instead, give {path}{flags}."
            passed_over += self._table_advice
        if not (self._has_images or listing.execute("SELECT 1 FROM texts LIMIT 1").fetchone()):
            raise FlowqError(f"{source.name} holds no images and no .txt files. {passed_over or 'Check the path.'}")
        if passed_over:
            source.notes[passed_over] = None
        if mask:
            source.note(f"{quoted(mask)} is taken for a source image. For masks, give a table and --map mask=COLUMN.")

    def _why_passed_over(self, entry: os.DirEntry[str]) -> str | None:
        if entry.name.startswith("."):
            return "hidden"
        is_outside = entry.is_symlink() and leads_outside(entry.path, self._check)  # It is refused when it is read.
        if not is_outside and entry.is_dir():
            return "linked, output or very deep folder(s)" if self._is_nested else "subfolder(s)"
        if is_photo_name(entry.name) and not self._has_images:
            return "image(s)"
        if not entry.name.lower().endswith(_CAPTIONS) and (reason := why_not_a_photo(entry.name)):
            return reason
        return None if is_outside or entry.is_file() else "broken link(s) or special file(s)"

    def _texts(self, listing: sqlite3.Connection) -> Iterator[TableRecord]:
        has_noted = False
        for (stored,) in listing.execute("SELECT name FROM texts ORDER BY place, name"):
            record = self._record(name := os.fsdecode(stored), name)
            if not record.fault and not record.cells[0] and not self.source.options.prompts:
                record = record._replace(fault="it is empty.")
            elif not has_noted and not record.fault and "\n" in record.cells[0]:
                has_noted = True
                self.source.note(
                    f"{quoted(name)} has several lines, which are one prompt. "
                    "If each line is a prompt, pipe them in: `awk 1 FOLDER/*.txt | flowq generate -`."
                )
            yield record

    def _images(self, listing: sqlite3.Connection) -> Iterator[TableRecord]:
        source, options = self.source, self.source.options
        listing.execute(_INDEX)
        (images,), (texts,) = (listing.execute(f"SELECT count(*) FROM {of}").fetchone() for of in ("images", "texts"))
        unpaired, example = listing.execute(_UNPAIRED).fetchone()
        must_have = needs_prompt(options) and not options.prompts
        if must_have and unpaired == texts:
            others = f" To draw its {counted(texts, 'text file')} alone, give --input-format txt." if texts else ""
            raise FlowqError(
                f"{source.name} holds {counted(images, 'image')}, and none has a caption. Give --prompt TEXT, "
                f"or put each prompt in a .txt file with its image's name.{others}{self._table_advice}"
            )
        if unpaired:
            source.note(f"passed over {counted(unpaired, 'text file')} with no image ({quoted(os.fsdecode(example))}).")
        bare, first_bare = 0, ""
        try:
            for stored, captions in listing.execute(_PAIRS):
                name = os.fsdecode(stored)
                record = self._captioned(
                    name, [os.fsdecode(bytes.fromhex(c)) for c in (captions or "").split(",") if c]
                )
                if not record.fault and not record.cells[0]:
                    bare, first_bare = bare + 1, first_bare or name
                    if must_have:
                        record = record._replace(
                            fault="it has no caption. Write one, or give --prompt for such images."
                        )
                yield record
        finally:  # Also when --limit ends the reading.
            if bare and options.prompts and unpaired < texts:
                source.note(f"--prompt is used for {counted(bare, 'image')} with no caption ({quoted(first_bare)}).")

    def _captioned(self, image: str, captions: list[str]) -> TableRecord:
        """Of several, that of the image's whole name (a.jpg.txt) holds, and then that in the very same letters."""
        for stem in (image, image.rpartition(".")[0]) if captions[1:] else ():
            if exact := [caption for caption in captions if caption.rpartition(".")[0] == stem]:
                captions = exact
                break
        if captions[1:]:
            fault = f"both {' and '.join(map(quoted, sorted(captions)[:2]))} could be its caption. Remove one."
            return TableRecord(0, (), (), fault, file=image)
        record = self._record(image, captions[0] if captions else "")
        return record._replace(meanings=(*record.meanings, ("file", "image")))

    def _record(self, name: str, text_file: str) -> TableRecord:
        """The prompt is its first cell."""
        path = os.path.join(self._path, text_file)  # noqa: PTH118 - a Path costs more than reading the file
        if self._check and text_file:
            self._check(path)
        try:
            text = self._text(path, text_file) if text_file else ""
        except FlowqError as error:
            return TableRecord(0, (), (), str(error), file=name)
        cells = infotext_cells(text) if is_infotext(text.split("\n")) else {"prompt": text}
        folder, _, last = name.rpartition("/")
        own = cells | {"file": name, "stem": last.rpartition(".")[0]} | ({"folder": folder} if self._is_nested else {})
        # As a path, a name loses the blanks at its start, and a tilde there means a home folder.
        record = infotext_record(0, own if name[0].isalnum() else own | {"file": f"./{name}"})
        return record._replace(own=own, file=name, given=("file", "stem", "folder"))

    def _text(self, path: str, name: str) -> str:
        encoding = self.source.options.encoding
        file = TableSource(name, lambda: open(path, "rb"), TableOptions(encoding=encoding))  # noqa: PTH123, SIM115
        try:
            text = whole_text(file)
        except OSError as error:
            raise FlowqError(f"{name} cannot be read: {error.strerror}.") from None
        if file.notes and self._first_recoded in ("", name):
            self._first_recoded = name
            self.source.note(f"{next(iter(file.notes))} Any other such file is read in the same way.")
        return text.strip()


def _entries(folder: Path | str, nested: bool, inside: str = "") -> Iterator[tuple[str, os.DirEntry[str]]]:
    """Each with its path in the folder. With `nested`, a subfolder that can be read is replaced by what it holds."""
    with os.scandir(folder) as entries:
        for entry in entries:
            is_open = nested and entry.is_dir(follow_symlinks=False) and not entry.name.startswith(".")
            # A job's own images must not become its sources when it is run again.
            if is_open and inside.count("/") < _DEEPEST and not Path(entry.path, _OUTPUT_MARKER).exists():
                yield from _entries(entry.path, nested, f"{inside}{entry.name}/")
            else:
                yield inside + entry.name, entry


def _holds(folder: Path, is_wanted: Callable[[str], bool], nested: bool = False) -> bool:
    entries = (entry for _, entry in _entries(folder, nested) if is_wanted(entry.name))
    names = (entry.name for entry in entries if not entry.is_dir(follow_symlinks=False))
    return any(not name.startswith(".") for name in names)


def _key(name: str) -> bytes:
    """macOS writes accents apart from their letters, and a camera writes capitals."""
    return os.fsencode(unicodedata.normalize("NFC", name).casefold())


def _place(name: str) -> bytes:
    """Sorts 2.jpg before 10.jpg: each number is led by its length."""
    name = name.casefold().replace("/", "\0\0")  # A subfolder's files stay together.
    return os.fsencode(_NUMBER.sub(lambda number: f"\0{len(number[1]):02}{number[1]}", name))
