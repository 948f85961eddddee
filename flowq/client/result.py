"""What a job gave, for Python callers."""

from dataclasses import dataclass, field
from typing import Any

from flowq.farm.interface import Farm
from flowq.protocol.jobs import Job, JobStatus
from flowq.protocol.values import Key
from flowq.sdk.conversion import from_plain


@dataclass(frozen=True)
class Result:
    """The status, outputs and failed items of a job that has stopped."""

    job_id: str
    status: JobStatus
    error: str | None
    """Why the job failed, if it did."""
    outputs: dict[str, list[Any]]
    """Each result's values by its name, in key order. Images are `flowq.Image`, and load when they are read."""
    keys: dict[str, list[Key]] = field(repr=False)
    """The key of each of those values."""
    failures: list[dict[str, Any]]
    """The failed items, as in failures.jsonl."""

    @property
    def ok(self) -> bool:
        """Whether the job completed, with no failed item."""
        return self.status == "completed"


def result_of(farm: Farm, job: Job, names: list[str]) -> Result:
    """`names` are listed even if every item of theirs was dropped."""
    outputs: dict[str, list[Any]] = {name: [] for name in sorted(names)}
    keys: dict[str, list[Key]] = {name: [] for name in outputs}
    for record in farm.outputs(job.id):
        outputs.setdefault(record["name"], []).append(from_plain(record["value"], farm.blobs))
        keys.setdefault(record["name"], []).append(tuple(record["key"]))
    return Result(job.id, job.status, job.error, outputs, keys, [dict(line) for line in farm.failures(job.id)])
