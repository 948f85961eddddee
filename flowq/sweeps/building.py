"""The workflow of a sweep. Every node costs the coordinator time for each image, so it has only those it needs.

[models] -> rows -> [cross with variants] -> request -> [extras] -> image -> [pages -> sheet]

A job goes on under its id only while the same command builds the same workflow. So whatever is added here must be
left out for the commands that do not use it.
"""

import dataclasses
import math
from pathlib import Path

from flowq.graph.builder import Source, Workflow
from flowq.nodes.generation.metadata import TEXT_TO_IMAGE, short_name
from flowq.nodes.generation.tables import REQUEST, ROWS
from flowq.nodes.generation.tables.request import EXTRA_OUTPUTS, EXTRAS
from flowq.protocol.values import Values
from flowq.sweeps.rows.sources import TableRows
from flowq.sweeps.sweep import Sweep
from flowq.tables.source import TableOptions

_WIRED = {
    "prompt": "prompt",
    "negative_prompt": "negative_prompt",
    "seed": "seed",
    "width": "width",
    "height": "height",
    "num_inference_steps": "steps",
    "guidance_scale": "guidance",
}
_CROSS_LIMIT = 10_000_000
_PAGE_ROWS, _PAGE_COLUMNS, _WIDEST_PAGE = 6, 8, 12


def build(sweep: Sweep, table: Path | None = None) -> Workflow:
    """`table` is a copy of the sweep's own, for the workflow to read instead. Submit it while the sweep lives."""
    options, flags, catalog = sweep.options, sweep.flags, sweep.catalog
    workflow = Workflow(sweep.source.job_name)
    rows = _rows(workflow, sweep, table or sweep.source.path)
    inputs: Values = {"row": rows}
    repeats = 1 if sweep.counts_by_row else sweep.variants
    # Pages reads the items of one parent, so a sheet that compares models needs them in one iteration.
    if repeats > 1 or (options.sheet and "model" in flags.swept):
        variants = workflow.add("nodetool.control.RepeatCount", id="variants", count=repeats)
        pairs = workflow.add("nodetool.control.Cross", id="pairs", left=rows, right=variants)
        if sweep.count > _CROSS_LIMIT:
            pairs.set(max_output_count=sweep.count)
        inputs = {"row": pairs["left"], "variant": pairs["right"]}
    request = workflow.add(REQUEST, id="request", **inputs, **sweep.request_inputs())
    image = workflow.add(TEXT_TO_IMAGE, id="image", **{name: request[handle] for name, handle in _WIRED.items()})
    image.configure(timeout=options.timeout, batch=options.batch)
    image.set(**{name: value for name, value in flags.fixed.items() if not sweep.varies(name)})
    image.set(**{name: request[name] for name in ([] if is_inline(sweep) else ["row", "labels"])})
    # What is the same for all is saved in the node, where submission can check it and `flowq check` can show it.
    for name, meanings in (("model", catalog.models), ("lora", catalog.loras), ("scheduler", {}), ("syntax", {})):
        if sweep.varies(name):
            image.set(**{name: request[name]})
        elif value := flags.defaults.get(name):
            image.set(**{name: meanings.get(value, value)})
    if any(map(sweep.varies, sweep.engine_inputs)):
        image.set(engine_inputs=request["engine_inputs"])
    elif sweep.engine_inputs:
        image.set(engine_inputs={name: flags.defaults[name] for name in sweep.engine_inputs})
    if by_row := list(filter(sweep.varies, EXTRA_OUTPUTS)):
        extras = workflow.add(EXTRAS, id="extras", extras=request["extras"])
        image.set(**{name: extras[name] for name in by_row})
    if options.sheet:
        _add_sheet(workflow, sweep, request, image)
        workflow.output("image", image)
    return workflow


def is_inline(sweep: Sweep) -> bool:
    """Whether its row is written in the workflow, as that of one image that is made again is."""
    return bool(sweep.options.remake) and sweep.survey.rows == 1 and not (sweep.rows_inputs() or sweep.options.name)


def _rows(workflow: Workflow, sweep: Sweep, table: Path) -> Source:
    """Model by model, so that a slot loads each model once."""
    compared = sweep.flags.compared
    if is_inline(sweep):
        (row,) = sweep.source
        rows = [{"row": 1, "prompt": row["prompt"], "settings": {"model": model}} for model in compared]
        return workflow.add("nodetool.control.ForEach", id="rows", input_list=rows)
    inputs = sweep.rows_inputs()
    if isinstance(sweep.source, TableRows):
        usual, reading = dataclasses.asdict(TableOptions()), dataclasses.asdict(sweep.source.table.options)
        inputs |= {name: value for name, value in reading.items() if value != usual[name]}
        inputs |= {"folder": str(table.absolute())} if table.is_dir() else {"table": table.absolute()}
    else:
        inputs["converted"] = table.absolute()
    if "model" in sweep.flags.swept:
        inputs["model"] = workflow.add("nodetool.control.ForEach", id="models", input_list=compared)
    return workflow.add(ROWS, id="rows", **inputs)


def _add_sheet(workflow: Workflow, sweep: Sweep, request: Source, image: Source) -> None:
    """Prompts run down and the axes across. Of several axes the first runs down too, which gives a grid per prompt."""
    flags, is_uneven = sweep.flags, sweep.counter.is_uneven
    lengths = [] if is_uneven else [len(axis.values) for axis in flags.axes]
    layout: Values = {"uneven": True} if is_uneven else {}
    if sweep.options.seeds > 1 and not is_uneven:
        lengths.append(sweep.options.seeds)
        layout["own_seeds"] = sweep.has_own_seeds
    if "model" in flags.swept:
        lengths.append(len(flags.compared))
        short = {name: short_name(name) for name in flags.compared}
        layout["models"] = short if len(set(short.values())) == len(short) else {name: name for name in short}
    one_long_row = sweep.counter.prompts == 1 and sweep.count > _PAGE_COLUMNS and not is_uneven
    down = layout["down"] = int(len(lengths) > 1 or (one_long_row and bool(lengths)))
    request.set(sheet=layout)
    columns, grid = math.prod(lengths[down:]), math.prod(lengths[:down])
    if columns == 1:
        page = {"page_columns": min(_PAGE_COLUMNS, math.ceil(math.sqrt(sweep.count * 4 / 3)))}
    else:
        page = {"page_rows": _fitted(grid, _PAGE_ROWS), "page_columns": _fitted(columns, _PAGE_COLUMNS, lengths[-1])}
    pages = workflow.add("flowq.image.Pages", id="pages", image=image, cell=request["cell"], columns=columns, **page)
    workflow.add("flowq.image.ContactSheet", id="sheet", page=pages["page"], title=sweep.source.name)


def _fitted(group: int, usual: int, part: int = 1) -> int:
    """A page's length that cuts through no `group`, or failing that through no `part` of one."""
    whole = next((size for size in (group, part) if size <= _WIDEST_PAGE), 1)
    return max(usual // whole, 1) * whole
