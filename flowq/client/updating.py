"""The submitter's side of an update: which job it is for, waiting for that to stop, and counting its images."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from flowq.client.folder import OutputFolder
from flowq.client.submitting import PreparedJob
from flowq.farm.interface import Farm
from flowq.farm.next_run.update_counts import Tally
from flowq.farm.obstacle import ObstacleWatch
from flowq.protocol.errors import Conflict, FlowqError
from flowq.protocol.jobs import ACTIVE, AcceptedJob, Job, UpdateCounts, items_failed

_POLL_SECONDS = 0.1
_MANY_ASSETS = 20_000
"""From so many, an update takes long enough to say what it is doing."""


def job_to_update(job_id: str | None, out: Path | None) -> str | None:
    """The one that is named, or else the one that the folder holds. None if that holds none yet."""
    if job_id is None and out is None:
        raise FlowqError("--update needs to know which job. Give its --job-id, or its folder as --out.")
    return job_id or (owner.id if out and (owner := OutputFolder(out).owner()) else None)


class Update(NamedTuple):
    job: AcceptedJob
    earlier: Job | None
    """As it was just before. None if the farm had no such job, so that this is its first run."""
    tally: Tally | None

    def counts(self, farm: Farm) -> UpdateCounts | None:
        """None unless the run has reached its end. Until then it is not known which images go."""
        job = farm.job(self.job.id)
        has_finished = job.status == "completed" or (job.status == "failed" and job.error == items_failed(job.failures))
        if self.tally is None or not has_finished or job.workflow_id != self.job.workflow_id:
            return None
        return self.tally.compare(farm.manifest(job.id))


def send_update(farm: Farm, prepared: PreparedJob, say: Callable[[str], None], *, counted: bool = True) -> Update:
    """A job that is under way is paused first, by the farm, and only once that has accepted the new workflow."""
    while True:
        earlier = prepared.earlier(farm)
        if earlier and earlier.assets > _MANY_ASSETS:
            say(f"Going through the images that {earlier.id} has, to see which can be kept.")
        tally = Tally(farm.manifest(earlier.id)) if earlier and counted else None
        try:
            return Update(prepared.send(farm, update=True), earlier, tally)
        except Conflict:
            job = prepared.earlier(farm)
            if job is None or earlier is None or (earlier.status not in ACTIVE and job.run == earlier.run):
                raise
        if tally:
            tally.close()
        try:
            _wait_until_stopped(farm, job, say)
        except KeyboardInterrupt:
            say(f"The job is pausing, and is not updated. Repeat the command, or `flowq resume {job.id}` as it was.")
            raise


def _wait_until_stopped(farm: Farm, job: Job, say: Callable[[str], None]) -> None:
    say(f"The job {job.id} is under way. It is updated as soon as its running work has ended.")
    obstacles, said = ObstacleWatch(farm.obstacle), None
    while job.status in ACTIVE and job.request:
        time.sleep(_POLL_SECONDS)
        obstacles.poll()
        if obstacles.lasting and obstacles.lasting != said:
            say(f"Waiting for {(said := obstacles.lasting)}")
        job = farm.job(job.id)
