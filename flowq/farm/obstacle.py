"""What a job cannot record about itself: that the whole farm is held up."""

import time
from collections.abc import Callable

from flowq.farm.interface import Farm
from flowq.protocol.jobs import ACTIVE, Job, Progress

_CHECK_SECONDS = 4


def with_obstacle(job: Job, farm: Farm) -> Job:
    """The reasons that it had are then out of date, so the obstacle replaces them."""
    if job.status not in ACTIVE or (obstacle := farm.obstacle()) is None:
        return job
    return job.model_copy(update={"progress": Progress(nodes=job.progress.nodes, waiting_for=[obstacle])})


class ObstacleWatch:
    """Asks now and then. An obstacle counts once it is seen twice in a row, since a farm takes a moment to start."""

    def __init__(self, ask: Callable[[], str | None]) -> None:
        self._ask, self._asked_at = ask, time.monotonic()
        self._seen: str | None = None
        self.lasting: str | None = None

    def take_turn(self) -> bool:
        """True for one caller in every few seconds, who must then `check`."""
        if is_due := time.monotonic() - self._asked_at > _CHECK_SECONDS:
            self._asked_at = time.monotonic()
        return is_due

    def check(self) -> None:
        earlier, self._seen = self._seen, self._ask()
        self.lasting = earlier if earlier == self._seen else None

    def poll(self) -> str | None:
        if self.take_turn():
            self.check()
        return self.lasting
