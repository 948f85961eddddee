"""The arguments, flags and groups of flags that several commands take. A group's docstring goes in the manual."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from flowq.cli.parsing.declaring import FlagGroup, argument, choice, option, switch
from flowq.protocol.errors import FlowqError
from flowq.protocol.job_defaults import FAIL_FAST, MAX_PENDING, MAX_PRIORITY, MIN_PRIORITY, WINDOW
from flowq.protocol.workers import LLM_REQUESTS, MAX_LLM_REQUESTS, LlmSetup

if TYPE_CHECKING:
    from flowq.protocol.review import ImageFilter


def given(**options: object) -> dict[str, object]:
    return {name: value for name, value in options.items() if value is not None}


def listed(options: list[str] | None) -> list[str]:
    """The values of a flag that may repeat and may hold commas."""
    return [word.strip() for option in options or () for word in option.split(",") if word.strip()]


def read_servers(options: list[str] | None) -> list[str]:
    for url in (urls := listed(options)):
        if not url.startswith(("http://", "https://")):
            raise FlowqError(f"--comfyui is {url!r:.80}. Give the server's address, as in http://127.0.0.1:8188.")
    return urls


def _use_for_editor_workflows(options: list[str] | None) -> list[str] | None:
    """The servers of --comfyui also describe the nodes of a workflow that is in the editor's format."""
    if options:
        from flowq.nodes.generation.comfyui.editor.servers import describe_with

        describe_with(listed(options))
    return options


class OnError(StrEnum):
    CONTINUE = "continue"
    SKIP = "skip"
    ABORT = "abort"


JobArgument = Annotated[str, argument("JOB", "The job's id, as `flowq jobs` lists it.")]
WorkflowArgument = Annotated[Path, argument("WORKFLOW", "A workflow's JSON file, saved by flowq or by NodeTool.")]
Json = Annotated[bool, switch("--json", "Print JSON, one object a line.")]
JsonEvents = Annotated[
    bool, switch("--json", "Print the job's events as JSON, one a line. Messages go to standard error.")
]
Out = Annotated[
    Path | None, option("DIR", "The output folder.", default="out/JOB for `generate` and `run`, or else the job's own")
]
Layouts = Annotated[
    list[str] | None,
    option(
        "LAYOUT",
        "Arrange the output folder for another tool: `captions` (a .txt beside each image), `imagefolder` (Hugging "
        "Face), `geneval`, `webdataset` or `parquet` (shards), or `none`. May repeat.",
    ),
]
Nodes = Annotated[
    list[str] | None, option("FILE_OR_MODULE", "A pack: Python code that defines your own nodes. May repeat.")
]
Tags = Annotated[list[str] | None, option("A,B", "Tags for every slot. A node that asks for a tag runs only there.")]
Params = Annotated[
    list[str] | None,
    option("NAME=VALUE", "A value for one of the workflow's inputs. Write a list as JSON. May repeat."),
]
DefaultModel = Annotated[
    str | None, option("MODEL", "The model for the workflow's generators that name none, or name a hosted one.")
]
Comfyui = Annotated[
    list[str] | None,
    option(
        "URL",
        "A ComfyUI server to use as one slot, as in `http://127.0.0.1:8188`. May repeat.",
        callback=_use_for_editor_workflows,
    ),
]


class JobFlags(FlagGroup):
    """These name a new job, and say what happens when its items fail."""

    title = "Job options"

    job_id: Annotated[
        str | None,
        option(
            "ID",
            "Name the job, so that the same command again resumes it. Another workflow, table or seed under that id "
            "is refused without --update.",
            default="made from the time",
        ),
    ] = None
    update: Annotated[
        bool,
        switch(
            "--update",
            "Apply your edits to the job that --job-id names or that --out holds. Only new and changed items run.",
        ),
    ] = False
    on_error: Annotated[
        OnError,
        choice(
            OnError,
            "What follows when an item fails for good. `continue` gives up only what depends on it, `skip` goes on "
            "as if it had been filtered out, and `abort` stops the job.",
        ),
    ] = OnError.CONTINUE
    retries: Annotated[
        int | None,
        option(
            "N",
            "How often an item that fails is tried again. A node's own setting in the workflow overrides this.",
            default="the node type's, usually 2",
            min=0,
        ),
    ] = None
    fail_fast: Annotated[
        int,
        option("N", "Give up on a node and model after N failures and no success. 0 tries every item.", min=0),
    ] = FAIL_FAST
    priority: Annotated[
        int,
        option(
            "N",
            "A job with a higher priority gets the slots first, and equal jobs share them.",
            min=MIN_PRIORITY,
            max=MAX_PRIORITY,
        ),
    ] = 0
    no_cache: Annotated[bool, switch("--no-cache", "Do not reuse other jobs' results.")] = False


