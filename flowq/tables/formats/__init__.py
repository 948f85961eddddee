"""The table formats, each with a module that holds its `TableReader`. `detection` chooses one for a file.

To add a format, write its module and add it to `FORMATS`, from which `--input-format`, the HTTP API and the Rows node
take their choices. `toml` is the shortest example. Readers are imported only when chosen, so that commands start fast.

Two readers have no entry, since no file's name chooses them: `folder` reads a folder as a table, and `manifest` wraps
the reader of one of flowq's own manifests.
"""

from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias


class TableFormat(NamedTuple):
    """How a format is recognised, and what reads it."""

    reader: str
    """As "module:name" within this package: a `TableReader` class, or a function from a `TableSource` to a reader."""
    extensions: tuple[str, ...] = ()
    """In lower case, with the point."""
    signatures: tuple[bytes, ...] = ()
    """The first bytes of a binary format. They count for more than the extension or `--input-format`."""
    often_misnamed: bool = False
    """Files with its extension may hold something else, so `detection` has a rule that looks at their content."""
    in_first_rules: bool = False
    """flowq 0.1.0 read it. Never set this for a new format."""


_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

FORMATS = {
    "csv": TableFormat("delimited:open_csv", (".csv",), in_first_rules=True),
    "tsv": TableFormat("delimited:open_tsv", (".tsv", ".tab"), in_first_rules=True),
    "txt": TableFormat("plain_list:PlainList", (".txt",), often_misnamed=True, in_first_rules=True),
    "json": TableFormat("json:JsonTable", (".json",), in_first_rules=True),
    "jsonl": TableFormat("json:JsonTable", (".jsonl", ".ndjson"), in_first_rules=True),
    "xlsx": TableFormat("workbook:Workbook", (".xlsx",), (_ZIP, _OLE), often_misnamed=True, in_first_rules=True),
    "yaml": TableFormat("yaml:YamlTable", (".yaml", ".yml"), often_misnamed=True),
    "toml": TableFormat("toml:TomlTable", (".toml",), often_misnamed=True),
    "parquet": TableFormat("parquet:ParquetTable", (".parquet",), (b"PAR1\x15", b"PAR1\x19")),
}

if TYPE_CHECKING:
    Format: TypeAlias = str
else:
    Format = Literal["auto", *FORMATS]
