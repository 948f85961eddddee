"""`flowq run`."""

from typing import Annotated

from flowq.cli import options as o
from flowq.cli.parsing.declaring import option
from flowq.protocol.job_defaults import read_seed


def run(
    workflow: o.WorkflowArgument,
    param: o.Params = None,
    model: o.DefaultModel = None,
    seed: Annotated[
        str,
        option("S", "The job's seed, from which each node's follows: a number, or `random` to draw and record one."),
    ] = "0",
    *,
    following: o.FollowFlags,
    job: o.JobFlags,
    backpressure: o.BackpressureFlags,
    embedded: o.EmbeddedFlags,
) -> None:
    """Run a workflow file.

    It checks the workflow, follows the job to its end and writes the output folder. Ctrl-C pauses the job.

        flowq run workflow.json --param prompts=prompts.csv --model procedural --out results
        flowq run workflow.json --nodes my_nodes.py --job-id night --detach
    """
    from flowq.cli.submission import read_embedded_options, read_params, submit_and_watch
    from flowq.graph.builder import Workflow
    from flowq.protocol.jobs import job_options

    options = job_options(
        on_error=job.on_error.value,
        retries=job.retries,
        fail_fast=job.fail_fast,
        priority=job.priority,
        cache=not job.no_cache,
        seed=read_seed(seed),
        **o.given(notify=following.notify, **vars(backpressure)),
    )
    loaded, embedded_options = Workflow.load(workflow), read_embedded_options(embedded)
    submit_and_watch(loaded, options, embedded_options, job, following, params=read_params(param), model=model)
