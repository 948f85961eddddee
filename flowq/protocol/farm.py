"""The farm as the leading coordinator sees it."""

from collections.abc import Iterator
from typing import Literal, TypeAlias

from pydantic import BaseModel

NO_LEADER = "a coordinator. `flowq doctor` says why none is leading."

OTHER = "(other)"
"""Stands for the models or node types beyond the most that are told apart."""

RUN_SECONDS_BOUNDS = (0.01, 0.1, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 180.0, 600.0)


class SlotView(BaseModel):
    """One slot, as `flowq workers` lists it."""

    name: str
    state: Literal["starting", "idle", "busy", "draining", "set aside", "refused", "paused", "drained"]
    """A slot that takes nothing new is draining while it has work, and then drained: safe to switch off."""
    tags: list[str] = []
    device: str = ""
    vram_gb: float | None = None
    models: list[str] = []
    job: str | None = None
    node: str | None = None
    busy_share: float = 0
    """Of about the last minute, the part spent in a node. The next three are the rest."""
    loading_share: float = 0
    waiting_share: float = 0
    """For work."""
    line_share: float = 0
    """Waiting for Redis or the blob store."""
    done: int = 0
    failed: int = 0
    loads: int = 0
    notes: list[str] = []
    """Why it gets no work, or not all."""
    host: str = ""
    drained_by: str | None = None
    """The name under which it was drained: its own, its worker's or its host's."""
    idle_seconds: float | None = None
    """For how long no work has come or waited for it. It is known only if its worker exits when it is idle."""


class Backlog(BaseModel):
    pool: str
    """The tags that the work needs, joined by commas."""
    model: str
    items: int
    """Running, ready for a slot, or still to come from a paused source."""
    seconds: float
    """Of one slot's time."""
    label: str = ""
    """The model as the metrics name it. They tell only a few apart."""


class NodeWork(BaseModel):
    """What one node type has done with one model, since this coordinator began to lead."""

    node: str
    model: str
    busy_seconds: float
    load_seconds: float
    run_seconds: float
    """Of the items that succeeded."""
    runs: list[int]
    """How many of those took up to each of RUN_SECONDS_BOUNDS and more than the one before, and then the rest."""
    failures: int


Verdict: TypeAlias = Literal["ok", "warning", "FAULT"]
Findings: TypeAlias = Iterator[tuple[Verdict, str]]


class Finding(BaseModel):
    part: str
    verdict: Verdict
    text: str


class Pruned(BaseModel):
    jobs: list[str] = []
    blobs: int = 0
    bytes: int = 0
    kept: str | None = None
    """Why blobs were left that would otherwise have gone."""


class FarmView(BaseModel):
    leader: str
    slots: list[SlotView] = []
    backlog: list[Backlog] = []
    counters: dict[str, float] = {}
    """Since this coordinator began to lead."""
    commit_seconds: dict[str, int] = {}
    """How many commits took at most each of these times."""
    drained: dict[str, str] = {}
    """The names that are drained, each with its host, whether or not such a slot is here."""
    work: list[NodeWork] = []
