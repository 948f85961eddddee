"""The Rows node, and what it settles at submission."""

import io
import json
import tempfile
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from pydantic import TypeAdapter, ValidationError

from flowq.nodes.arguments import NO_ITEMS, as_list, whole
from flowq.nodes.generation.tables.files import RowFiles
from flowq.nodes.generation.tables.preparing import MOST_EXPANDED, Preparation, each_image, temporary_space
from flowq.nodes.generation.tables.request import NO_ENTRIES, Entries, recipe_of, written_by_generate
from flowq.protocol.errors import FlowqError, PermanentError
from flowq.protocol.values import Frame, Values, is_reference
from flowq.protocol.wording import counted
from flowq.sdk.decorators import builtin
from flowq.sdk.interfaces import Files
from flowq.sdk.kinds import iteration
from flowq.sdk.media import File
from flowq.tables.formats import Format
from flowq.tables.settings import FILES, PER_ROW_SEED
from flowq.tables.source import TableOptions

if TYPE_CHECKING:
    from flowq.tables.table import Table

ROWS = "flowq.table.Rows"

_READING = tuple(TableOptions.__dataclass_fields__)
SOURCES = ("table", "folder", "converted")
"""The inputs that can give its rows."""
NO_SOURCE = 'Give a file as "table", or a folder of prompts or photos as "folder".'
NO_STORED_FILE = "it refers to a stored file that this farm does not have. Give the file's path."


def _options(inputs: Values) -> TableOptions:
    try:
        return TypeAdapter(TableOptions).validate_python({name: inputs[name] for name in _READING if name in inputs})
    except ValidationError as error:
        raise FlowqError(*(f'input "{fault["loc"][0]}": {fault["msg"]}.' for fault in error.errors())) from None


def _pin(known: Values, files: Files) -> Values:
    """Check every cell, and settle whatever takes a pass over the whole file: the coordinator has no time for one."""
    try:
        with written_by_generate(known, "converted", "each", "files"):
            if is_reference(known.get("table"), "file") or known.get("folder"):
                return _pin_table(known, files)
            if not is_reference(ready := known.get("converted"), "file"):
                return {"first_rules": False}
            with files.open(ready["sha256"]) as lines:
                return _stored(map(json.loads, lines), known, files, [])
    except FileNotFoundError:
        raise FlowqError(NO_STORED_FILE) from None


def _table(known: Values, files: Files) -> "Table":
    from flowq.tables.table import Table

    if is_reference(file := known.get("table"), "file"):
        return Table(str(file.get("name")), lambda: files.open(file["sha256"]), _options(known), locate=files.locate)
    if not (folder := files.locate(str(known["folder"]))).is_dir():
        raise FlowqError(f"{folder} is a file. {NO_SOURCE}")
    return Table.at(folder.absolute(), _options(known), check=files.locate)


def _pin_table(known: Values, files: Files) -> Values:
    table, repeats = _table(known, files), bool(known.get("repeats"))
    survey = table.survey()
    if "seed" in survey.settings and not (repeats or table.suits_coordinator):  # The first rules know no seed of -1.
        repeats = any(row["settings"].get("seed") == PER_ROW_SEED for row in table)
    for note in survey.notes:
        files.note(note)
    names = [name for name in (*FILES, *as_list(known.get("files", []))) if name in survey.settings]
    settled = {"count": survey.rows, "keep_quotes": table.keeps_quotes}
    if table.suits_coordinator and known.get("table") and not (names or repeats or known.get("each")):
        return settled
    return settled | _stored(table, known | {"repeats": repeats}, files, names)


