"""Gives a run that is under way its job's new options. Nothing is evaluated or run again."""

from flowq.coordinator.core.runs.run import Run
from flowq.protocol.jobs import JobOptions


def change_options(run: Run, options: JobOptions) -> None:
    """SQL has refused whatever cannot change in flight, and a later leader starts from the same options."""
    lifecycle, share = run.lifecycle, run.lifecycle.share
    before = dict(run.job.options)
    changes = ", ".join(f"{name} {value}" for name, value in options if value != before[name])
    lifecycle.context.log(f"Going on with {changes}.", job=run.job.id)
    run.job = lifecycle.job = run.job.model_copy(update={"options": options})
    for node in lifecycle.nodes.values():
        node.take_options(options)
        # A new leader would abort on meeting that failure again, so this one does.
        if node.last_failure:
            lifecycle.apply_policy(node, *node.last_failure)
    if share.priority != options.priority:
        share.priority = options.priority
        share.join(share.demand)  # To placement its work is new, and may displace tasks that have not started.
    run.stepper.change_options(options)
