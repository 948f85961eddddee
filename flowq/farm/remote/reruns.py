"""Redo, retry and the groups of failures, over HTTP."""

from collections.abc import Iterator, Sequence
from typing import cast

from flowq.farm.failure_groups import no_such_group
from flowq.farm.remote.session import SLOW_TIMEOUT, HttpSession, job_path
from flowq.protocol.jobs import AcceptedJob
from flowq.protocol.reruns import USUAL_EXAMPLES, FailedItem, FailureGroup, RedoneJob


class RemoteReruns:
    """The `Reruns` of a `RemoteFarm`. A request that is sent twice finds the job under way, and is refused."""

    def __init__(self, session: HttpSession) -> None:
        self._session = session

    def redo(self, job_id: str, notify: str | None = None) -> RedoneJob:
        answer = self._session.post(job_path(job_id, "/redo"), {"notify": notify}, timeout=SLOW_TIMEOUT)
        return RedoneJob.model_validate(answer)

    def retry(self, job_id: str, groups: Sequence[str], notify: str | None = None) -> AcceptedJob:
        body = {"groups": list(groups), "notify": notify}
        answer = self._session.post(job_path(job_id, "/retry"), body, timeout=SLOW_TIMEOUT)
        return AcceptedJob.model_validate(answer)

    def failure_groups(self, job_id: str, examples: int = USUAL_EXAMPLES) -> list[FailureGroup]:
        answer = self._session.get(job_path(job_id, "/failure-groups"), examples=examples)
        return cast(list[FailureGroup], answer["groups"])

    def failures_in(self, job_id: str, group: str) -> Iterator[FailedItem]:
        if not group.isalnum():  # Anything else might lead to another route.
            raise no_such_group(job_id, [group])
        return self._session.items(job_path(job_id, f"/failure-groups/{group}"))