def _stored(rows: Iterable[Any], known: Values, files: Files, names: list[str]) -> Values:
    """`names` are the settings that name files. The listing has those files, which the job is to hold."""
    folder = str(files.locate(str(known.get("folder") or ".")).absolute()) if names else ""
    recipe = recipe_of(known["each"]) if known.get("each") else None
    items = skipped = 0

    def on_bad_files(row: Values, error: FlowqError) -> None:
        nonlocal skipped
        if not known.get("skip_bad_rows"):
            raise FlowqError(*(f"row {row['row']}: {problem}" for problem in error.problems))
        skipped += 1

    def lines(preparation: Preparation) -> Iterator[bytes]:
        nonlocal items
        for row in preparation.rows(rows):
            if (items := items + row.get("images", 1)) > MOST_EXPANDED and recipe and recipe.enumerates:
                raise FlowqError(f"The table's choices come to over {MOST_EXPANDED:,} images. Use fewer.")
            yield json.dumps(row).encode() + b"\n"

    with temporary_space(), tempfile.TemporaryFile() as listing:
        finder = RowFiles(files, folder, names, listing) if names else None
        preparation = Preparation(names, finder, on_bad_files, bool(known.get("repeats")), recipe)
        pinned: Values = {"converted": files.keep_lines(lines(preparation), "rows")}
        if listing.tell():
            listing.seek(0)
            pinned |= {"listing": files.keep_lines(listing, "listing.jsonl"), "folder": folder}
    if skipped:
        files.note(f"Skipped {counted(skipped, 'row')} with a file that cannot be used.")
    if not known.get("table"):  # Nothing else in the workflow would change with a caption, and its id must.
        pinned["digest"] = pinned["converted"]["sha256"]
    return pinned | {"count": items}


def _size(inputs: Values) -> int:
    return whole(inputs.get("count"))


def _read(table: File | None, converted: File | None, options: TableOptions, first_rules: bool) -> Iterator[Any]:
    from flowq.tables.table import Table

    if converted is not None:
        with converted.open() as file:
            yield from map(json.loads, io.TextIOWrapper(file, "ascii"))
    elif table is not None:
        yield from Table(table.name, table.open, options, first_rules=first_rules)
    else:
        raise FlowqError(NO_SOURCE)


@builtin(
    ROWS,
    outputs={
        "output": iteration("rows", type=dict[str, Any]),
        "prompt": iteration("rows", type=str),
        "row": iteration("rows", type=int),
    },
    size=_size,
    pin=_pin,
    added={
        "map": [], "limit": 0, "prompts": [], "first_rules": True,
        "folder": "", "files": [], "repeats": False, "each": {}, "listing": None, "digest": "",
    },
)  # fmt: skip
def rows(
    table: File | None = None,
    column: str = "",
    variables: list[str] = NO_ITEMS,
    ignore: list[str] = NO_ITEMS,
    format: Format = "auto",
    encoding: str = "",
    worksheet: str = "",
    header: bool = True,
    keep_quotes: bool | None = None,
    skip_bad_rows: bool = False,
    model: str = "",
    count: int | None = None,
    converted: File | None = None,
    map: list[str] = NO_ITEMS,
    limit: int = 0,
    prompts: list[str] = NO_ITEMS,
    first_rules: bool = True,
    folder: str = "",
    files: list[str] = NO_ITEMS,
    repeats: bool = False,
    each: Entries = NO_ENTRIES,
    listing: File | None = None,
    digest: str = "",
) -> Iterator[Frame]:
    """Make an item of each row of a prompt table, or of each prompt or photo in a folder.

    Give the path of a [table](tables.md) as `table`, or of a folder as `folder`. With both, paths in cells start at
    `folder`. The output `prompt` is the row's prompt, and `row` its number from 1. `output` is a dict of both, with the
    row's `settings`, all its cells as `columns`, and `variables`.

    - `column`, `map`, `limit`, `encoding`, `worksheet`, `keep_quotes` and `skip_bad_rows` are the flags of
      `flowq generate` with those names. `ignore` is `--ignore-column`, `format` is `--input-format`, `prompts` is
      `--prompt`, and a false `header` is `--no-header`.
    - `variables`: the columns that a template reads. With any, the prompt is read only if "prompt" is among them.
    - `flowq generate` writes the rest. `model` replaces each row's own, `files` are the engine inputs whose cells are
      paths, `repeats` counts equal rows for their seeds, and with `each` there is an item for each image.
    - Submission fills in `count`, `converted`, `listing`, `digest` and `first_rules`.
    """
    try:
        read = _read(table, converted, _options(locals()), first_rules)
        for position, row in enumerate(each_image(read) if each else read):
            row.setdefault("position", position)
            if model:
                row["settings"]["model"], row["compared"] = model, True
            if listing:
                row["folder"] = folder
            yield {"output": row, "prompt": row.get("prompt", ""), "row": row["row"]}
    except FlowqError as error:
        raise PermanentError(" ".join(error.problems)) from None
