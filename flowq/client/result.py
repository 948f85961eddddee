"""A job's outcome, for Python callers."""

from dataclasses import dataclass, field
from typing import Any

from flowq.farm.interface import Farm
from flowq.protocol.jobs import Job, JobStatus
from flowq.protocol.values import Key
from flowq.sdk.conversion import from_plain


@dataclass(frozen=True)
class Result:
    """What a job that has stopped gave: its status, its results and its failed items."""

    job_id: str
    status: JobStatus
    error: str | None
    outputs: dict[str, list[Any]]
    """By result name, the values in key order. Images are `flowq.Image`, and load when they are read."""
    keys: dict[str, list[Key]] = field(repr=False)
    """The key of each of those values."""
    failures: list[dict[str, Any]]
    """As in failures.jsonl."""

    @property
    def ok(self) -> bool:
        return self.status == "completed"


def result_of(farm: Farm, job: Job, names: list[str]) -> Result:
    """`names` are listed even if every item of theirs was dropped."""
    outputs: dict[str, list[Any]] = {name: [] for name in sorted(names)}
    keys: dict[str, list[Key]] = {name: [] for name in outputs}
    for record in farm.outputs(job.id):
        outputs.setdefault(record["name"], []).append(from_plain(record["value"], farm.blobs))
        keys.setdefault(record["name"], []).append(tuple(record["key"]))
    return Result(job.id, job.status, job.error, outputs, keys, [dict(line) for line in farm.failures(job.id)])
