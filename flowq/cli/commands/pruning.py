"""`flowq prune`."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

from flowq.cli.parsing.declaring import argument, option, switch
from flowq.cli.terminal import echo, echo_err, echo_warnings
from flowq.protocol.errors import FlowqError
from flowq.protocol.wording import counted

if TYPE_CHECKING:
    from flowq.farm.interface import Farm

_DEFAULT_AGE = "30d"
_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}


def prune(
    job_ids: Annotated[list[str] | None, argument("JOB", "A job to remove, whatever its age.")] = None,
    older_than: Annotated[
        str | None,
        option(
            "AGE",
            "Remove the jobs that ended at least this long ago: `90m`, `12h`, `7d`, `2w`, or `0` for all.",
            default=f"{_DEFAULT_AGE}, if no job is named",
        ),
    ] = None,
    dry_run: Annotated[bool, switch("--dry-run", "Say what would be removed, and remove nothing.")] = False,
) -> None:
    """Remove old jobs, and the stored files that no job needs.

    A removed job cannot be resumed, reviewed or exported, so export it first. If a job's output folder lacks some of
    its images, the command warns, so try --dry-run first. Output folders are never touched, and a
    paused job goes only if you name it. It is safe to prune while other jobs run.

        flowq prune --older-than 7d --dry-run
        flowq prune night
    """
    from flowq.embedded.connection import FarmConnection

    age = None if job_ids and older_than is None else _seconds(older_than or _DEFAULT_AGE)
    with FarmConnection() as connection:
        unexported = _unexported(connection.farm, age, job_ids or ())
        echo_warnings(
            f'The job "{job}" has {counted(count, "image")} that its output folder lacks.'
            + (f" To write them, run `flowq export {job}` first." if dry_run else "")
            for job, count in unexported.items()
        )
        pruned = connection.farm.prune(age, job_ids or (), dry_run=dry_run)
    for job in pruned.jobs:
        echo(job)
    # Scripts read this line, since the command has no --json, so its unit is always the same.
    what = f"{counted(len(pruned.jobs), 'job')} and {counted(pruned.blobs, 'blob')} ({pruned.bytes / 1e6:,.1f} MB)"
    echo(f"{'Would remove' if dry_run else 'Removed'} {what}.")
    if not (pruned.jobs or job_ids or older_than):
        echo_err(f"No job ended {_DEFAULT_AGE} ago or more. To remove newer ones, name them or give --older-than.")
    if pruned.kept:
        echo_warnings([pruned.kept])


def _unexported(farm: "Farm", age: float | None, job_ids: Sequence[str]) -> dict[str, int]:
    """The jobs that would go with images that are not in their folders, as after `--detach`, and how many those are."""
    from flowq.cli.folders import unexported_images

    counts = {}
    with suppress(FlowqError):  # Whatever is wrong, the prune itself reports it.
        for job in farm.prune(age, job_ids, dry_run=True, keep_blobs=True).jobs:
            if count := unexported_images(farm, job):
                counts[job] = count
    return counts


def _seconds(age: str) -> float:
    if not (written := re.fullmatch(r"0|([0-9]+(?:\.[0-9]+)?) ?([smhdw])", age)):
        raise FlowqError(f"--older-than is {age!r:.40}. Give a number and a unit: 90m, 12h, 7d or 2w.")
    return float(written[1]) * _UNIT_SECONDS[written[2]] if written[1] else 0