class FollowFlags(FlagGroup):
    """A command that starts a run shows its progress and writes its output folder until the run ends."""

    title = "Following the job"

    out: Out = None
    as_json: JsonEvents = False
    detach: Annotated[
        bool,
        switch(
            "--detach",
            "Print the job's id and return, leaving the job to run. `flowq watch` or `flowq export` then writes the "
            "output folder.",
        ),
    ] = False
    notify: Annotated[
        str | None, option("URL", "Send a signed POST to this address whenever the job stops. `none` turns that off.")
    ] = None


class BackpressureFlags(FlagGroup):
    """These bound the coordinator's memory for one job. Few workflows need them changed."""

    title = "Backpressure"

    window: Annotated[
        int | None,
        option("N", "How many keys a source may have in flight before it pauses.", default=f"{WINDOW:,}", min=1),
    ] = None
    max_pending_keys: Annotated[
        int | None,
        option("N", "How many keys may wait at one node for another input.", default=f"{MAX_PENDING:,}", min=1),
    ] = None
    max_pending_messages_per_key: Annotated[
        int | None,
        option("N", "How many items one node may hold under one parent.", default=f"{MAX_PENDING:,}", min=1),
    ] = None


class ServerFlags(FlagGroup):
    """Servers that do a slot's work."""

    title = "Servers to use as slots"

    comfyui: Comfyui = None
    llm: Annotated[
        list[str] | None,
        option(
            "URL",
            "An OpenAI-compatible server for the language-model nodes, as in `http://127.0.0.1:8080/v1`. Its key goes "
            "in FLOWQ_LLM_KEY. Repeat it for servers with the same key and models.",
        ),
    ] = None
    llm_model: Annotated[
        str | None,
        option(
            "NAME",
            "The model to ask, for nodes that name none or name a hosted provider's.",
            default="the server's only model",
        ),
    ] = None
    llm_requests: Annotated[
        int | None,
        option(
            "N",
            f"How many requests run at once on each --llm server. From 1 to {MAX_LLM_REQUESTS}.",
            default=str(LLM_REQUESTS),
        ),
    ] = None

    def llm_setup(self, earlier: LlmSetup | None = None) -> LlmSetup | None:
        """What is not given is as it was `earlier`."""
        if not self.llm and self.llm_model is None and self.llm_requests is None and earlier is None:
            return None
        from flowq.embedded.language import read_llm

        return read_llm(self.llm or (), self.llm_model, self.llm_requests, earlier)


class EmbeddedFlags(ServerFlags):
    """These set up the farm that a command starts on this machine. A farm that is already running keeps its slots.

    A job remembers them, so `resume`, `redo` and `retry` need only those that you want to change for that run.
    """

    title = "Embedded farm options"

    workers: Annotated[
        int | None,
        option("N", "How many slots to start.", default="one for each GPU, or up to 4 on the CPU", min=1, max=1024),
    ] = None
    tags: Tags = None
    nodes: Nodes = None


class LoadingFlags(FlagGroup):
    """These say how a slot loads a diffusers model. They hold for the whole job, and do not apply to other engines."""

    title = "Loading a diffusers model"

    dtype: Annotated[
        str, option("float16|bfloat16|float32", "The precision of the weights.", default="by the model and device")
    ] = ""
    offload: Annotated[
        str,
        option(
            "auto|none|model|group",
            "What to keep on the card: everything (`none`), one component at a time (`model`), or one layer at a "
            "time (`group`). `auto` takes the first of those that fits. It changes no pixel.",
            default="auto",
        ),
    ] = ""
    quantize: Annotated[
        str,
        option("int8|float8|nf4", "Make the model's weights smaller as it loads. `nf4` needs a GPU and bitsandbytes."),
    ] = ""
    compile: Annotated[
        bool, switch("--compile", "Compile the model, for a long job. The first image of each size waits for that.")
    ] = False
    component: Annotated[
        list[str] | None,
        option(
            "NAME=MODEL",
            "Other weights for a part of the model, such as `vae` or `transformer`. They may be a GGUF file. "
            "May repeat.",
        ),
    ] = None
    controlnet: Annotated[
        str,
        option(
            "MODEL",
            "A ControlNet: a folder, a hub id, or for UNet models one file. Each row gives its image with "
            "`--map control=COLUMN`.",
        ),
    ] = ""


class FilterFlags(FlagGroup):
    """These choose among a job's images. An image must pass all that are given."""

    title = "Image filters"

    search: Annotated[str | None, option("TEXT", "Only images whose prompt contains this text, in any case.")] = None
    where: Annotated[
        list[str] | None,
        option(
            "NAME=VALUE",
            "Only images with this value of a setting, column or result. In place of `=` you can write `!=`, `<`, "
            "`<=`, `>`, `>=` or `~` (contains). May repeat, and several values for one name are alternatives.",
        ),
    ] = None
    marks: Annotated[
        list[str] | None, option("picked|rejected|none", "Only images with this mark. May repeat.", "--mark")
    ] = None

    def image_filter(self) -> "ImageFilter":
        from flowq.protocol.review import ImageFilter

        return ImageFilter.of(self.search, self.where, self.marks)
