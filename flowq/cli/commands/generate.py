"""`flowq generate`."""

import json
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flowq.cli import options as o
from flowq.cli.terminal import echo, echo_err
from flowq.protocol.job_defaults import FAIL_FAST

if TYPE_CHECKING:
    from flowq.sweeps.request import GenerateOptions
    from flowq.sweeps.sweep import Sweep

FIELDS = {"prompt": "prompts", "engine_inputs": "set", "remake": "from_", "mapped": "map"}
"""The parameters that GenerateOptions has under another name."""


class InputFormat(StrEnum):
    AUTO = "auto"
    CSV = "csv"
    TSV = "tsv"
    TXT = "txt"
    JSON = "json"
    JSONL = "jsonl"
    XLSX = "xlsx"
    YAML = "yaml"
    TOML = "toml"
    PARQUET = "parquet"


class Syntax(StrEnum):
    A1111 = "a1111"


class SeedMode(StrEnum):
    SHARED = "shared"
    PER_ROW = "per-row"


class Expand(StrEnum):
    RANDOM = "random"
    ALL = "all"


def _option(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, show_default=False)


_TABLE = "CSV, TSV, text, JSON, YAML, xlsx or Parquet, a folder of photos or of texts, or - for standard input."
_MODEL = "procedural, comfyui:WORKFLOW.json, or a diffusers folder, checkpoint or hub id. Repeat it to compare models."
_SET = "Any other input: pipeline.eta=0.5 for diffusers, or NODE.INPUT as in 3.cfg=4 for ComfyUI. May repeat."
_PROMPT = "In place of a table, or for the photos that have no caption. May repeat."
_NAME = "Each file's path under images/, from columns, settings, row, n and stem: '{sku}/{n:04}'."
_SYNTAX = "Read {a|b}, __name__, (word:1.3), [word], BREAK, <lora:name:0.8> and long prompts."
_MAP = "Take a setting from any column or JSON path: seed=eval_seed, image=photo, strength=meta.denoise. May repeat."
_SWEEP = "Vary a setting or a word of the template: steps=10,20,50 or guidance=3..9:1.5. May repeat."


