"""The `Operator` of a process that has only FLOWQ_URL and a token. Each request is safe to repeat."""

from flowq.farm.remote.session import SLOW_TIMEOUT, HttpSession, job_path
from flowq.protocol.farm import SlotView
from flowq.protocol.jobs import Job
from flowq.protocol.operating import Timeline, Unloaded


class RemoteOperator:
    """Calls the routes behind which the server's `DirectOperator` does the work."""

    def __init__(self, session: HttpSession) -> None:
        self._session = session

    def set_priority(self, job_id: str, priority: int) -> Job:
        return Job.model_validate(self._session.post(job_path(job_id, "/priority"), {"priority": priority}))

    def drain(self, name: str, undo: bool = False) -> list[SlotView]:
        slots = self._session.post("/api/drain", {"name": name, "undo": undo}, timeout=SLOW_TIMEOUT)
        return list(map(SlotView.model_validate, slots))

    def unload(self, name: str | None = None) -> list[Unloaded]:
        answers = self._session.post("/api/unload", {"name": name}, timeout=SLOW_TIMEOUT)
        return list(map(Unloaded.model_validate, answers))

    def timeline(self, hours: float) -> Timeline:
        return Timeline.model_validate(self._session.get("/api/timeline", hours=hours))
