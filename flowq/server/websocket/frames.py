"""flowq's events as NodeTool's clients expect them: results in the last `job_update`, and a `uri` on each file."""

import base64
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, Literal

from flowq.farm.direct import DirectFarm
from flowq.protocol.events import Event
from flowq.protocol.jobs import ENDED
from flowq.protocol.values import json_line, pack, references_in
from flowq.server.access.tokens import Tokens
from flowq.server.stored_files import format_of

Detail = Literal["full", "outputs", "terminal"]

_SHOWN = {"outputs": ("job_update", "output_update", "generation_complete"), "terminal": ("job_update",)}
_MOST_RESULTS = 10_000
_INLINE_BYTES = 8 << 20
"""For each frame. Further files get a link, as in binary mode."""


@dataclass(frozen=True, slots=True)
class FrameEncoder:
    """Turns one job's events into WebSocket frames, at the level of detail that the client asked for."""

    farm: DirectFarm
    tokens: Tokens
    base_url: str
    detail: Detail = "full"
    workflow_id: str | None = None
    """The client's own name for the workflow, by which it routes the events that it receives."""

    def shown(self, events: list[Event]) -> list[Event]:
        return [event for event in events if self.detail == "full" or event["type"] in _SHOWN[self.detail]]

    def frame(self, event: Event, text: bool) -> str | bytes:
        event["workflow_id"] = self.workflow_id or event["workflow_id"]
        message: Mapping[str, object] = event
        if event["type"] == "job_update" and event["status"] in ENDED:
            message = {**event, **self._ending(event["job_id"], event["run"])}
        room = _INLINE_BYTES if text else 0
        for reference in references_in(message):
            content = self._content(reference["sha256"], room) if room else None
            if content is None:
                reference["uri"] = self.base_url + self.tokens.link(f"/api/blobs/{reference['sha256']}")
            else:
                room -= len(content)
                kind = f"image/{format}" if (format := format_of(content)) else "application/octet-stream"
                reference["uri"] = f"data:{kind};base64,{base64.b64encode(content).decode()}"
        return json_line(message) if text else pack(message)

    def _content(self, sha256: str, room: int) -> bytes | None:
        with suppress(OSError), self.farm.blobs.open(sha256) as file:
            return content if len(content := file.read(room + 1)) <= room else None
        return None

    def _ending(self, job_id: str, run: int) -> dict[str, object]:
        """Only the latest run's results are kept."""
        if (job := self.farm.job(job_id)).run != run:
            return {}
        outputs: dict[str, list[Any]] = {name: [] for name in self.farm.plan(job_id).results}
        records = self.farm.outputs(job_id)
        for record in islice(records, _MOST_RESULTS):
            outputs[record["name"]].append(record["value"])
        result = {"outputs": outputs} | ({"truncated": True} if next(records, None) else {})
        seconds = (job.ended_at - job.started_at).total_seconds() if job.ended_at and job.started_at else 0.0
        return {"result": result, "duration": seconds}
