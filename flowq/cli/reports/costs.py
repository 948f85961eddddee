"""Costs as tables. A figure that is not known is a dash, and never 0."""

from flowq.cli.reports.usage import money
from flowq.cli.terminal import duration, echo, table
from flowq.protocol.jobs import ModelUsage
from flowq.protocol.operating import Costs, JobCost

_FIGURES = ("SLOT TIME", "IMAGES", "COST", "PER 1,000")


def _figures(usage: JobCost | ModelUsage) -> tuple[str, ...]:
    is_partial = isinstance(usage, JobCost) and usage.slot_seconds_partial
    return (
        "-" if usage.slot_seconds is None else duration(usage.slot_seconds) + "+" * is_partial,
        f"{usage.images:,}" if usage.images else "-",
        "-" if usage.cost is None else money(usage.cost) + "+" * (is_partial or usage.unpriced_seconds > 0),
        "-" if usage.cost_per_1000_images is None else money(usage.cost_per_1000_images) + "+" * is_partial,
    )


def _total(costs: Costs) -> str:
    if all(job.slot_seconds is None for job in costs.jobs):
        return "the slot time is unknown"
    bound = "at least " * any(job.slot_seconds_partial or job.slot_seconds is None for job in costs.jobs)
    return f"{bound}{duration(costs.slot_seconds)} of slot time{'' if costs.cost is None else f', {money(costs.cost)}'}"


def show_costs(costs: Costs) -> None:
    if not costs.jobs:
        echo("There are no jobs.")
        return
    table(("JOB", *_FIGURES, "NAME"), [(job.id, *_figures(job), job.name) for job in costs.jobs])
    if costs.models:
        echo()
        rows = [(each.model or "(none)", *_figures(each), duration(each.load_seconds)) for each in costs.models]
        table(("MODEL", *_FIGURES, "LOADING"), rows)
    echo()
    echo(f"In all: {_total(costs)}.")
    if costs.unpriced_seconds:
        echo(
            f"{duration(costs.unpriced_seconds)} was on slots without a price. To price later work, set "
            "FLOWQ_PRICE_PER_HOUR before the slots start, or give `flowq worker` --price-per-hour."
        )
    if any(job.slot_seconds_partial and job.slot_seconds is not None for job in costs.jobs):
        echo("A + marks a figure that lacks work which was not timed, as on a slot that vanished.")
