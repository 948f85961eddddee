"""The Celery tasks. The main process imports this only for their names, so the node machinery loads in the child."""

import functools
import logging
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from celery import shared_task, signals

from flowq.bus.queues import TASK, UNLOAD
from flowq.garbage import resume_collection

if TYPE_CHECKING:
    from flowq_worker.running.runner import TaskRunner

log = logging.getLogger(__name__)

THREADS_RUNNER: "ContextVar[TaskRunner | None]" = ContextVar("runner", default=None)
"""Set by a slot that is a thread, and so has no child."""


class ItemsFailed(Exception):
    """Marks the task as failed in Flower. The coordinator has already been told which items, and why."""


@functools.cache
def _runner() -> "TaskRunner":
    try:
        from flowq_worker.running.runner import ChildRunner

        return ChildRunner()
    finally:
        resume_collection()  # A node's cycles may hold a card's memory.


@signals.worker_process_init.connect
def _start(**_: Any) -> None:
    _runner()


@shared_task(name=TASK, throws=(ItemsFailed,), typing=False)
def invoke(payload: bytes) -> str:
    try:
        summary = (THREADS_RUNNER.get() or _runner()).run(payload)
    except Exception as error:
        log.exception("The task failed outside its node.")
        # Flower shows what is raised here, and nothing says which prompt this error may quote.
        raise ItemsFailed(f"{type(error).__name__} outside the node: see the slot's log") from None
    if summary.failed:
        failure = ItemsFailed(summary.text)
        failure.add_note(summary.traceback)
        raise failure
    return summary.text


@shared_task(name=UNLOAD, typing=False)
def unload(request: str, busy_seconds: float) -> str:
    return (THREADS_RUNNER.get() or _runner()).unload(request, busy_seconds)
