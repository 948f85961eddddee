"""What a job cannot record about itself: that the whole farm is held up."""

from flowq.farm.interface import Farm
from flowq.protocol.jobs import ACTIVE, Job, Progress


def with_obstacle(job: Job, farm: Farm) -> Job:
    """The reasons that it had are then out of date, so the obstacle replaces them."""
    if job.status not in ACTIVE or (obstacle := farm.obstacle()) is None:
        return job
    return job.model_copy(update={"progress": Progress(nodes=job.progress.nodes, waiting_for=[obstacle])})
