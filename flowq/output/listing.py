"""Every file that a set of assets gives under some layouts."""

import hashlib
import json
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO, NamedTuple, cast

from flowq.output import layouts as rules
from flowq.output.dataset import Dataset
from flowq.output.layouts import SHARDED, Layout, Layouts, Role
from flowq.output.manifest import Line, ManifestTable, cells_of, csv_file, manifest_line
from flowq.output.paths import IMAGEFOLDER_LIST, folded, split_extension
from flowq.output.patterns import OUTPUT_NAME
from flowq.protocol.assets import AssetRecord
from flowq.protocol.results import ResultLine
from flowq.protocol.values import json_line, references_in

SHARD_SAMPLES, SHARD_BYTES = 10_000, 500_000_000

_ENTRY = "rowid, path, sha256, size, row, role, line"
_INSERT = "INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
_SAMPLES = {"imagefolder": "role = 'image'", "parquet": "role = 'image'", "webdataset": "role != 'sheet'"}
_FIND_FILE = (
    "SELECT coalesce((SELECT path FROM entries WHERE sha256 = :sha256 AND key = :key ORDER BY rowid LIMIT 1), "
    "(SELECT path FROM entries WHERE sha256 = :sha256 ORDER BY rowid LIMIT 1))"
)
_NOTES = {
    "shared": "would have the name of another, and have their asset's number after it.",
    "not a picture": "are not pictures, and are left out of imagefolder and Parquet.",
    "not a PNG": "are not PNG files, so GenEval will pass over them.",
    "renamed": "have GenEval's names, and not those from --name.",
    "no tag": 'come from rows with no "tag" or no "include", which GenEval needs. Use its evaluation_metadata.jsonl.',
    "no prompt": "have no prompt, so their captions are empty.",
}


_DECODER = json.JSONDecoder()


def _parsed(text: str) -> Line:
    return cast(Line, _DECODER.raw_decode(text)[0])


class Entry(NamedTuple):
    """An asset and its file."""

    id: int
    path: str
    sha256: str
    size: int
    row: str
    """From `row_identity`."""
    role: Role
    text: str
    """Its line of manifest.jsonl."""

    @property
    def line(self) -> Line:
        return _parsed(self.text)


class Sidecar(NamedTuple):
    """A small file that describes one image, or else one row."""

    path: str
    content: bytes
    image: str
    row: str


class Shard(NamedTuple):
    """One tar or Parquet file of samples."""

    layout: Layout
    path: str
    first: int
    last: int
    """The ids of its entries."""
    size: int


def row_identity(asset: AssetRecord) -> str:
    """Tells equal images of different rows apart, and stays the same when a row moves."""
    own = asset["metadata"].get("columns"), asset["metadata"].get("n"), asset["node"], asset["position"]
    return hashlib.sha256(ascii(own).encode()).hexdigest()[:12]


