"""Packs samples into WebDataset's tar files and into Parquet files. The same samples give the same bytes."""

import json
import tarfile
from collections.abc import Iterable
from typing import BinaryIO, NamedTuple

from flowq.extras import require
from flowq.output.dataset import Dataset
from flowq.output.layouts import caption_of
from flowq.output.manifest import Line
from flowq.output.paths import split_extension

_GROUP_ROWS, _GROUP_BYTES = 1000, 32_000_000
"""A Parquet reader loads a whole group of rows to get one of them."""


class Sample(NamedTuple):
    """An image and its line of the manifest."""

    path: str
    """Under images/."""
    line: Line
    text: str
    """The line as JSON."""
    content: bytes


def _key(stem: str) -> str:
    """WebDataset ends a key at its first point, and passes over names like __this__."""
    key = stem.replace("%", "%25").replace(".", "%2E")
    return f"%5F{key[1:]}" if key.startswith("__") else key


def _tarfile_header(name: str, size: int) -> bytes:
    member = tarfile.TarInfo(name)
    member.size = size
    return member.tobuf(tarfile.PAX_FORMAT, "utf-8")


_BLANK = _tarfile_header("", 0)
_OWNER, _TIME, _REST = _BLANK[100:124], _BLANK[135:148], _BLANK[156:]
_CHECKSUM = sum(_OWNER + _TIME + b" " * 8 + _REST)


def _header(name: str, size: int) -> bytes:
    """What tarfile gives. A usual name and size are filled into a blank header, which is ten times as fast."""
    if len(name) > 100 or not name.isascii() or size >= 8**11:
        return _tarfile_header(name, size)
    text, octal = name.encode(), b"%011o" % size
    checksum = b"%06o\0 " % (_CHECKSUM + sum(text) + sum(octal))
    return b"".join((text.ljust(100, b"\0"), _OWNER, octal, _TIME, checksum, _REST))


def write_tar(samples: Iterable[Sample], file: BinaryIO) -> None:
    """Each sample is its image, its prompt as .txt and its line of the manifest as .json."""
    for path, line, text, content in samples:
        stem, extension = split_extension(path)
        key, extension = _key(stem), f".file{extension}" if extension in (".txt", ".json") else extension
        for suffix, data in ((extension, content), (".txt", caption_of(line)), (".json", text.encode())):
            file.writelines((_header(key + suffix, len(data)), data, bytes(-len(data) % tarfile.BLOCKSIZE)))
    file.write(bytes(2 * tarfile.BLOCKSIZE))
    file.write(bytes(-file.tell() % tarfile.RECORDSIZE))


def write_parquet(samples: Iterable[Sample], dataset: Dataset, file: BinaryIO) -> None:
    """`image` holds the file's bytes, and is marked so that Hugging Face `datasets` decodes it."""
    arrow, parquet = (require(module, "parquet", "--layout parquet") for module in ("pyarrow", "pyarrow.parquet"))
    schema = arrow.schema(
        [
            ("image", arrow.struct([("bytes", arrow.binary()), ("path", arrow.string())])),
            ("text", arrow.string()),
            *((column.name, arrow.type_for_alias(column.type)) for column in dataset.columns),
        ],
        metadata={"huggingface": json.dumps({"info": {"features": {"image": {"_type": "Image"}}}})},
    )
    # Images are compressed already, and statistics or a dictionary of them would be copies.
    plain = schema.names[1:]
    compression = {"image.bytes": "none"} | dict.fromkeys(plain, "snappy")
    with parquet.ParquetWriter(
        file, schema, compression=compression, use_dictionary=plain, write_statistics=plain
    ) as writer:
        rows, size = [], 0
        for path, line, _, content in samples:
            rows.append({"image": {"bytes": content, "path": path}} | dataset.record(line))
            size += len(content)
            if len(rows) >= _GROUP_ROWS or size >= _GROUP_BYTES:
                writer.write_table(arrow.Table.from_pylist(rows, schema))
                rows, size = [], 0
        if rows:
            writer.write_table(arrow.Table.from_pylist(rows, schema))
