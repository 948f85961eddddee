"""The workflow of a sweep. Every node costs the coordinator time for each image, so it has only those it needs.

[models] -> rows -> [cross with variants] -> request -> image -> [pages -> sheet]
"""

import dataclasses
import math
from pathlib import Path

from flowq.graph.builder import Source, Workflow
from flowq.nodes.generation.metadata import TEXT_TO_IMAGE, short_name
from flowq.nodes.generation.tables import REQUEST, ROWS
from flowq.protocol.values import Values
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
    """`table` is a copy of the sweep's own, for the workflow to read instead."""
    options = sweep.options
    workflow = Workflow(options.origin.stem)
    rows = _rows(workflow, sweep, table or options.table)
    inputs: Values = {"row": rows}
    # Pages reads the items of one parent, so a sheet that compares models needs them in one iteration.
    if sweep.variants > 1 or (options.sheet and "model" in sweep.swept):
        variants = workflow.add("nodetool.control.RepeatCount", id="variants", count=sweep.variants)
        pairs = workflow.add("nodetool.control.Cross", id="pairs", left=rows, right=variants)
        if sweep.count > _CROSS_LIMIT:
            pairs.set(max_output_count=sweep.count)
        inputs = {"row": pairs["left"], "variant": pairs["right"]}
    request = workflow.add(REQUEST, id="request", **inputs, **sweep.request_inputs())
    image = workflow.add(TEXT_TO_IMAGE, id="image", **{name: request[handle] for name, handle in _WIRED.items()})
    image.set(**sweep.fixed, **({} if sweep.remade else {"row": request["row"], "labels": request["labels"]}))
    # What is the same for all is saved in the node, where submission can check it and `flowq check` can show it.
    for name, meanings in (("model", sweep.models), ("lora", sweep.loras), ("scheduler", {}), ("syntax", {})):
        if sweep.varies(name):
            image.set(**{name: request[name]})
        elif value := sweep.defaults.get(name):
            image.set(**{name: meanings.get(value, value)})
    if any(map(sweep.varies, sweep.engine_inputs)):
        image.set(engine_inputs=request["engine_inputs"])
    elif sweep.engine_inputs:
        image.set(engine_inputs={name: sweep.defaults[name] for name in sweep.engine_inputs})
    if options.sheet:
        _add_sheet(workflow, sweep, request, image)
        workflow.output("image", image)
    return workflow


def _rows(workflow: Workflow, sweep: Sweep, table: Path | None) -> Source:
    """Model by model, so that a slot loads each model once."""
    several = "model" in sweep.swept
    if sweep.remade:
        rows = [{**sweep.remade, "settings": {"model": model}} for model in sweep.compared]
        return workflow.add("nodetool.control.ForEach", id="rows", input_list=rows)
    assert table is not None
    usual = dataclasses.asdict(TableOptions())
    reading = {name: value for name, value in dataclasses.asdict(sweep.reading).items() if value != usual[name]}
    if several:
        reading["model"] = workflow.add("nodetool.control.ForEach", id="models", input_list=sweep.compared)
    return workflow.add(ROWS, id="rows", table=table.absolute(), **reading)


def _add_sheet(workflow: Workflow, sweep: Sweep, request: Source, image: Source) -> None:
    """Prompts run down and the axes across. Of several axes the first runs down too, which gives a grid per prompt."""
    lengths = [len(axis.values) for axis in sweep.axes]
    layout: Values = {}
    if sweep.options.seeds > 1:
        lengths.append(sweep.options.seeds)
        layout["own_seeds"] = sweep.varies("seed")
    if "model" in sweep.swept:
        lengths.append(len(sweep.compared))
        short = {name: short_name(name) for name in sweep.compared}
        layout["models"] = short if len(set(short.values())) == len(short) else {name: name for name in short}
    one_long_row = sweep.survey.rows == 1 and sweep.count > _PAGE_COLUMNS
    down = layout["down"] = int(len(lengths) > 1 or (one_long_row and bool(lengths)))
    request.set(sheet=layout)
    columns, grid = math.prod(lengths[down:]), math.prod(lengths[:down])
    if columns == 1:
        page = {"page_columns": min(_PAGE_COLUMNS, math.ceil(math.sqrt(sweep.count * 4 / 3)))}
    else:
        page = {"page_rows": _fitted(grid, _PAGE_ROWS), "page_columns": _fitted(columns, _PAGE_COLUMNS, lengths[-1])}
    pages = workflow.add("flowq.image.Pages", id="pages", image=image, cell=request["cell"], columns=columns, **page)
    workflow.add("flowq.image.ContactSheet", id="sheet", page=pages["page"], title=sweep.options.origin.name)


def _fitted(group: int, usual: int, part: int = 1) -> int:
    """A page's length that cuts through no `group`, or failing that through no `part` of one."""
    whole = next((size for size in (group, part) if size <= _WIDEST_PAGE), 1)
    return max(usual // whole, 1) * whole
