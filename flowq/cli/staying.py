"""Shows a job until it stops, and says how it went. Ctrl-C pauses it and keeps what is done."""

import shlex
from collections.abc import Callable
from contextlib import suppress
from itertools import islice

from flowq.cli.progress import display_for
from flowq.cli.terminal import counted, duration, mention, one_line, say
from flowq.client.attending import Attendant
from flowq.farm.port import Farm
from flowq.protocol.errors import Conflict
from flowq.protocol.jobs import Job
from flowq.protocol.values import json_line

_FAILURES_SHOWN = 10


def leave_running(job: Job, as_json: bool) -> int:
    say(job.model_dump_json() if as_json else job.id)
    mention(f"It runs on. Follow it and collect its results with `flowq watch {job.id}`.")
    return 0


def stay(farm: Farm, attendant: Attendant, as_json: bool, *, owns: bool = True) -> int:
    """Returns the exit status. A command that does not own the job leaves it running when interrupted."""
    tell = mention if as_json else say
    job, interrupted = attendant.job, False
    tell(f"Job {job.id}" + (f", run {job.run}" if job.run > 1 else ""))
    try:
        with display_for(farm, job, as_json) as display:
            try:
                job = attendant.follow(display.show)
            except KeyboardInterrupt:
                interrupted = True
                if not owns:
                    raise
                with suppress(Conflict):
                    farm.stop(job.id, "interrupt")
                job = attendant.follow(display.show)
        attendant.finish()
    except KeyboardInterrupt:
        mention(f"Interrupted. Go on with `flowq {'resume' if owns else 'watch'} {job.id}`.")
        return 130
    summarise(farm, job, tell)
    if folder := attendant.folder:
        images = (
            f"{counted(folder.images, 'image file')} in {shlex.quote(str(folder.path / 'images'))}. "
            if folder.images
            else ""
        )
        tell(f"{images}Results are listed in {shlex.quote(str(folder.path))}.")
    if gatherer := _starved(job):
        tell(
            f'"{gatherer}" lacks results, since some of its items failed. To go on without those, add --on-error skip.'
        )
    if job.status != "completed":
        tell(f"{'Retry the failed items' if job.failures else 'Go on'} with `flowq resume {job.id}`.")
    return 0 if job.status == "completed" else 130 if interrupted else 1


def _starved(job: Job) -> str | None:
    """A node that gathers items, and was aborted by a failure among them."""
    gathering = (node for node in job.progress.nodes if "Collect" in node.node_type and node.aborted)
    return next((node.node_id for node in gathering), None)


def summarise(farm: Farm, job: Job, tell: Callable[[str], None]) -> None:
    for failure in islice(farm.failures(job.id), _FAILURES_SHOWN):
        tries = counted(failure["attempts"], "attempt")
        tell(f"Failed: {failure['node']} {failure['key']} after {tries}: {one_line(failure['error'], 400)}")
        tell(f"  inputs: {one_line(json_line(_telling(failure['inputs'])), 300)}")
    if job.failures > _FAILURES_SHOWN:
        tell(f"... and {job.failures - _FAILURES_SHOWN:,} more, all in failures.jsonl.")
    ending = f"is {job.status}"
    if job.status in ("completed", "failed") and job.ended_at:
        ending = f"{job.status} in {duration((job.ended_at - (job.started_at or job.ended_at)).total_seconds())}"
    reused = sum(node.reused for node in job.progress.nodes)
    saved = f" {counted(reused, 'result')} reused." if reused else ""
    tell(f"The job {ending}.{saved} {job.error or ''}".rstrip())


def _telling(inputs: dict[str, object]) -> dict[str, object]:
    """What identifies an image comes first, since the line is cut."""
    return {name: inputs[name] for name in ("row", "prompt", "seed") if name in inputs} | inputs