def generate(
    table: Annotated[Path | None, typer.Argument(metavar="TABLE", help=_TABLE, show_default=False)] = None,
    prompt: Annotated[list[str] | None, _option("TEXT", _PROMPT)] = None,
    model: Annotated[list[str] | None, _option("M", _MODEL)] = None,
    size: Annotated[str | None, _option("WxH", "In pixels.  [default: the model's]")] = None,
    steps: Annotated[str | None, _option("N", "Sampling steps.  [default: the model's]")] = None,
    guidance: Annotated[str | None, _option("X", "CFG scale.  [default: the model's]", "--guidance", "--cfg")] = None,
    negative: Annotated[
        list[str] | None, _option("TEXT", "The negative prompt. Several are joined.", "--negative", "--negative-prompt")
    ] = None,
    strength: Annotated[str | None, _option("X", "How much of a source image is redrawn, from 0 to 1.")] = None,
    seed: Annotated[
        str | None, _option("S", "The first seed, or `random` to draw and record one.  [default: 0]")
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, max=1_000_000, metavar="N", help="Images per prompt, from S up.")] = 1,
    seed_mode: Annotated[SeedMode, typer.Option(help="Whether each row has seeds of its own.")] = SeedMode.SHARED,
    sweep: Annotated[list[str] | None, _option("NAME=V1,V2", _SWEEP)] = None,
    template: Annotated[str, _option("TEXT", "Build each prompt from columns: 'a {colour} {animal}'.")] = "",
    styles: Annotated[Path | None, _option("FILE", "An A1111 style file.")] = None,
    style: Annotated[list[str] | None, _option("NAME", "A style from that file. Repeat it to apply several.")] = None,
    scheduler: Annotated[str | None, _option("NAME", "Such as 'Euler a' or 'DPM++ 2M'.")] = None,
    lora: Annotated[list[str] | None, _option("FILE[:WEIGHT]", "A LoRA for a diffusers model. May repeat.")] = None,
    syntax: Annotated[Syntax | None, _option("a1111", _SYNTAX)] = None,
    wildcards: Annotated[Path | None, _option("DIR", "Where the wildcards are that prompts name.")] = None,
    expand: Annotated[
        Expand | None, _option("random|all", "One choice for each image, or every one.  [default: random]")
    ] = None,
    lora_dir: Annotated[Path | None, _option("DIR", "Where the LoRAs are that prompts name.")] = None,
    engine_inputs: Annotated[list[str] | None, _option("NAME=VALUE", _SET, "--set")] = None,
    dtype: Annotated[str, _option("TYPE", "float16, bfloat16 or float32.")] = "",
    offload: Annotated[str, _option("auto|none|model|group", "Keep weights off the card.  [default: auto]")] = "",
    quantize: Annotated[str, _option("int8|float8|nf4", "Make the model's weights smaller as it loads.")] = "",
    compile: Annotated[bool, typer.Option("--compile", help="Compile the model, for a long job.")] = False,
    component: Annotated[
        list[str] | None, _option("NAME=MODEL", "Other weights for a part, such as vae or transformer. May repeat.")
    ] = None,
    controlnet: Annotated[str, _option("MODEL", "A ControlNet, for the rows' control images.")] = "",
    format: Annotated[str, _option("png|jpeg|webp", "Of the images.  [default: png]")] = "",
    name: Annotated[str, _option("PATTERN", _NAME)] = "",
    sheet: Annotated[bool, typer.Option("--sheet", help="Also draw labelled contact sheets.")] = False,
    remake: Annotated[
        list[Path] | None, _option("IMAGE", "Make images again, in place of a table. Files or folders.", "--from")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check, count and show the first images only.")] = False,
    save_workflow: Annotated[Path | None, _option("FILE", "Save the workflow, for `flowq run`.")] = None,
    column: Annotated[str, _option("NAME", "The column that holds the prompts.")] = "",
    mapped: Annotated[list[str] | None, _option("SETTING=COLUMN", _MAP, "--map")] = None,
    limit: Annotated[int | None, typer.Option(min=1, metavar="N", help="Only the first N rows.")] = None,
    ignore_column: Annotated[list[str] | None, _option("NAME", "A column that is not a setting. May repeat.")] = None,
    no_header: Annotated[bool, typer.Option("--no-header", help="The table's first row is a prompt.")] = False,
    input_format: Annotated[InputFormat, typer.Option(help="With txt, each line is a prompt.")] = InputFormat.AUTO,
    encoding: Annotated[str, _option("NAME", "Of the table or style file, such as cp1252, if not clear.")] = "",
    worksheet: Annotated[str, _option("NAME", "The sheet of a workbook.")] = "",
    keep_quotes: Annotated[bool, typer.Option("--keep-quotes", help="All quotes in the table are text.")] = False,
    skip_bad_rows: Annotated[bool, typer.Option("--skip-bad-rows", help="Leave out rows that cannot be read.")] = False,
    out: o.Out = None,
    layout: o.Layouts = None,
    as_json: o.Json = False,
    job_id: o.JobId = None,
    update: o.Update = False,
    on_error: o.OnError = o.OnErrorChoice.CONTINUE,
    retries: o.Retries = None,
    timeout: Annotated[float | None, _option("S", "Fail an image that takes longer than this.")] = None,
    batch: Annotated[int | None, _option("N", "The most images in one call of a model.  [default: 8]")] = None,
    fail_fast: o.FailFast = FAIL_FAST,
    priority: o.Priority = 0,
    no_cache: o.NoCache = False,
    notify: o.Notify = None,
    detach: o.Detach = False,
    workers: o.Workers = None,
    tags: o.Tags = None,
    nodes: o.Nodes = None,
    comfyui: o.Comfyui = None,
    llm: o.Llm = None,
    llm_model: o.LlmModel = None,
    llm_requests: o.LlmRequests = None,
) -> None:
    """Make images from a table of prompts.

    A column named like a setting (negative, seed, steps, guidance, size, model...) overrides its flag for that row.
    """
    flags = dict(locals())

    from flowq.output.layouts import check_generated, read_layouts
    from flowq.sweeps.building import build
    from flowq.sweeps.describing import summary
    from flowq.sweeps.files import on_disk
    from flowq.sweeps.saving import save
    from flowq.sweeps.sweep import Sweep

    layouts = read_layouts(o.listed(layout)) if layout else None
    asked = _generate_options(flags)
    options = asked.job_options()
    with on_disk(table) as path:
        checked = Sweep(replace(asked.sweep_options(path), piped=path != table))
        check_generated(layouts or (), is_named=bool(name), format=format, models=len(checked.flags.compared))
        for line in summary(checked):
            (echo if dry_run and not as_json else echo_err)(line)
        if save_workflow:
            save(checked, save_workflow)
            echo_err(f"Saved the workflow as {save_workflow}.")
        if dry_run and update:
            from flowq.cli.submission import preview_update

            say = echo_err if as_json else echo
            counts = preview_update(build(checked), options, out=out, job_id=job_id, say=say)
            _preview(checked, as_json, update=counts and counts.model_dump(exclude={"cached"}))
            return
        if dry_run:
            _preview(checked, as_json)
            return

        from flowq.cli.submission import read_embedded_options, submit_and_watch

        embedded_options = read_embedded_options(
            workers, tags, nodes, comfyui, o.read_llm(llm, llm_model, llm_requests)
        )
        submit_and_watch(
            build(checked),
            options,
            embedded_options,
            out=out,
            layouts=layouts,
            job_id=job_id,
            update=update,
            as_json=as_json,
            detach=detach,
            surveyed=True,
        )


def _plain(value: object) -> Any:
    if isinstance(value, list):
        return list(map(_plain, value))
    return str(value) if isinstance(value, Path | StrEnum) else value


def _generate_options(flags: dict[str, Any]) -> "GenerateOptions":
    """From the command's parameters, of which the others say where the job runs and where its results go."""
    from flowq.sweeps.request import GenerateOptions

    given = {FIELDS.get(name, name): _plain(value) for name, value in flags.items() if value is not None}
    return GenerateOptions.model_construct(
        **{name: given[name] for name in given.keys() & GenerateOptions.model_fields}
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
