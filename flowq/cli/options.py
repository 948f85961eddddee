"""The options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from flowq.protocol.errors import FlowqError
from flowq.protocol.job_defaults import MAX_PENDING, MAX_PRIORITY, MIN_PRIORITY, WINDOW
from flowq.protocol.workers import LLM_REQUESTS, LlmSetup


class OnErrorChoice(StrEnum):
    CONTINUE = "continue"
    SKIP = "skip"
    ABORT = "abort"


JobArgument = Annotated[str, typer.Argument(metavar="JOB", help="The job's id.", show_default=False)]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The output folder.  [default: out/JOB]", show_default=False)
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, one object a line.")]
JobId = Annotated[str | None, typer.Option(metavar="ID", help="Name the job. The same command again resumes it.")]
Update = Annotated[
    bool,
    typer.Option("--update", help="Take edits as a new run of the job in --job-id or --out. Only changes are redone."),
]
OnError = Annotated[
    OnErrorChoice,
    typer.Option(help="After an item fails: abort only what depends on it, count it as dropped, or stop the job."),
]
Retries = Annotated[
    int | None, typer.Option(min=0, metavar="N", help="Retries for each item.  [default: the node's, usually 2]")
]
FailFast = Annotated[
    int, typer.Option(min=0, metavar="N", help="Give a node and model up after N failures and no success. 0 for never.")
]
Priority = Annotated[
    int, typer.Option(min=MIN_PRIORITY, max=MAX_PRIORITY, metavar="N", help="A higher job gets the slots first.")
]
Detach = Annotated[bool, typer.Option("--detach", help="Submit the job, print its id, and leave it running.")]
Notify = Annotated[
    str | None, typer.Option(metavar="URL", help="POST to this address whenever the job stops. `none` ends that.")
]
NoCache = Annotated[bool, typer.Option("--no-cache", help="Do not reuse other jobs' results.")]
Workers = Annotated[
    int | None,
    typer.Option(
        min=1,
        max=1024,
        metavar="N",
        help="Slots of the embedded farm.  [default: one for each GPU, or up to 4 on the CPU]",
    ),
]
Tags = Annotated[list[str] | None, typer.Option("--tags", metavar="A,B", help="Tags for the slots.")]
Nodes = Annotated[list[str] | None, typer.Option("--nodes", metavar="FILE_OR_MODULE", help="A node pack. May repeat.")]


def _describing(options: list[str] | None) -> list[str] | None:
    """These servers also describe the nodes of a workflow that is in the editor's format."""
    if options:
        from flowq.nodes.generation.comfyui.editor.servers import describe_with

        describe_with(listed(options))
    return options


Comfyui = Annotated[
    list[str] | None,
    typer.Option("--comfyui", metavar="URL", help="A ComfyUI server, as one slot. May repeat.", callback=_describing),
]
Llm = Annotated[
    list[str] | None,
    typer.Option(
        "--llm",
        metavar="URL",
        help="An OpenAI-compatible server for the language-model nodes, as in http://127.0.0.1:8080/v1. "
        "Its key goes in FLOWQ_LLM_KEY. May repeat.",
    ),
]
LlmModel = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Its model, for nodes that have none or a provider's.  [default: its only one]"),
]
LlmRequests = Annotated[
    int | None, typer.Option(metavar="N", help=f"How many requests run at once on it.  [default: {LLM_REQUESTS}]")
]
Params = Annotated[
    list[str] | None, typer.Option("--param", metavar="NAME=VALUE", help="A workflow input. May repeat.")
]
Model = Annotated[
    str | None, typer.Option(metavar="M", help="The model for generators that have none, or a hosted one.")
]
Seed = Annotated[
    str, typer.Option(metavar="S", help="The job's seed: a number, or `random` to draw one and record it.")
]
_LAYOUT = "Arrange the output folder: captions, imagefolder, geneval, webdataset, parquet or none. May repeat."
Layouts = Annotated[list[str] | None, typer.Option("--layout", metavar="L", help=_LAYOUT, show_default=False)]


def _bound(what: str) -> Any:
    return typer.Option(min=1, metavar="N", help=what, show_default=False)


Window = Annotated[int | None, _bound(f"Keys that a source may have in flight.  [default: {WINDOW}]")]
MaxKeys = Annotated[int | None, _bound(f"Keys that may wait at a node for another input.  [default: {MAX_PENDING}]")]
MaxMessages = Annotated[int | None, _bound(f"Items that a node may hold under one parent.  [default: {MAX_PENDING}]")]


def given(**options: object) -> dict[str, object]:
    return {name: value for name, value in options.items() if value is not None}


def listed(options: list[str] | None) -> list[str]:
    """From an option that may repeat and may hold commas."""
    return [word.strip() for option in options or () for word in option.split(",") if word.strip()]


def read_llm(
    urls: list[str] | None, model: str | None, requests: int | None, earlier: LlmSetup | None = None
) -> LlmSetup | None:
    if not urls and model is None and requests is None and earlier is None:
        return None
    from flowq.embedded import language

    return language.read_llm(urls or (), model, requests, earlier)


def read_servers(options: list[str] | None) -> list[str]:
    for url in (urls := listed(options)):
        if not url.startswith(("http://", "https://")):
            raise FlowqError(f"--comfyui is {url!r:.80}. Give the server's address, as in http://127.0.0.1:8188.")
    return urls
