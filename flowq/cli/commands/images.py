"""`flowq images`: a job's images as a list or a grid, and what they can be filtered by."""

import re
from collections.abc import Callable, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Annotated

from flowq.cli import options as o
from flowq.cli.parsing.declaring import option, switch
from flowq.cli.terminal import echo_err, echo_json, one_line, table
from flowq.protocol.errors import FlowqError
from flowq.protocol.wording import counted

if TYPE_CHECKING:
    from flowq.farm.interface import Farm
    from flowq.protocol.assets import ListedAsset
    from flowq.protocol.review import ImageFilter
    from flowq.protocol.review_views import Cell, GridRequest, Heading

_VALUES, _MOST_VALUES = 100, 1000
_GRID_ROWS, _MOST_GRID_ROWS = 20, 100
_GRID_COLUMNS = 100
_PROMPT_LENGTH = 60
_LONG_FRACTION = re.compile(r"-?[0-9]{1,9}\.(?!000)[0-9]{10,20}")
_LARGEST_NUMBER = 2**53
"""The largest offset or limit that the API takes. No job has so many images."""


def images(
    job_id: o.JobArgument,
    sort: Annotated[
        str | None, option("NAME", "Order the list by a field, such as `row`, or `-score` for the highest first.")
    ] = None,
    show: Annotated[
        list[str] | None, option("NAME", "Show this field in the list, in place of those that vary. May repeat.")
    ] = None,
    limit: Annotated[
        int | None,
        option("N", "The most to list.", default=f"all images, {_GRID_ROWS} rows of a grid, {_VALUES} values", min=1),
    ] = None,
    offset: Annotated[int, option("N", "Skip the first N.", min=0)] = 0,
    fields: Annotated[bool, switch("--fields", "List the job's fields instead of its images.")] = False,
    values: Annotated[str | None, option("NAME", "Count the images with each value of this field instead.")] = None,
    grid: Annotated[bool, switch("--grid", "Compare the images in a grid, with swept settings across.")] = False,
    rows: Annotated[list[str] | None, option("NAME", "A field that goes down the grid. May repeat.")] = None,
    columns: Annotated[list[str] | None, option("NAME", "A field that goes across the grid. May repeat.")] = None,
    as_json: o.Json = False,
    *,
    filters: o.FilterFlags,
) -> None:
    """List, search and compare a job's images.

    A field is a setting, a column of the table, or a result such as a score. Rejected images are listed too. With
    --json, each image is its row of the manifest, and the fields of --show are in its `values`. If you name only one
    axis of a grid, the remaining fields go on the other.

        flowq images night --search heron --where guidance=7
        flowq images night --sort -score --limit 20
        flowq images night --grid
    """
    from flowq.embedded.connection import FarmConnection
    from flowq.protocol.review_views import GridRequest

    offset, limit = min(offset, _LARGEST_NUMBER), limit and min(limit, _LARGEST_NUMBER)
    only, grid = filters.image_filter(), grid or bool(rows or columns)
    views = [
        flag for flag, given in (("--fields", fields), ("--values", values is not None), ("--grid", grid)) if given
    ]
    unused = [*views[1:], *(flag for flag, given in (("--sort", sort), ("--show", show)) if given)]
    if fields and (only or limit or offset):
        unused.append("a filter, --limit or --offset")
    if views and unused:
        raise FlowqError(f"{views[0]} does not go with {unused[0]}. Leave one of them out.")
    with FarmConnection() as connection:
        farm = connection.farm
        farm.job(job_id)
        if fields:
            _fields(farm, job_id, as_json)
        elif values is not None:
            _values(farm, job_id, values, only, offset, _at_most(limit or _VALUES, _MOST_VALUES), as_json)
        elif grid:
            axes, most = (tuple(rows or ()), tuple(columns or ())), _at_most(limit or _GRID_ROWS, _MOST_GRID_ROWS)
            _grid(farm, job_id, only, GridRequest(*axes, offset, most, column_limit=_GRID_COLUMNS), as_json)
        else:
            _list(farm, job_id, only, sort or "", show or [], offset, limit, as_json)


def _at_most(limit: int, most: int) -> int:
    if limit > most:
        raise FlowqError(f"--limit is {most:,} at most here. Go on with --offset.")
    return limit


def _namer(farm: "Farm", job_id: str) -> "Callable[[ListedAsset], str]":
    """Gives an image its name in the job's folder, which may have layouts that the farm has not been told of."""
    from flowq.cli.folders import own_folder
    from flowq.output.layouts import LAYOUTS, path_of, role_of

    marker = folder.owner() if (folder := own_folder(farm, job_id)) else None
    if marker is None:
        return lambda asset: asset["file"]
    layouts = [layout for layout in LAYOUTS if layout in (marker.layouts or ())]

    def name(asset: "ListedAsset") -> str:
        here = path_of(asset, layouts, keeps_accents=marker.keeps_marks)
        usual = path_of(asset, ()), path_of(asset, ["geneval"])
        # Any other name is one that the farm has had to tell from a namesake's.
        return here if asset["file"] in usual or role_of(asset) == "sheet" else asset["file"]

    return name


