"""`flowq generate`."""

import json
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from flowq.cli import options as o
from flowq.cli.commands.generate_flags import FileFlags, ImageFlags, PromptFlags, SeedFlags, TableFlags
from flowq.cli.parsing.declaring import FlagGroup, argument, option, switch
from flowq.cli.terminal import echo, echo_err

if TYPE_CHECKING:
    from flowq.sweeps.request import GenerateOptions
    from flowq.sweeps.sweep import Sweep


def generate(
    table: Annotated[
        Path | None,
        argument(
            "TABLE",
            "A CSV, TSV, text, JSON, JSON Lines, YAML, TOML, xlsx or Parquet file, a folder of photos or of texts, "
            "or `-` for standard input.",
        ),
    ] = None,
    dry_run: Annotated[
        bool,
        switch(
            "--dry-run",
            "Check everything, count the images and show the first few, but draw nothing. With --update, say how "
            "many would be kept, drawn and removed. With --json, print one object with `count`, `rows` and "
            "`items`.",
        ),
    ] = False,
    save_workflow: Annotated[
        Path | None, option("FILE", "Also save the workflow that this command builds, for `flowq run`.")
    ] = None,
    *,
    settings: ImageFlags,
    seeds_and_sweeps: SeedFlags,
    prompting: PromptFlags,
    reading: TableFlags,
    files: FileFlags,
    loading: o.LoadingFlags,
    following: o.FollowFlags,
    job: o.JobFlags,
    embedded: o.EmbeddedFlags,
) -> None:
    """Make images from a table of prompts.

    It checks every row, follows the job to its end and writes the output folder. Ctrl-C pauses the job. A column that
    is named like a setting, such as negative, seed, steps, guidance, size or model, overrides that flag for its row.
    Two different values for an option that takes one are refused.

        flowq generate --prompt 'a fox' --prompt 'a heron' --model procedural --seeds 4
        flowq generate prompts.csv --model ./sdxl --sweep guidance=4,6,8 --sheet --dry-run
        flowq generate prompts.csv --model comfyui:workflow.json --comfyui http://127.0.0.1:8188
        flowq generate prompts.csv --model ./sdxl --job-id night --out night --detach
    """
    from flowq.output.layouts import check_generated, read_layouts
    from flowq.sweeps.building import build
    from flowq.sweeps.describing import summary
    from flowq.sweeps.files import on_disk
    from flowq.sweeps.saving import save
    from flowq.sweeps.sweep import Sweep

    as_json, layouts = following.as_json, read_layouts(o.listed(files.layout)) if files.layout else None
    asked = _generate_options(settings, seeds_and_sweeps, prompting, reading, files, loading, following, job)
    options = asked.job_options()
    with on_disk(table) as path:
        sweep = Sweep(replace(asked.sweep_options(path), piped=path != table))
        check_generated(layouts or (), is_named=bool(files.name), format=files.format, models=len(sweep.flags.compared))
        say = echo if dry_run and not as_json else echo_err
        for line in summary(sweep):
            say(line)
        if save_workflow:
            save(sweep, save_workflow)
            echo_err(f"Saved the workflow as {save_workflow}.")
        if dry_run and job.update:
            from flowq.cli.submission import preview_update

            counts = preview_update(build(sweep), options, out=following.out, job_id=job.job_id, say=say)
            _preview(sweep, as_json, update=counts and counts.model_dump(exclude={"cached"}))
        elif dry_run:
            _preview(sweep, as_json)
        else:
            from flowq.cli.submission import read_embedded_options, submit_and_watch

            embedded_options = read_embedded_options(embedded)
            submit_and_watch(build(sweep), options, embedded_options, job, following, layouts=layouts, notes_shown=True)


def _plain(value: object) -> Any:
    if isinstance(value, list):
        return list(map(_plain, value))
    return str(value) if isinstance(value, Path | StrEnum) else value


def _generate_options(*groups: FlagGroup) -> "GenerateOptions":
    """The flags that the HTTP API has too. The others say where the job runs and where its results go."""
    from flowq.sweeps.request import GenerateOptions

    flags = {name: value for group in groups for name, value in o.given(**vars(group)).items()}
    return GenerateOptions.model_construct(
        **{name: _plain(flags[name]) for name in flags.keys() & GenerateOptions.model_fields}
    )


def _preview(sweep: "Sweep", as_json: bool, **more: object) -> None:
    from flowq.sweeps.describing import first_items, item_line

    items = first_items(sweep, in_full=as_json)
    if as_json:
        print(json.dumps({"count": sweep.count, "rows": sweep.survey.rows, "items": items, **more}))
        return
    for item in items:
        echo(item_line(item))
    if sweep.count > len(items):
        echo(f"  ... and {sweep.count - len(items):,} more.")
