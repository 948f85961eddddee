"""What an operator is told of a farm: what unloading did, where the slots' time went, and what jobs have cost."""

from collections.abc import Iterable
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict

from flowq.protocol.jobs import Job, ModelUsage


class _Record(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Unloaded(_Record):
    """What one slot did when it was asked to free its models."""

    slot: str
    outcome: Literal["unloaded", "busy", "failed"]
    models: list[str] = []
    """Those that it has freed."""
    error: str | None = None


class TimeSpent(_Record):
    """Seconds."""

    busy: float = 0
    """In a node."""
    loading: float = 0
    line: float = 0
    """Waiting for Redis, the blob store or a download."""
    waiting: float = 0
    """For work."""


class Span(TimeSpent):
    """A stretch of one slot's time, with the seconds that went to each use."""

    start: float
    """In seconds since 1970, as `end` is."""
    end: float
    jobs: list[str]
    """Those that had the slot, the longest first."""


class SlotTimeline(TimeSpent):
    """What one slot has spent its time on."""

    name: str
    host: str
    is_present: bool
    """It is still one of the farm's slots."""
    cost: float | None
    """Of all this time, with or without work. None if the slot has no price."""
    jobs: dict[str, float]
    """For how many seconds each had it."""
    spans: list[Span]
    """In order. In a gap between two, the slot or the coordinator was away."""


class Timeline(_Record):
    """What each of the farm's slots has spent its time on."""

    start: float
    """The earliest time that anything is known of, within the hours asked for. In seconds since 1970."""
    end: float
    slots: list[SlotTimeline]


class JobCost(_Record):
    """What one job has used, over all its runs."""

    id: str
    name: str
    slot_seconds: float | None
    slot_seconds_partial: bool
    cost: float | None
    unpriced_seconds: float
    images: int
    cost_per_1000_images: float | None
    models: list[ModelUsage]


class Costs(_Record):
    """What some jobs have used, over all their runs."""

    jobs: list[JobCost]
    models: list[ModelUsage]
    """Over those jobs, the most used first."""
    slot_seconds: float
    cost: float | None
    """None when none of them has one."""
    unpriced_seconds: float

    @classmethod
    def of(cls, jobs: Iterable[Job]) -> Self:
        listed = [JobCost.model_validate(job, from_attributes=True) for job in jobs]
        by_name: dict[str, list[ModelUsage]] = {}
        for usage in (usage for job in listed for usage in job.models):
            by_name.setdefault(usage.model, []).append(usage)
        models = [ModelUsage.total(name, parts) for name, parts in by_name.items()]
        costs = [job.cost for job in listed if job.cost is not None]
        return cls(
            jobs=listed,
            models=sorted(models, key=lambda usage: -usage.slot_seconds),
            slot_seconds=sum(job.slot_seconds or 0 for job in listed),
            cost=sum(costs) if costs else None,
            unpriced_seconds=sum(job.unpriced_seconds for job in listed),
        )
