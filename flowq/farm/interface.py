"""What commands need of a farm, whether they reach its servers directly or its HTTP API."""

import hashlib
import secrets
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from flowq.graph.model import Graph
from flowq.pinning.files import LocalFiles
from flowq.protocol.assets import AssetRecord
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.errors import FlowqError
from flowq.protocol.events import Event
from flowq.protocol.farm import FarmView, Finding, Pruned, SlotView
from flowq.protocol.jobs import AcceptedJob, Job, JobOptions, JobOrigin, Request, UpdateCounts, is_job_id
from flowq.protocol.results import FailureLine, ResultLine
from flowq.protocol.values import pack
from flowq.sdk.interfaces import Blobs

if TYPE_CHECKING:
    from flowq.farm.review.interface import Review
    from flowq.protocol.operating import Timeline, Unloaded
    from flowq.protocol.reruns import Reruns
    from flowq.protocol.review import ImageFilter


def checked_job_id(job_id: str | None) -> str:
    """The given id, or a new one that sorts by time."""
    if job_id is None:
        return f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"
    if not is_job_id(job_id):
        raise FlowqError(
            f"{job_id!r:.120} cannot be a job id. "
            "Use up to 100 letters, digits, dots, dashes and underscores, starting with a letter or a digit."
        )
    return job_id


def workflow_id_of(graph: Graph) -> str:
    """It leaves out how nodes are drawn and how they are retried, which change no result."""
    nodes = sorted((n.id, n.type, n.label, pack(sorted((n.data | n.pinned).items()))) for n in graph.nodes)
    edges = [(e.source, e.source_handle, e.target, e.target_handle, e.edge_type) for e in graph.edges]
    return hashlib.sha256(pack([nodes, edges])).hexdigest()[:16]


@dataclass(frozen=True, slots=True)
class Submission:
    """Everything that a farm needs to create a job."""

    job_id: str
    graph: Graph
    """Checked and pinned."""
    descriptors: Mapping[str, Descriptor]
    options: JobOptions
    blobs: Iterable[str] = ()
    """Those that pinning stored, which must be kept as long as the job is."""
    origin: JobOrigin = field(default_factory=JobOrigin)
    known_as: str | None = None
    """Its `workflow_id`, if it had one before the server pinned it further."""

    @property
    def workflow_id(self) -> str:
        return self.known_as or workflow_id_of(self.graph)


class Operator(Protocol):
    """Steers a farm's slots and reads their history. A name is a slot's, a worker's or a host's."""

    def set_priority(self, job_id: str, priority: int) -> Job:
        """Whatever its status, which stays as it is."""

    def drain(self, name: str, undo: bool = False) -> list[SlotView]:
        """Returns those slots once the leader has taken it in, which is before their work has ended."""

    def unload(self, name: str | None = None) -> "list[Unloaded]": ...

    def timeline(self, hours: float) -> "Timeline": ...


class Farm(Protocol):
    """Submits, controls and reads jobs, so that a command works the same on an embedded, direct or served farm.

    Every method raises FlowqError with the remedy.
    """

    @property
    def blobs(self) -> Blobs: ...

    @property
    def review(self) -> "Review": ...

    @property
    def operator(self) -> Operator: ...

    def descriptors(self) -> Mapping[str, Descriptor]:
        """The node types that its coordinator and workers have announced."""

    def store_files(self, files: LocalFiles) -> None:
        """Store those of the pinned files that it lacks. Raises OSError when one cannot be read or written."""

    def submit(self, submission: Submission, *, again: bool = False, update: bool = False) -> AcceptedJob:
        """The same workflow under the same id is that job.

        With `again` the job gets these options whole, and a new run if it has stopped. Without, a job that is under
        way gets those that were set, and one that has stopped stays as it is.

        With `update`, which implies `again`, another workflow or seed becomes the job's in a new run. If the job is
        under way, it is asked to pause and Conflict is raised: submit again once it has stopped.
        """

    def preview_update(self, submission: Submission, files: LocalFiles) -> UpdateCounts:
        """What an update would do to the job's images. The job stays as it is."""

    def resume(self, job_id: str, options: Mapping[str, Any] | None = None) -> AcceptedJob:
        """Change those of the job's options, and start a new run unless one is under way."""

    @property
    def reruns(self) -> "Reruns":
        """Redo, retry, and failures by cause."""

    def stop(self, job_id: str, request: Request) -> Job: ...

    def job(self, job_id: str) -> Job: ...

    def jobs(self, limit: int = 50, before: str | None = None) -> list[Job]:
        """The newest first."""

    def origin(self, job_id: str) -> JobOrigin: ...

    def follow(self, job_id: str, after: int = 0, *, recent: bool = False) -> Iterator[list[Event]]:
        """The events after that `job_seq`, until the job stops. A list, perhaps empty, comes about each second.

        Display-only events start from now. With `recent`, those that Redis still holds come too.
        """

    def assets(self, job_id: str, after: int = 0, limit: int = 1000, *, retired: bool = False) -> list[AssetRecord]:
        """In commit order, after that number."""

    def manifest(self, job_id: str, only: "ImageFilter | None" = None) -> Iterator[AssetRecord]:
        """The current assets, or those that the filter means, in key order and with their marks."""

    def outputs(self, job_id: str) -> Iterator[ResultLine]: ...

    def failures(self, job_id: str) -> Iterator[FailureLine]: ...

    def view(self) -> FarmView | None:
        """None when no coordinator is leading."""

    def obstacle(self) -> str | None:
        """What holds up every job, if anything does, in words that follow "Waiting for". It needs no database."""

    def diagnose(self, blobs: bool = False) -> list[Finding]:
        """With `blobs`, every job is checked for any that the store has lost."""

    def prune(
        self, older_than: float | None, job_ids: Sequence[str] = (), *, dry_run: bool = False, keep_blobs: bool = False
    ) -> Pruned:
        """Remove the named jobs, those that ended that many seconds ago, and the blobs that nothing refers to.

        With `keep_blobs` no blob is removed, which spares a pass over the whole store.
        """

    def close(self) -> None: ...
