"""From a workflow to a job. Everything that can be wrong with it is found before anything is stored or started."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from flowq.client.folder import OutputFolder
from flowq.farm.interface import Farm, Submission
from flowq.farm.released_workflows import released_id
from flowq.graph.model import Graph
from flowq.graph.plan import Plan
from flowq.output.layouts import Layouts
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.errors import FlowqError, NotFound
from flowq.protocol.jobs import AcceptedJob, Job, JobOptions, JobOrigin, UpdateCounts
from flowq.sdk.registry import definitions, descriptor_for


class KnownNodes(Mapping[str, Descriptor]):
    """This process's node types, and then the farm's, which is asked only for one that a pack may have."""

    def __init__(self, announced: Callable[[], Mapping[str, Descriptor]]) -> None:
        self._announced = cache(announced)

    def __getitem__(self, node_type: str) -> Descriptor:
        return descriptor_for(node_type, self._announced)

    def __iter__(self) -> Iterator[str]:
        return iter({**definitions, **self._announced()})

    def __len__(self) -> int:
        return sum(1 for _ in self)


@dataclass(frozen=True, slots=True)
class PreparedJob:
    """A checked and pinned workflow, of which nothing is stored until `send`."""

    submission: Submission
    plan: Plan
    files: LocalFiles
    folder: OutputFolder | None

    def earlier(self, farm: Farm) -> Job | None:
        """The job that already has its id. A watcher starts after that one's events."""
        try:
            return farm.job(self.submission.job_id)
        except NotFound:
            return None

    def _check_own_folder(self, farm: Farm) -> None:
        """Whether a folder that has this job's id may take another workflow, only the farm can tell."""
        folder, submission = self.folder, self.submission
        if folder is None or (owner := folder.owner()) is None or owner.id != submission.job_id:
            return
        if owner.workflow_id not in (submission.workflow_id, released_id(submission.graph)):
            job = self.earlier(farm)
            if not (job and (owner.workflow_id == job.workflow_id or owner.created_at == job.created_at.isoformat())):
                raise FlowqError(
                    f'{folder.path} holds the results of the job "{owner.id}" of a different workflow. --update cannot '
                    "take the change, since this farm does not have that job: it was pruned, or it ran with another "
                    "FLOWQ_HOME or FLOWQ_URL. Go back to that farm, or choose another --out."
                )
        folder.updating = True
        folder.check(submission.job_id, submission.workflow_id)

    def send(self, farm: Farm, *, again: bool = True, update: bool = False) -> AcceptedJob:
        """The answer has only those warnings that the plan has not."""
        self._check_own_folder(farm)
        with _storing():
            farm.store_files(self.files)
        job = farm.submit(self.submission, again=again, update=update)
        return AcceptedJob.of(job, (text for text in job.warnings if text not in self.plan.warnings))

    def preview_update(self, farm: Farm) -> UpdateCounts | None:
        """None if the farm has no such job."""
        self._check_own_folder(farm)
        with _storing():
            return farm.preview_update(self.submission, self.files) if self.earlier(farm) else None


@contextmanager
def _storing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FlowqError(
            f"The job's files could not be stored: {error}. Check FLOWQ_STORAGE_URL and its space."
        ) from None


def prepare_job(
    graph: Graph,
    params: Mapping[str, Any],
    nodes: Mapping[str, Descriptor],
    *,
    job_id: str,
    options: JobOptions,
    beside: Path | None = None,
    out: Path | None = None,
    layouts: Layouts | None = None,
    model: str | None = None,
    origin: JobOrigin | None = None,
) -> PreparedJob:
    """`beside` is the folder of the workflow's file."""
    files = LocalFiles(beside)
    graph, plan = prepare(graph, params, nodes, files, model)
    descriptors = {step.descriptor.type: step.descriptor for step in plan.steps.values()}
    origin = {**(origin or JobOrigin()), "out": str(out.absolute()) if out else None}
    if layouts:
        origin["layouts"] = list(layouts)
    submission = Submission(job_id, graph, descriptors, options, files.held(), origin)
    folder = None if out is None else OutputFolder(out, layouts)
    if folder and not ((owner := folder.owner()) and owner.id == job_id):
        folder.check(job_id, submission.workflow_id)
    return PreparedJob(submission, plan, files, folder)