def _say_what_is_left(offset: int, listed: int, total: int, noun: str) -> None:
    if offset + listed < total:
        echo_err(f"These are {listed:,} of {counted(total, noun)}. Go on with --offset {offset + listed}.")
    elif not listed and total:
        echo_err(f"--offset is past the last of {counted(total, noun)}.")


def _short(value: str) -> str:
    """A score has more digits than anyone reads."""
    return f"{float(value):.4f}" if _LONG_FRACTION.fullmatch(value) else one_line(value, _PROMPT_LENGTH)


def _list(
    farm: "Farm",
    job_id: str,
    only: "ImageFilter",
    sort: str,
    show: Sequence[str],
    offset: int,
    limit: int | None,
    as_json: bool,
) -> None:
    from flowq.client.reviewing import line_of
    from flowq.protocol.values import json_line

    name = _namer(farm, job_id)
    if as_json:
        for asset in farm.review.images(job_id, only, sort, show, offset, limit).images:
            echo_json(json_line(line_of(asset, name(asset))))
        return
    summary = farm.review.fields(job_id)
    known = {field["name"] for field in summary["fields"]}
    sorted_by = sort if sort in known else sort.removeprefix("-")
    wanted = chain({"row"} & known, filter(None, [sorted_by]), show or summary["shown"])
    shown = [each for each in dict.fromkeys(wanted) if each not in ("prompt", "file")]
    found = farm.review.images(job_id, only, sort, shown, offset, limit)
    lines = [
        (
            name(asset),
            asset.get("mark") or "",
            *(_short(asset["values"][each]) for each in shown),
            one_line(asset["metadata"].get("prompt") or "", 200 if "prompt" in show else _PROMPT_LENGTH),
        )
        for asset in found.images
    ]
    if lines:
        table(("FILE", "MARK", *(one_line(each, 40).upper() for each in shown), "PROMPT"), lines)
    if not found.total:
        images = summary["images"]
        echo_err(f"None of the job's {counted(images, 'image')} matches." if images else "The job has no images.")
    _say_what_is_left(offset, len(lines), found.total, "image")


def _fields(farm: "Farm", job_id: str, as_json: bool) -> None:
    from flowq.protocol.values import json_line

    fields = sorted(farm.review.fields(job_id)["fields"], key=lambda field: not field["varies"])
    if as_json:
        for field in fields:
            echo_json(json_line(field))
    elif not fields:
        echo_err("The job has no images.")
    else:
        firsts = (", ".join(each["value"] or "(none)" for each in field["values"]) for field in fields)
        table(
            ("FIELD", "KIND", "VALUES", "SUCH AS"),
            (
                (field["name"], field["kind"], f"{field['distinct']:,}", one_line(first, 70))
                for field, first in zip(fields, firsts, strict=True)
            ),
        )


def _values(farm: "Farm", job_id: str, name: str, only: "ImageFilter", offset: int, limit: int, as_json: bool) -> None:
    from flowq.protocol.values import json_line

    found = farm.review.values(job_id, name, only, offset=offset, limit=limit)
    if as_json:
        for each in found["values"]:
            echo_json(json_line(each))
    else:
        table(("IMAGES", "VALUE"), ((f"{each['count']:,}", each["value"] or "(none)") for each in found["values"]))
    _say_what_is_left(offset, len(found["values"]), found["distinct"], "value")


def _grid(farm: "Farm", job_id: str, only: "ImageFilter", request: "GridRequest", as_json: bool) -> None:
    from flowq.protocol.values import json_line

    grid, name = farm.review.grid(job_id, only, request), _namer(farm, job_id)
    down, across = grid["rows"], grid["columns"]
    for asset in (asset for row in grid["cells"] for cell in row for asset in cell["images"]):
        asset["file"] = name(asset)

    def title(fields: Sequence[str], heading: "Heading") -> str:
        named = [f"{field}={one_line(value, 40)}" for field, value in zip(fields, heading["values"], strict=True)]
        return " ".join([*named, *([one_line(heading["prompt"], 30)] if heading["prompt"] else [])])

    def text(cell: "Cell[ListedAsset]") -> str:
        if not cell["count"]:
            return "-"
        first, others = cell["images"][0], f" and {cell['count'] - 1:,} more" if cell["count"] > 1 else ""
        return first["file"] + (f" ({first['mark']})" if first.get("mark") else "") + others

    if as_json:
        echo_json(json_line(grid))
    elif not grid["total"]:
        echo_err("No image matches.")
    else:
        lines = zip(down["headings"], grid["cells"], strict=True)
        table(
            ("", *(title(across["fields"], heading) for heading in across["headings"])),
            ((title(down["fields"], heading), *map(text, cells)) for heading, cells in lines),
        )
    _say_what_is_left(request.offset, len(down["headings"]), down["total"], "row")
    if across["total"] > len(across["headings"]):
        echo_err(
            f"These are {_GRID_COLUMNS} of {across['total']:,} columns. Swap --rows and --columns, or add a filter."
        )