class Listing:
    """The names, manifests and layouts' files of some assets, for whatever writes them to a folder or an archive.

    It reads the assets once, in key order, into `tables`, which should be from `scratch`. A writer that has to put
    an image elsewhere says so with `move`, or with `lose` if it has none, before it asks for the other files.
    """

    def __init__(
        self,
        tables: sqlite3.Connection,
        assets: Iterable[AssetRecord],
        layouts: Layouts = (),
        keeps_accents: bool = True,
        is_left_out: Callable[[AssetRecord], bool] = lambda _: False,
    ) -> None:
        """An asset that `is_left_out` has no file, but takes up its name, so that no other's depends on that."""
        self._is_left_out = is_left_out
        self._tables, self.layouts, self._keeps_accents = tables, layouts, keeps_accents
        self._table, self._dataset = ManifestTable(), Dataset()
        self._noted: Counter[str] = Counter()
        self._has_hashes = False
        tables.execute("CREATE TABLE entries (path, sha256, size, row, role, line, stem, key, node, number, is_lost)")
        tables.execute("CREATE TABLE samples (prompt INTEGER PRIMARY KEY, next)")
        tables.executemany(_INSERT, map(self._read, assets))
        self._resolve_name_clashes()
        self.left_out = tables.execute("DELETE FROM entries WHERE is_lost").rowcount
        self.count: int = tables.execute("SELECT count(*) FROM entries").fetchone()[0]

    def append(self, asset: AssetRecord) -> Entry | None:
        """For a writer that cannot wait for all the assets. A name then stays with the first that has it.

        None if the listing has that very image under that name already.
        """
        id = self._tables.execute(_INSERT, self._read(asset)).lastrowid or 0
        clash = (
            "SELECT o.node = e.node AND o.sha256 = e.sha256 FROM entries e JOIN entries o USING (stem) "
            "WHERE e.rowid = ? AND o.rowid < e.rowid ORDER BY o.rowid LIMIT 1"
        )
        if found := self._tables.execute(clash, (id,)).fetchone():
            self._resolve_clash(id, self.entry(id).path, asset["number"], is_same=found[0])
            if found[0]:
                return None
        self.count += 1
        return self.entry(id)

    def _read(self, asset: AssetRecord) -> tuple[object, ...]:
        role, layouts = rules.role_of(asset), self.layouts
        sample = self._next_sample(asset) if "geneval" in layouts and role != "sheet" else None
        line = manifest_line(asset, path := rules.path_of(asset, layouts, sample, keeps_accents=self._keeps_accents))
        if not (is_left_out := self._is_left_out(asset)):
            self._table.learn(line)
            self._noted["renamed"] += sample is not None and OUTPUT_NAME in asset["metadata"]
            if layouts and role != "sheet":
                self._learn_sample(line, path, role)
        place = folded(split_extension(path)[0]), str(list(asset["key"])), ascii(asset["node"]), asset["number"]
        return path, asset["sha256"], asset["size"], row_identity(asset), role, json_line(line), *place, is_left_out

    def _next_sample(self, asset: AssetRecord) -> int:
        prompt, n = rules.geneval_place(asset)
        found = self._tables.execute("SELECT next FROM samples WHERE prompt = ?", (prompt,)).fetchone()
        sample: int = max(n, found[0] if found else 0)
        self._tables.execute("REPLACE INTO samples VALUES (?, ?)", (prompt, sample + 1))
        return sample

    def _learn_sample(self, line: Line, path: str, role: Role) -> None:
        if "imagefolder" in self.layouts or "parquet" in self.layouts:
            self._noted["not a picture"] += role != "image"
            if role == "image":
                self._dataset.learn(line)
        if "geneval" in self.layouts:
            self._noted["not a PNG"] += not path.endswith(".png")
            self._noted["no tag"] += not cells_of(line).keys() >= {"tag", "include"}
        if self.layouts != ("geneval",):
            self._noted["no prompt"] += not isinstance(line.get("prompt"), str)

    def _resolve_name_clashes(self) -> None:
        """`--name` is checked before a job starts, but a node may copy a name, and an update that is under way has a
        row both where it was and where it is. The name stays with the node that had it first, on its latest image.
        """
        tables = self._tables
        tables.execute("CREATE INDEX by_stem ON entries (stem)")
        tables.execute(
            "CREATE TABLE clashes AS WITH firsts AS "
            "(SELECT stem, node, min(number) FROM entries GROUP BY stem HAVING count(*) > 1), holders AS "
            "(SELECT stem, node, sha256, max(number) AS number FROM firsts JOIN entries USING (stem, node) "
            "GROUP BY stem) "
            "SELECT e.rowid AS id, e.path, e.number, e.node = h.node AND e.sha256 = h.sha256 AS is_same "
            "FROM holders h JOIN entries e ON e.stem = h.stem AND e.number != h.number"
        )
        for id, path, number, is_same in tables.execute("SELECT * FROM clashes"):
            self._resolve_clash(id, path, number, is_same=is_same)

    def _resolve_clash(self, id: int, path: str, number: int, *, is_same: bool) -> None:
        if is_same:
            self._tables.execute("DELETE FROM entries WHERE rowid = ?", (id,))
        else:
            self._noted["shared"] += 1
            self.move(id, f"+{number}".join(split_extension(path)))

    @property
    def notes(self) -> list[str]:
        """Warnings of what a layout cannot hold."""
        notes = [f"{count:,} of the files {_NOTES[kind]}" for kind, count in self._noted.items() if count]
        if self._dataset.is_cut:
            notes.append("The samples have too many different fields for a dataset. Only the manifests have them all.")
        for name in self._dataset.dates_at_first if "imagefolder" in self.layouts else ():
            notes.append(
                f'"{name:.60}" has only dates at first, and later other text or none, on which `datasets` fails in a '
                "large imagefolder. Load it from --layout parquet."
            )
        return notes

    def move(self, id: int, path: str) -> None:
        line = json_line({**self.entry(id).line, "file": path})
        self._tables.execute("UPDATE entries SET path = ?, line = ? WHERE rowid = ?", (path, line, id))

    def lose(self, id: int) -> None:
        """It stays in the manifests, and is no sample."""
        self._tables.execute("UPDATE entries SET is_lost = 1 WHERE rowid = ?", (id,))

    def entry(self, id: int) -> Entry:
        return next(self._entries("rowid = ?", id))

    def files(self) -> Iterator[tuple[int, str, str, int, str]]:
        """The first five fields of each entry."""
        return self._tables.execute("SELECT rowid, path, sha256, size, row FROM entries ORDER BY rowid")

    def _entries(self, where: str, *values: object) -> Iterator[Entry]:
        rows = self._tables.execute(f"SELECT {_ENTRY} FROM entries WHERE {where} ORDER BY rowid", values)
        return map(Entry._make, rows)

    def sidecars(self) -> Iterator[Sidecar]:
        if "captions" in self.layouts:
            for entry in self._entries("role != 'sheet' AND NOT is_lost AND path NOT LIKE '%.txt'"):
                yield Sidecar(rules.caption_path(entry.path), rules.caption_of(entry.line), entry.sha256, entry.row)
        if "geneval" in self.layouts:
            folder = "substr(path, 1, instr(path, '/samples'))"
            firsts = f"SELECT min(rowid) FROM entries WHERE role != 'sheet' AND NOT is_lost GROUP BY {folder}"
            for entry in self._entries(f"rowid IN ({firsts})"):
                yield Sidecar(rules.geneval_row_path(entry.path), rules.geneval_row(entry.line), "", entry.row)

    def lists(self) -> Iterator[tuple[str, Iterator[bytes]]]:
        """The path and the content of each file that lists the images."""
        yield "manifest.jsonl", (f"{text}\n".encode() for text in self._texts())
        yield "manifest.csv", csv_file(self._table.rows(map(_parsed, self._texts())))
        if "imagefolder" in self.layouts:
            lines = (entry.line for entry in self._entries(f"{_SAMPLES['imagefolder']} AND NOT is_lost"))
            yield f"images/{IMAGEFOLDER_LIST}", json_lines(map(self._dataset.imagefolder_record, lines))

    def _texts(self) -> Iterator[str]:
        return (text for (text,) in self._tables.execute("SELECT line FROM entries ORDER BY rowid"))

    def with_files(self, outputs: Iterable[ResultLine]) -> Iterator[ResultLine]:
        """Each image in them names its file: of several with the same pixels, that under its key, or else the first."""
        for record in outputs:
            for image in references_in(record["value"]) if self.count else ():
                self._index_hashes()
                image.pop("saved", None)
                place = {"sha256": image["sha256"], "key": str(list(record["key"]))}
                (image["file"],) = self._tables.execute(_FIND_FILE, place).fetchone()
            yield record

    def with_pixels(self, sha256: str, row: str | None, stem: str) -> Iterator[Entry]:
        """The images with that hash, of that row if one is given. Any that has that stem comes first."""
        self._index_hashes()
        where, values = ("sha256 = ?", [sha256]) if row is None else ("sha256 = ? AND row = ?", [sha256, row])
        named = f"SELECT {_ENTRY} FROM entries INDEXED BY by_stem WHERE {where} AND stem = ?"
        yield from map(Entry._make, self._tables.execute(named, [*values, folded(stem)]))
        yield from map(Entry._make, self._tables.execute(f"SELECT {_ENTRY} FROM entries WHERE {where}", values))

    def _index_hashes(self) -> None:
        """Most jobs never need it."""
        if not self._has_hashes:
            self._tables.execute("CREATE INDEX by_key ON entries (sha256, key)")
            self._tables.execute("CREATE INDEX by_hash ON entries (sha256)")
            self._tables.execute("CREATE INDEX by_row ON entries (sha256, row)")
            self._has_hashes = True

    def shards(self) -> Iterator[Shard]:
        for layout in (layout for layout in SHARDED if layout in self.layouts):
            extension = "tar" if layout == "webdataset" else "parquet"
            sizes = self._tables.execute(f"SELECT rowid, size FROM entries WHERE {_SAMPLES[layout]} AND NOT is_lost")
            for number, span in enumerate(_spans(sizes)):
                yield Shard(layout, f"{layout}/{number:05d}.{extension}", *span)

    def samples(self, shard: Shard) -> Iterator[Entry]:
        where = f"{_SAMPLES[shard.layout]} AND NOT is_lost AND rowid BETWEEN ? AND ?"
        return self._entries(where, shard.first, shard.last)

    def shard_schema(self, shard: Shard) -> bytes:
        """All that decides a shard's bytes, beside its samples."""
        return ascii((shard.layout, self._dataset.columns if shard.layout == "parquet" else ())).encode()

    def write_shard(self, shard: Shard, read: Callable[[Entry], bytes], file: BinaryIO) -> None:
        from flowq.output.shards import Sample, write_parquet, write_tar

        samples = (
            Sample(entry.path.removeprefix("images/"), entry.line, entry.text, read(entry))
            for entry in self.samples(shard)
        )
        if shard.layout == "parquet":
            write_parquet(samples, self._dataset, file)
        else:
            write_tar(samples, file)


def json_lines(records: Iterable[object]) -> Iterator[bytes]:
    return (f"{json_line(record)}\n".encode() for record in records)


def _spans(sizes: Iterable[tuple[int, int]]) -> Iterator[tuple[int, int, int]]:
    """The first id, the last id and the bytes of each shard."""
    first = last = count = total = 0
    for id, size in sizes:
        if count and (count >= SHARD_SAMPLES or total + size > SHARD_BYTES):
            yield first, last, total
            count = total = 0
        first, last, count, total = first if count else id, id, count + 1, total + size
    if count:
        yield first, last, total
