"""Replaces a slot's process after so many tasks or so much memory. Only a task that it has really run counts.

Celery's own limits also count the tasks that were taken back. A process could be spent on those alone, and while the
next one starts its tasks are taken back in turn, so that the slot would never work again.
"""

import logging

import billiard.pool
from billiard.compat import mem_rss

from flowq.protocol.workers import WorkerSetup

log = logging.getLogger(__name__)

POOL_LIMIT = 1
"""The pool's memory limit. After each task the pool compares it with what `Recycler` says that the process uses."""


class Recycler:
    """Counts a child's tasks, and has Celery's pool replace the child when it has done enough or lost its card."""

    def __init__(self, setup: WorkerSetup) -> None:
        self._max_tasks, self._max_gb = setup.max_tasks, setup.max_memory_gb
        self._tasks, self._spent = 0, False
        # A patch, since billiard gives a child no public way to ask for its replacement. One that exits from a task is
        # reported as that task's failure, and a restart from the main process could come after the next task began.
        billiard.pool.mem_rss = lambda: POOL_LIMIT + self._spent  # type: ignore[attr-defined]
        logging.getLogger("multiprocessing").addFilter(lambda record: "memory limit" not in record.getMessage())

    def count_task(self, lost_context: bool = False) -> bool:
        """Returns whether the process ends after this task."""
        self._tasks += 1
        if lost_context:
            self._spent = True
            log.warning("Replacing the slot's process, which has lost its context on the card.")
        elif self._tasks == self._max_tasks:
            self._spent = True
            log.info("Replacing the slot's process, which has run %d tasks.", self._tasks)
        elif self._max_gb and (peak_gb := mem_rss() / 2**20) > self._max_gb:
            self._spent = True
            log.info("Replacing the slot's process, which has used %.2f GB of memory.", peak_gb)
        return self._spent
