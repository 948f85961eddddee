"""The flags that only `flowq generate` takes. Each has the name of its field in `GenerateOptions`, if it has one."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from flowq.cli import options as o
from flowq.cli.parsing.declaring import FlagGroup, choice, option, switch
from flowq.tables.formats import FORMATS, Format

_THE_MODELS = "the model's own"


class Syntax(StrEnum):
    A1111 = "a1111"


class SeedMode(StrEnum):
    SHARED = "shared"
    PER_ROW = "per-row"


class Expand(StrEnum):
    RANDOM = "random"
    ALL = "all"


class ImageFlags(FlagGroup):
    title = "Model and settings"

    model: Annotated[
        list[str] | None,
        option(
            "MODEL",
            "A diffusers folder, checkpoint or hub id (which may end in `@REVISION`), `comfyui:WORKFLOW.json`, or "
            "`procedural`, which draws simple scenes on the CPU. It is needed unless every row names one. Repeat it "
            "to compare models.",
        ),
    ] = None
    size: Annotated[
        str | None,
        option("WxH", "In pixels, as in 768x512, or 512 for a square.", default="the source image's, or the model's"),
    ] = None
    steps: Annotated[str | None, option("N", "Sampling steps.", default=_THE_MODELS)] = None
    guidance: Annotated[
        str | None, option("X", "The guidance (CFG) scale.", "--guidance", "--cfg", default=_THE_MODELS)
    ] = None
    scheduler: Annotated[
        str | None, option("NAME", "The sampler, such as `'Euler a'` or `'DPM++ 2M'`.", default=_THE_MODELS)
    ] = None
    negative: Annotated[
        list[str] | None,
        option("TEXT", "The negative prompt. Several are joined with commas.", "--negative", "--negative-prompt"),
    ] = None
    strength: Annotated[
        str | None,
        option("X", "How much of a source image is redrawn, from 0 to 1.", default="the model's own, or 1 with a mask"),
    ] = None
    lora: Annotated[
        list[str] | None,
        option("FILE[:WEIGHT]", "A LoRA for a diffusers model: a file or a hub id. Repeat it to stack several."),
    ] = None
    set: Annotated[
        list[str] | None,
        option(
            "NAME=VALUE",
            "Any other input of the engine: `pipeline.ARGUMENT` for diffusers, as in `pipeline.eta=0.5`, or "
            "`NODE.INPUT` for ComfyUI, as in `3.cfg=4`. May repeat.",
        ),
    ] = None
    timeout: Annotated[
        float | None,
        option(
            "S",
            "Fail an attempt at an image after this many seconds. Loading the model does not count. A job that "
            "has stopped can go on with another --timeout or --batch.",
        ),
    ] = None
    batch: Annotated[
        int | None,
        option(
            "N",
            "The most images in one call of a model, from 1 to 256. Within that, flowq finds the fastest size that "
            "fits.",
            default="8",
        ),
    ] = None


class SeedFlags(FlagGroup):
    title = "Seeds and sweeps"

    seed: Annotated[str | None, option("S", "The first seed, or `random` to draw and record one.", default="0")] = None
    seeds: Annotated[
        int, option("N", "How many images each prompt gets, with the seeds S, S+1 and so on.", min=1, max=1_000_000)
    ] = 1
    seed_mode: Annotated[
        SeedMode,
        choice(
            SeedMode,
            "With `shared` all rows get the same seeds, which suits comparing prompts. With `per-row` each gets its "
            "own, which suits a dataset.",
        ),
    ] = SeedMode.SHARED
    sweep: Annotated[
        list[str] | None,
        option(
            "NAME=V1,V2",
            "Draw every prompt with each value of a setting or of a word in the template: `steps=10,20,50`, or "
            "`guidance=3..9:1.5` for a range with a step. Repeat it for all combinations.",
        ),
    ] = None


class PromptFlags(FlagGroup):
    title = "Prompts"

    prompts: Annotated[
        list[str] | None,
        option(
            "TEXT", "A prompt in place of a table, or for the rows and photos that have none. May repeat.", "--prompt"
        ),
    ] = None
    from_: Annotated[
        list[Path] | None,
        option(
            "IMAGE",
            "In place of a table, take the prompt and settings that an image records, to make it again. It takes "
            "several files, or a folder.",
            "--from",
        ),
    ] = None
    template: Annotated[
        str, option("TEXT", "Build each prompt from the row's columns and swept words: `'a {colour} {animal}'`.")
    ] = ""
    styles: Annotated[
        Path | None, option("FILE", "An A1111 style file, with the columns name, prompt and negative_prompt.")
    ] = None
    style: Annotated[
        list[str] | None, option("NAME", "A style from that file. Repeat it to apply several in turn.")
    ] = None
    syntax: Annotated[
        Syntax | None,
        choice(
            Syntax,
            "Read `{a|b}`, `__name__`, `(word:1.3)`, `[word]`, `BREAK` and `<lora:name:0.8>` in prompts, and use "
            "long prompts in full. Without this, a prompt is plain text.",
        ),
    ] = None
    wildcards: Annotated[Path | None, option("DIR", "With --syntax, the folder of the `__name__` wildcards.")] = None
    lora_dir: Annotated[Path | None, option("DIR", "With --syntax, the folder of the LoRAs that prompts name.")] = None
    expand: Annotated[
        Expand | None,
        choice(Expand, "With --syntax, make one random choice for each image, or draw all combinations.", "random"),
    ] = None


class TableFlags(FlagGroup):
    title = "Reading the table"

    column: Annotated[
        str,
        option(
            "NAME",
            "The column that holds the prompts: a name, a number from 1, or a JSON path such as `meta.caption`.",
            default="found by its name",
        ),
    ] = ""
    map: Annotated[
        list[str] | None,
        option(
            "SETTING=COLUMN",
            "Take a setting from a column of any name, or from a JSON path: `seed=eval_seed`. This is also how a row "
            "gets its `image`, `mask`, `control` image or `count` of seeds. May repeat.",
        ),
    ] = None
    ignore_column: Annotated[
        list[str] | None, option("NAME", "A column that is named like a setting but is not one. May repeat.")
    ] = None
    limit: Annotated[
        int | None,
        option("N", "Use only the first N rows. Later ones are not checked, and skipped ones do not count.", min=1),
    ] = None
    skip_bad_rows: Annotated[
        bool,
        switch(
            "--skip-bad-rows",
            "Leave out a row that cannot be read, or whose files or --from record cannot be used, rather than "
            "refuse the table. The others keep their numbers.",
        ),
    ] = False
    no_header: Annotated[
        bool, switch("--no-header", "The first row is data. The columns are then 1, 2 and so on, and 1 is the prompt.")
    ] = False
    input_format: Annotated[
        Format,
        option(
            "FORMAT",
            f"The table's format, where flowq does not detect it: {', '.join(FORMATS)}. "
            "With txt, each line is a prompt.",
        ),
    ] = "auto"
    encoding: Annotated[
        str, option("NAME", "The encoding of a table, style file or captions that are not UTF-8, such as cp1252.")
    ] = ""
    worksheet: Annotated[str, option("NAME", "Which sheet of a workbook to read, when several have prompts.")] = ""
    keep_quotes: Annotated[bool, switch("--keep-quotes", "Treat all quotes in the table as text.")] = False


class FileFlags(FlagGroup):
    title = "Output files"

    format: Annotated[str, option("png|jpeg|webp", "The images' file format.", default="png")] = ""
    name: Annotated[
        str,
        option(
            "PATTERN",
            "Each file's path under images/, without its extension: `'{sku}/{n:04}'`. The fields are any column or "
            "setting, `row`, `n` (the image's number within its row, from 0) and `stem` (of its source file).",
        ),
    ] = ""
    layout: o.Layouts = None
    sheet: Annotated[bool, switch("--sheet", "Also draw contact sheets: labelled pages of thumbnails.")] = False
