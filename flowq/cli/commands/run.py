"""`flowq run`."""

from pathlib import Path
from typing import Annotated

import typer

from flowq.cli import options as o
from flowq.protocol.job_defaults import FAIL_FAST, read_seed

WorkflowArgument = Annotated[
    Path, typer.Argument(metavar="WORKFLOW", help="A flowq or NodeTool workflow file.", show_default=False)
]


def run(
    workflow: WorkflowArgument,
    param: o.Params = None,
    model: o.Model = None,
    seed: o.Seed = "0",
    out: o.Out = None,
    as_json: o.Json = False,
    job_id: o.JobId = None,
    update: o.Update = False,
    on_error: o.OnError = o.OnErrorChoice.CONTINUE,
    retries: o.Retries = None,
    fail_fast: o.FailFast = FAIL_FAST,
    priority: o.Priority = 0,
    no_cache: o.NoCache = False,
    window: o.Window = None,
    max_pending_keys: o.MaxKeys = None,
    max_pending_messages_per_key: o.MaxMessages = None,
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
    """Run a workflow file."""
    from flowq.cli.submission import read_embedded_options, read_params, submit_and_watch
    from flowq.graph.builder import Workflow
    from flowq.protocol.jobs import job_options

    options = job_options(
        on_error=on_error.value,
        retries=retries,
        fail_fast=fail_fast,
        priority=priority,
        cache=not no_cache,
        seed=read_seed(seed),
        **o.given(
            notify=notify,
            window=window,
            max_pending_keys=max_pending_keys,
            max_pending_messages_per_key=max_pending_messages_per_key,
        ),
    )
    submit_and_watch(
        Workflow.load(workflow),
        options,
        read_embedded_options(workers, tags, nodes, comfyui, o.read_llm(llm, llm_model, llm_requests)),
        params=read_params(param),
        model=model,
        out=out,
        job_id=job_id,
        update=update,
        as_json=as_json,
        detach=detach,
    )
