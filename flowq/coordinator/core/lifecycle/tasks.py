"""The tasks that slots have been sent, and that have not ended."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from flowq.coordinator.core.invocations.invocation import Invocation
from flowq.coordinator.core.lifecycle.lifecycle import Lifecycle
from flowq.coordinator.core.slots.registry import Slot
from flowq.placement.slots import PlacedTask
from flowq.protocol.tasks import Claim, Report

_SUBSCRIBED_SECONDS = 2.0


class Withdrawal(IntEnum):
    """Why a task's claim is to be removed. A later reason replaces an earlier one."""

    RECALL = 1
    """Placement has a better use for it, or its job is pausing. A slot that has claimed it keeps it."""
    UNANSWERED = 2
    """Its slot keeps saying that it is idle. If it turns out to be claimed, the slot gets one more chance."""
    CANCEL = 3
    """Its job has stopped, or needs its slot. A slot that has claimed it ends it once the claim is gone."""
    SLOT_LOST = 4


@dataclass(eq=False, slots=True)
class SentTask:
    """One task, from when it is sent until it has ended and its results are committed."""

    id: str
    slot: Slot
    claim: Claim
    placed: PlacedTask | None = None
    """None for a task of an earlier leader, and for one that is `computed`."""
    owner: Lifecycle | None = None
    """None while its job has no run that could take its reports: it is an orphan until one adopts it."""
    invocations: list[Invocation] = field(default_factory=list)
    computed: bool = False
    """Its calls are over, so it no longer occupies its slot, which is still storing its results."""
    spilling: bool = False
    """It is being stored, and has not been sent."""
    unfetched: deque[Report] = field(default_factory=deque)
    """A report that is being fetched from the blob store, and those that came after it."""
    blobs: list[str] = field(default_factory=list)
    """Those that hold it or its reports."""
    last_beat: int = 0
    unlisted_beats: int = 0
    """In how many heartbeats in a row its slot has not listed it, since it was computed."""
    last_commit: int = 0
    """The commit that has its latest signals."""
    output_bytes: int = 0
    ending: Report | None = None
    """Its last report, while its signals wait for their commit."""
    withdrawal: Withdrawal | None = None
    """From when that is wanted until Redis has answered."""
    cancelled: bool = False
    doubted: bool = False
    """It was found claimed while its slot seemed idle."""
    channel: str = ""
    subscribed_at: float = -math.inf
    """When its slot last said that it does nothing but wait on that channel."""

    def is_subscribed(self, now: float) -> bool:
        return now - self.subscribed_at < _SUBSCRIBED_SECONDS and not (self.computed or self.ending)

    def unanswered(self) -> list[Invocation]:
        return [invocation for invocation in self.invocations if invocation.task == self.id]


class TaskEnd(NamedTuple):
    """What a task's end means for the invocations that it has not answered."""

    task: SentTask
    report: Report | None = None
    """Its last one. Without it, the task was withdrawn or has vanished."""
    lost: bool = False
    """It had begun, and has vanished."""


class Signals(NamedTuple):
    """A report that has signals. Its task is None if that has already been given up."""

    task: SentTask | None
    report: Report


class TaskTable:
    """The open tasks by id and by job, and the news of orphans that waits for their job's run."""

    def __init__(self) -> None:
        self.by_id: dict[str, SentTask] = {}
        self._by_job: dict[str, dict[SentTask, None]] = {}
        self.deferred: dict[str, list[Signals | TaskEnd]] = {}
        self.inherited = False
        """The claims of earlier leaders have been read."""
        self.spent_claims: list[str] = []
        """Of tasks that have ended."""

    def __iter__(self) -> Iterator[SentTask]:
        return iter(list(self.by_id.values()))

    def of_job(self, job: str) -> list[SentTask]:
        return list(self._by_job.get(job, ()))

    def has_work_of(self, job: str) -> bool:
        return job in self._by_job or job in self.deferred

    def add(self, task: SentTask) -> None:
        self.by_id[task.id] = task
        self._by_job.setdefault(task.claim.job, {})[task] = None

    def remove(self, task: SentTask) -> None:
        del self.by_id[task.id]
        del (others := self._by_job[task.claim.job])[task]
        if not others:
            del self._by_job[task.claim.job]
        self.spent_claims.append(task.id)
