"""The options of `flowq generate`, as the command, the API and the Python clients all take them."""

import json
from pathlib import Path
from typing import Annotated, Literal, TypeAlias

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from flowq.protocol.errors import FlowqError
from flowq.protocol.job_defaults import FAIL_FAST, MAX_PRIORITY, MIN_PRIORITY, read_seed
from flowq.protocol.jobs import JobOptions, OnError, job_options
from flowq.sweeps.options import SweepOptions
from flowq.sweeps.paths import ANYWHERE, Paths
from flowq.tables.formats import Format
from flowq.tables.source import TableOptions


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _written(value: object) -> object:
    return str(value) if type(value) in (int, float) else value


Repeated: TypeAlias = Annotated[list[str], BeforeValidator(_listed, json_schema_input_type=list[str] | str)]
"""Of a flag that may repeat. One value needs no list."""
Number: TypeAlias = Annotated[str | None, BeforeValidator(_written, json_schema_input_type=float | str | None)]
"""It is read as its flag is, so that a fault gets the same words."""


class GenerateOptions(BaseModel):
    """Each field is the flag of that name, and a flag that may repeat takes a list."""

    # The command has checked its own flags, and starts sooner without a validator.
    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True, validate_by_name=True)

    prompts: Repeated = Field([], description="In place of a table, or for the photos that have no caption.")
    model: Repeated = Field([], description="procedural, comfyui:FILE, a path or a hub id. Several are compared.")
    size: Number = Field(None, examples=["768x512"])
    steps: Number = None
    guidance: Number = None
    negative: Repeated = []
    strength: Number = Field(None, description="How much of a source image is redrawn, from 0 to 1.")
    seed: Number = Field(None, description="The first seed, or `random`. Send one above 2^53 as text.")
    seeds: int = Field(1, ge=1, le=1_000_000, description="Images per prompt.")
    seed_mode: Literal["shared", "per-row"] = "shared"
    sweep: Repeated = Field([], examples=[["steps=10,20,50", "guidance=3..9:1.5"]])
    template: str = Field("", examples=["a {colour} {animal}"])
    styles: str | None = Field(None, description="The path of an A1111 style file.")
    style: Repeated = []
    scheduler: str | None = None
    lora: Repeated = Field([], description="Each as FILE or FILE:WEIGHT.")
    syntax: Literal["a1111"] | None = None
    wildcards: str | None = Field(None, description="The path of a folder.")
    expand: Literal["random", "all"] | None = None
    lora_dir: str | None = None
    set: Repeated = Field([], description="Engine inputs, each as NAME=VALUE.")
    dtype: str = ""
    offload: str = ""
    quantize: str = ""
    compile: bool = False
    component: Repeated = Field([], description="Each as NAME=MODEL.")
    controlnet: str = ""
    format: str = Field("", description="Of the images: png, jpeg or webp.")
    name: str = Field("", description="The pattern of the images' file names.", examples=["{sku}/{n:04}"])
    sheet: bool = False
    from_: Repeated = Field([], alias="from", description="The paths of images to make again, or of their folders.")
    column: str = ""
    map: Repeated = Field([], description="Each as SETTING=COLUMN.", examples=[["image=photo"]])
    limit: int | None = Field(None, ge=1, le=2**53)
    ignore_column: Repeated = []
    no_header: bool = False
    input_format: Format = "auto"
    encoding: str = ""
    worksheet: str = ""
    keep_quotes: bool = False
    skip_bad_rows: bool = False
    timeout: float | None = Field(None, description="Seconds for each image.")
    batch: int | None = None
    on_error: OnError = "continue"
    retries: int | None = Field(None, ge=0)
    fail_fast: int = Field(FAIL_FAST, ge=0)
    priority: int = Field(0, ge=MIN_PRIORITY, le=MAX_PRIORITY)
    no_cache: bool = False
    notify: str | None = Field(None, repr=False, description="An address to post to when the job stops.")

    @property
    def _job_seed(self) -> int | None:
        return read_seed("0" if self.seed is None else self.seed)

    def job_options(self) -> JobOptions:
        """Only those that were given count as set, so that a job which is under way keeps its others."""
        given = self.model_fields_set
        values = {name: getattr(self, name) for name in given & JobOptions.model_fields.keys()}
        values |= {"cache": not self.no_cache} if "no_cache" in given else {}
        return job_options(**values | {"seed": self._job_seed})

    def sweep_options(self, table: Path | None, paths: Paths = ANYWHERE) -> SweepOptions:
        is_random = self._job_seed is None
        settings = {
            "size": self.size,
            "steps": self.steps,
            "guidance": self.guidance,
            "negative_prompt": ", ".join(filter(None, dict.fromkeys(self.negative))) if self.negative else None,
            "seed": None if is_random else self.seed,
            "scheduler": self.scheduler,
            "lora": _stacked(self.lora) if self.lora else None,
            "strength": self.strength,
            "syntax": self.syntax,
        }
        loading = {name: getattr(self, name) for name in ("offload", "quantize", "compile", "controlnet")}
        loading["components"] = read_components(self.component)
        reading = TableOptions(
            column=self.column,
            ignore=tuple(self.ignore_column),
            format=self.input_format,
            encoding=self.encoding,
            worksheet=self.worksheet,
            header=not self.no_header,
            keep_quotes=self.keep_quotes or None,
            skip_bad_rows=self.skip_bad_rows,
            map=tuple(self.map),
            limit=self.limit or 0,
            prompts=tuple(self.prompts),
        )
        return SweepOptions(
            paths=paths,
            table=table and paths.find(table),
            reading=reading,
            remake=tuple(paths.find(Path(path)) for path in self.from_),
            models=tuple(self.model),
            settings={setting: text for setting, text in settings.items() if text is not None},
            engine_inputs=tuple(self.set),
            random_seed=is_random,
            seeds=self.seeds,
            seed_mode=self.seed_mode,
            sweeps=tuple(self.sweep),
            template=self.template,
            styles=paths.find(Path(self.styles)) if self.styles else None,
            style_names=tuple(self.style),
            lora_dir=paths.weights_folder(Path(self.lora_dir)) if self.lora_dir else None,
            wildcards=paths.find(Path(self.wildcards)) if self.wildcards else None,
            expand=self.expand,
            format=self.format,
            dtype=self.dtype,
            loading={option: value for option, value in loading.items() if value},
            sheet=self.sheet,
            name=self.name,
            timeout=self.timeout,
            batch=self.batch,
        )


def _stacked(loras: list[str]) -> str:
    """As a cell of the `lora` column would have them."""
    if loras[1:] and any(lora.strip().lower() in ("", "none") for lora in loras):
        raise FlowqError("--lora is given both a file and none. Leave one out, or compare them with --sweep lora=...")
    return json.dumps(loras, ensure_ascii=False) if loras[1:] else loras[0]


def read_components(flags: list[str]) -> dict[str, str]:
    components: dict[str, str] = {}
    for name, equals, model in (flag.partition("=") for flag in flags):
        if not (equals and model):
            raise FlowqError(f'--component is "{name}{equals}". Write NAME=MODEL, as in vae=madebyollin/taesd.')
        if components.setdefault(name, model) != model:
            raise FlowqError(f"--component gives two models for {name}. Leave one out.")
    return components
