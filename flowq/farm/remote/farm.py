"""A farm reached through its HTTP API."""

import functools
import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from flowq.farm.interface import Operator, Submission
from flowq.farm.obstacle import ObstacleWatch
from flowq.farm.remote.blobs import RemoteBlobs
from flowq.farm.remote.follower import RemoteFollower
from flowq.farm.remote.session import RETRYABLE, SLOW_TIMEOUT, HttpSession, job_path, packed
from flowq.pinning.code import refuse_other_code
from flowq.pinning.files import LocalFiles
from flowq.pinning.listed import named_blobs
from flowq.protocol.assets import AssetRecord
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.errors import FarmUnavailable
from flowq.protocol.events import Event
from flowq.protocol.farm import FarmView, Finding, Pruned
from flowq.protocol.jobs import AcceptedJob, Job, JobOrigin, Request, UpdateCounts, is_job_id
from flowq.protocol.results import FailureLine, ResultLine
from flowq.protocol.values import Values

if TYPE_CHECKING:
    from flowq.farm.review.interface import Review
    from flowq.protocol.reruns import Reruns
    from flowq.protocol.review import ImageFilter


class RemoteFarm:
    """The `Farm` of a process that has only FLOWQ_URL and a token. Each method calls the API, retrying in an outage."""

    def __init__(self, url: str, token: str | None, home: Path | None = None) -> None:
        """Each job's output folder is noted in `home`. A server is never asked where this machine should write."""
        self.session = HttpSession(url, token)
        self.blobs = RemoteBlobs(self.session)
        self.obstacles = ObstacleWatch(self.obstacle)
        """For all who wait on its jobs, however many they are."""
        self._origins = (
            home and home / "remote" / hashlib.sha256(ascii(self.session.display_url).encode()).hexdigest()[:12]
        )

    @functools.cached_property
    def review(self) -> "Review":
        from flowq.farm.review.remote import RemoteReview

        return RemoteReview(self.session)

    @property
    def operator(self) -> Operator:
        from flowq.farm.remote.operator import RemoteOperator

        return RemoteOperator(self.session)

    def descriptors(self) -> Mapping[str, Descriptor]:
        return {fields["type"]: Descriptor.model_validate(fields) for fields in self.session.items("/api/nodes")}

    def store_files(self, files: LocalFiles) -> None:
        self.blobs.upload(files)

    def _body(self, submission: Submission) -> Values:
        refuse_other_code(submission.descriptors, self.descriptors)
        notify = {"notify": url} if (url := submission.options.notify) else {}
        return {
            "graph": submission.graph.document(),
            "job_id": submission.job_id,
            "options": submission.options.model_dump(exclude_unset=True) | notify,
            "blobs": named_blobs(submission.blobs),
        }

    def preview_update(self, submission: Submission, files: LocalFiles) -> UpdateCounts:
        self.store_files(files)
        counts = self.session.post("/api/internal/preview-update", self._body(submission), timeout=SLOW_TIMEOUT)
        return UpdateCounts.model_validate(counts)

    def submit(self, submission: Submission, *, again: bool = False, update: bool = False) -> AcceptedJob:
        # An earlier server refuses a field that it does not know.
        body = self._body(submission) | {"restart": again} | ({"update": True} if update else {})
        job = AcceptedJob.model_validate(self.session.post("/api/jobs", body, timeout=SLOW_TIMEOUT))
        if self._origins and (out := submission.origin.get("out")):
            noted = {"out": out, "layouts": submission.origin.get("layouts", [])}
            with suppress(OSError):
                self._origins.mkdir(parents=True, exist_ok=True)
                (self._origins / f"{job.id}.json").write_text(json.dumps(noted))
        return job

    def origin(self, job_id: str) -> JobOrigin:
        with suppress(OSError, ValueError):
            if self._origins and is_job_id(job_id):
                return cast(JobOrigin, dict(json.loads((self._origins / f"{job_id}.json").read_bytes())))
        return {}

    def resume(self, job_id: str, options: Mapping[str, Any] | None = None) -> AcceptedJob:
        path = job_path(job_id, "/resume")
        return AcceptedJob.model_validate(self.session.post(path, dict(options or {}), timeout=SLOW_TIMEOUT))

    @property
    def reruns(self) -> "Reruns":
        from flowq.farm.remote.reruns import RemoteReruns

        return RemoteReruns(self.session)

    def stop(self, job_id: str, request: Request) -> Job:
        route = {"pause": "/pause", "interrupt": "/pause?now=true", "cancel": "/cancel"}[request]
        # Somebody is waiting at a terminal, and must soon learn that the job has not been stopped.
        return Job.model_validate(self.session.retrying(lambda: self.session.send("POST", job_path(job_id, route)), 15))

    def push(self, job_id: str, name: str, values: list[Any], *, end: bool = False, known: int = 0) -> int:
        """Returns the stream's length. `known` is what that was before, by which a repeated push adds nothing."""
        body = {"name": name, "values": values, "end": end}

        def attempt() -> int:
            request, body["start"] = packed(body), known
            return int(self.session.send("POST", job_path(job_id, "/push"), **request)["count"])

        return self.session.retrying(attempt)

    def job(self, job_id: str) -> Job:
        return Job.model_validate(self.session.get(job_path(job_id)))

    def jobs(self, limit: int = 50, before: str | None = None) -> list[Job]:
        return list(map(Job.model_validate, islice(self.session.items("/api/jobs", limit, before=before), limit)))

    def result_names(self, job_id: str) -> list[str]:
        return [name for node in self.session.get(job_path(job_id, "/graph"))["nodes"] for name in node["results"]]

    def follow(self, job_id: str, after: int = 0, *, recent: bool = False) -> Iterator[list[Event]]:
        return RemoteFollower(self.session, job_id, after, recent).batches()

    def assets(self, job_id: str, after: int = 0, limit: int = 1000, *, retired: bool = False) -> list[AssetRecord]:
        query = {"job_id": job_id, "order": "oldest", "after": after, "retired": retired, "files": False}
        return list(islice(self.session.items("/api/assets", limit, **query), limit))

    def manifest(self, job_id: str, only: "ImageFilter | None" = None) -> Iterator[AssetRecord]:
        if only:
            return self.review.images(job_id, only).images
        return self.session.items("/api/assets", job_id=job_id, order="key", files=False)

    def outputs(self, job_id: str) -> Iterator[ResultLine]:
        return self.session.items(job_path(job_id, "/outputs"))

    def failures(self, job_id: str) -> Iterator[FailureLine]:
        return self.session.items(job_path(job_id, "/failures"))

    def view(self) -> FarmView | None:
        view = self.session.get("/api/workers")
        return None if view["leader"] is None else FarmView.model_validate(view)

    def obstacle(self) -> str | None:
        """One try: whoever follows a job outlasts any outage of the server, and may have a deadline."""
        with suppress(*RETRYABLE):
            return cast(str | None, self.session.send("GET", "/api/workers", timeout=5).get("waiting_for"))
        return None

    def diagnose(self, blobs: bool = False) -> list[Finding]:
        try:
            slow = {"params": {"blobs": True}, "timeout": SLOW_TIMEOUT} if blobs else {}
            found = self.session.retrying(lambda: self.session.send("GET", "/api/doctor", **slow))
            findings = list(map(Finding.model_validate, found))
        except FarmUnavailable as error:
            return [Finding(part="api", verdict="FAULT", text=str(error))]
        return [
            Finding(part="api", verdict="ok", text=f"{self.session.display_url} answers, and takes the token."),
            *findings,
        ]

    def prune(
        self, older_than: float | None, job_ids: Sequence[str] = (), *, dry_run: bool = False, keep_blobs: bool = False
    ) -> Pruned:
        body = {"older_than": older_than, "job_ids": list(job_ids), "dry_run": dry_run}
        body |= {"keep_blobs": True} if keep_blobs else {}  # An earlier server refuses a field that it does not know.
        return Pruned.model_validate(self.session.post("/api/prune", body, timeout=SLOW_TIMEOUT))

    def close(self) -> None:
        self.session.close()
