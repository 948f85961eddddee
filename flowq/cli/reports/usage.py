"""What a job has used over all its runs, in words. A figure that is not known is never shown as 0."""

from flowq.cli.terminal import duration
from flowq.protocol.jobs import Job
from flowq.protocol.values import size_in_words


def time_taken(job: Job) -> str:
    """Of a job that has ended."""
    if job.run_seconds is not None:
        return duration(job.run_seconds) + (f" over {job.run} runs" if job.run > 1 else "")
    # An earlier flowq's server knows only the last run.
    last = (job.ended_at - job.started_at).total_seconds() if job.ended_at and job.started_at else 0
    return duration(last) + (" of its last run" if job.run > 1 else "")


def usage_line(job: Job) -> str:
    """Empty for a job that has used no slot."""
    if job.slot_seconds == 0 and job.stored_bytes == 0:
        return ""
    return " ".join(filter(None, (_slot_time(job), _cost(job), _cost_of_images(job), _stored(job))))


def _slot_time(job: Job) -> str:
    if job.slot_seconds is None:
        return "Slot time: unknown."
    if not job.slot_seconds:
        return "Slot time: not reported yet."
    busy = f"{min((job.node_seconds or 0) / job.slot_seconds, 1):.0%} busy"
    if job.slot_seconds_partial:
        return f"Slot time: at least {duration(job.slot_seconds)} (some work was not timed), {busy}."
    return f"Slot time: {duration(job.slot_seconds)}, {busy}."


def money(amount: float) -> str:
    return "under 0.0001" if 0 < amount < 0.0001 else f"{amount:,.{4 if 0 < amount < 0.1 else 2}f}"


def _cost(job: Job) -> str:
    if job.cost is None:
        return ""
    amount = money(job.cost)
    if job.unpriced_seconds:
        return f"Cost: {amount}, without {duration(job.unpriced_seconds)} on slots that have no price."
    return f"Cost: {amount}{' for the work that was timed' if job.slot_seconds_partial else ''}."


def _cost_of_images(job: Job) -> str:
    return "" if job.cost_per_1000_images is None else f"For 1,000 images: {money(job.cost_per_1000_images)}."


def _stored(job: Job) -> str:
    if job.stored_bytes is None:
        return "Stored: unknown."
    return f"Stored: {'at least ' if job.stored_bytes_partial else ''}{size_in_words(job.stored_bytes)}."
