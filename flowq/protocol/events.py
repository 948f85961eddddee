"""Events are plain dicts with a "type". docs/events.md lists their fields."""

import time
from typing import Any, TypeAlias

from flowq.protocol.jobs import JobStatus

Event: TypeAlias = dict[str, Any]


def job_update(job_id: str, workflow_id: str, seq: int, status: JobStatus, run: int, **fields: Any) -> Event:
    stamp = {"job_id": job_id, "workflow_id": workflow_id, "job_seq": seq, "time": time.time()}
    return {"type": "job_update", **stamp, "status": status, "run": run, "error": None, **fields}
