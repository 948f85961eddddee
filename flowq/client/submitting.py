"""From a workflow to a job. Everything that can be wrong with it is found before anything is stored or started."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from flowq.client.folder import OutputFolder
from flowq.farm.interface import Farm, Submission
from flowq.graph.model import Graph
from flowq.graph.plan import Plan
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.errors import FlowqError, NotFound
from flowq.protocol.jobs import AcceptedJob, Job, JobOptions, JobOrigin
from flowq.sdk.registry import definitions


class KnownNodes(Mapping[str, Descriptor]):
    """This process's node types, and then the farm's, which is asked only for one that is not here."""

    def __init__(self, announced: Callable[[], Mapping[str, Descriptor]]) -> None:
        self._announced = cache(announced)

    def __getitem__(self, node_type: str) -> Descriptor:
        return definitions[node_type].descriptor if node_type in definitions else self._announced()[node_type]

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

    def send(self, farm: Farm, *, again: bool = True) -> AcceptedJob:
        """The answer has only those warnings that the plan has not."""
        try:
            farm.store_files(self.files)
        except OSError as error:
            raise FlowqError(
                f"The job's files could not be stored: {error}. Check FLOWQ_STORAGE_URL and its space."
            ) from None
        job = farm.submit(self.submission, again=again)
        return AcceptedJob.of(job, (text for text in job.warnings if text not in self.plan.warnings))


def prepare_job(
    graph: Graph,
    params: Mapping[str, Any],
    nodes: Mapping[str, Descriptor],
    *,
    job_id: str,
    options: JobOptions,
    beside: Path | None = None,
    out: Path | None = None,
    model: str | None = None,
    origin: JobOrigin | None = None,
) -> PreparedJob:
    """`beside` is the folder of the workflow's file."""
    files = LocalFiles(beside)
    graph, plan = prepare(graph, params, nodes, files, model)
    descriptors = {step.descriptor.type: step.descriptor for step in plan.steps.values()}
    origin = {**(origin or JobOrigin()), "out": str(out.absolute()) if out else None}
    submission = Submission(job_id, graph, descriptors, options, files.held(), origin)
    folder = None if out is None else OutputFolder(out)
    if folder:
        folder.check(job_id, submission.workflow_id)
    return PreparedJob(submission, plan, files, folder)
