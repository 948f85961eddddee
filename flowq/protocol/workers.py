"""How a worker is to run. It reaches the worker's processes in the environment, since its URLs may hold passwords."""

import json
import os
import re
import sys
from dataclasses import asdict, dataclass, field
from typing import Self, TypedDict

_VARIABLE = "FLOWQ_WORKER_SETUP"

COMMAND = [sys.executable, "-P", "-m", "flowq_worker"]

LLM_KEY = "FLOWQ_LLM_KEY"
"""The key stays in this variable, and is in no setup, since those are stored and shown."""
LLM_REQUESTS, MAX_LLM_REQUESTS = 8, 64


class LlmSetup(TypedDict):
    """The language-model servers that a worker uses."""

    urls: list[str]
    model: str
    requests: int
    """How many run at once on each."""


_SLOT_NAME = r"((.+)-[0-9a-f]{4})-[0-9]+"
_LONGEST_OUTAGE_SECONDS = 3600.0


def names_of(slot: str) -> tuple[str, str, str]:
    """All that stand for the slot gpu1-3fa2-0: its host's gpu1, its worker's gpu1-3fa2, and its own."""
    parts = re.fullmatch(_SLOT_NAME, slot)
    return (parts[2], parts[1], slot) if parts else (slot, slot, slot)


def longest_outage_seconds(exit_when_idle: float) -> float:
    """How long a worker that exits when it is idle waits for a farm that does not answer."""
    return max(exit_when_idle, _LONGEST_OUTAGE_SECONDS)


@dataclass(frozen=True)
class WorkerSetup:
    """A worker's servers, slots and limits. Each of its slots gets a copy with its own name."""

    redis_url: str
    storage_url: str
    namespace: str
    name: str = ""
    packs: list[str] = field(default_factory=list)
    tags: list[str] = field(default_factory=list)
    gpus: list[str] | None = None
    """Indexes or UUIDs. None means all that there are, unless `devices`, `slots` or `comfyui` is given."""
    devices: list[str] = field(default_factory=list)
    """As torch names them, or MIG instances."""
    gpus_per_slot: int = 1
    slots: int | None = None
    comfyui: list[str] = field(default_factory=list)
    llm: LlmSetup | None = None
    embedded: bool = False
    """It ends when its standard input does, and without a GPU it takes GPU work on the CPU."""
    max_tasks: int | None = None
    max_memory_gb: float | None = None
    max_models: int | None = None
    model_budget_gb: float | None = None
    drain_seconds: float = 25
    price_per_hour: float | None = None
    """Of one slot."""
    exit_when_idle: float | None = None
    """Seconds."""
    json_logs: bool = False
    # The supervisor fills these in for each slot.
    device: str = "cpu"
    vram_gb: float = 0
    folder: str = ""
    peers: int = 1
    thread_slots: list[str] = field(default_factory=list)
    """The names of a language-model server's slots, which are threads of one process."""

    def environment(self) -> dict[str, str]:
        return {**os.environ, _VARIABLE: json.dumps(asdict(self))}

    @classmethod
    def inherited(cls) -> Self:
        return cls(**json.loads(os.environ[_VARIABLE]))
