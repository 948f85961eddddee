"""The farm as the leading coordinator sees it."""

from collections.abc import Iterator
from typing import Literal, TypeAlias

from pydantic import BaseModel

NO_LEADER = "a coordinator. `flowq doctor` says why none is leading."


class SlotView(BaseModel):
    name: str
    state: Literal["starting", "idle", "busy", "draining", "set aside", "refused", "paused"]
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


class Backlog(BaseModel):
    pool: str
    """The tags that the work needs, joined by commas."""
    model: str
    items: int
    """Running, ready for a slot, or still to come from a paused source."""
    seconds: float
    """Of one slot's time."""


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
