"""The layouts: where each puts a job's images, and which small files it puts beside them."""

import json
from collections.abc import Collection, Iterable
from typing import Literal, TypeAlias, get_args

from flowq.extras import require
from flowq.output.manifest import Line, cells_of, encoded
from flowq.output.names import extension_of, file_name
from flowq.output.paths import split_extension
from flowq.protocol.assets import AssetRecord
from flowq.protocol.errors import FlowqError, suggestion

Layout: TypeAlias = Literal["captions", "imagefolder", "geneval", "webdataset", "parquet"]
Layouts: TypeAlias = tuple[Layout, ...]
LAYOUTS: Layouts = get_args(Layout)
SHARDED: Layouts = ("webdataset", "parquet")
NONE = "none"

Role: TypeAlias = Literal["image", "file", "sheet"]
"""A `file` is no picture, such as a video. A contact `sheet` is never a sample."""


def read_layouts(names: Iterable[str]) -> Layouts:
    """Raises FlowqError for a layout that is unknown, or that this machine cannot write."""
    given = {name.strip().lower() for name in names}
    if unknown := sorted(given - {*LAYOUTS, NONE}):
        raise FlowqError(
            f"--layout is {unknown[0]!r:.60}.{suggestion(unknown[0], LAYOUTS)} "
            f"Choose among {', '.join(LAYOUTS)} and {NONE}."
        )
    if NONE in given and len(given) > 1:
        raise FlowqError(f"--layout {NONE} stands for no layout at all. Leave it out, or leave out the others.")
    if "parquet" in given:
        require("pyarrow.parquet", "parquet", "--layout parquet")
    return tuple(layout for layout in LAYOUTS if layout in given)


def check_generated(layouts: Layouts, *, is_named: bool, format: str, models: int) -> None:
    """Refuse a `flowq generate` whose images a layout's reader would pass over or mix up."""
    if "geneval" not in layouts:
        return
    if is_named:
        raise FlowqError("--layout geneval names the images itself, as GenEval expects them. Leave out --name.")
    if format.lower() not in ("", "png"):
        raise FlowqError("GenEval reads only PNG files. Leave out --format, or leave out --layout geneval.")
    if models > 1:
        raise FlowqError("GenEval gives a folder one score, which would mix the models. Run one job for each model.")


def role_of(asset: AssetRecord) -> Role:
    metadata = asset["metadata"]
    if "page" in metadata and metadata.keys() <= {"page", "name"}:
        return "sheet"
    return "file" if asset.get("width") is None else "image"


def geneval_place(asset: AssetRecord) -> tuple[int, int]:
    """Its prompt and its sample, both from 0. An image of no table goes by its key, and a lacking `n` counts as 0."""
    row, n = asset["metadata"].get("row"), asset["metadata"].get("n")
    prompt = row - 1 if isinstance(row, int) and 0 < row < 10**15 else next(iter(asset["key"]), 0)
    return prompt, n if isinstance(n, int) and 0 <= n < 10**15 else 0


def path_of(
    asset: AssetRecord, layouts: Collection[Layout], sample: int | None = None, *, keeps_accents: bool = True
) -> str:
    """`sample` is its number under geneval, where that is not its `n`: an item may have several outputs."""
    if layouts and role_of(asset) == "sheet":
        return f"sheets/{file_name(asset, keeps_accents).removeprefix('images/')}"
    if "geneval" not in layouts:
        return file_name(asset, keeps_accents)
    prompt, n = geneval_place(asset)
    return f"images/{prompt:05d}/samples/{n if sample is None else sample:04d}.{extension_of(asset)}"


def prompt_of(line: Line) -> str:
    return prompt if isinstance(prompt := line.get("prompt"), str) else ""


def caption_path(image: str) -> str:
    return f"{split_extension(image)[0]}.txt"


def caption_of(line: Line) -> bytes:
    return encoded(prompt_of(line))


def geneval_row_path(sample: str) -> str:
    return f"{sample.rsplit('/', 2)[0]}/metadata.jsonl"


def geneval_row(line: Line) -> bytes:
    """One object, as the table had it. In ASCII, since the evaluation opens it in the locale's encoding."""
    cells = cells_of(line)
    return json.dumps(cells if "prompt" in cells else {**cells, "prompt": prompt_of(line)}).encode() + b"\n"
