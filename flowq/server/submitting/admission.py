"""From an untrusted workflow to a job. The caller gives only a graph. Node types and roots are the farm's."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pydantic import Field, field_validator

from flowq.farm.direct import DirectFarm
from flowq.farm.interface import Submission, checked_job_id
from flowq.graph.model import Graph
from flowq.graph.plan import Plan
from flowq.graph.rewriting import without_subgraphs
from flowq.nodes.generation.engines import weights_of
from flowq.nodes.generation.loading import load_options
from flowq.nodes.generation.models import read_loras
from flowq.nodes.processors.models import KINDS, weights_for
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.errors import FlowqError
from flowq.protocol.jobs import JOB_ID, NOBODY, AcceptedJob, JobOptions, UpdateCounts, job_options
from flowq.protocol.roots import outside_roots
from flowq.protocol.values import BlobReference, references_in
from flowq.protocol.webhooks import is_listed, shown
from flowq.sdk.registry import definition_of, known_descriptors
from flowq.server import limits
from flowq.server.stored_files import Hash, missing_blobs
from flowq.server.submitting.workflow_schema import WorkflowDocument
from flowq.server.wire.models import Body

_EXAMPLE = {"nodes": [{"id": "greeting", "type": "nodetool.constant.String", "data": {"value": "hello"}}]}
_REFERENCE_FIELDS: dict[str, dict[str, type]] = {
    "file": {"size": int, "name": str},
    "image": {"size": int, "format": str, "width": int, "height": int},
}
_LONGEST_NAME = 400
_MOST_UNKNOWN = 100


class NewJob(Body):
    graph: WorkflowDocument = Field(examples=[_EXAMPLE])
    """A workflow file's content, or only its nodes and edges. Its paths are the server's, inside FLOWQ_ROOTS."""
    params: dict[str, Any] | None = None
    """Values for the workflow's input nodes, by name."""
    job_id: str | None = Field(default=None, json_schema_extra={"pattern": f"^{JOB_ID}$"})
    """Sending the same workflow under the same id answers with that job. If it is under way it takes the `options`
    that are named, and if it has stopped it keeps its own, with a warning. A different workflow gets 409."""
    name: str | None = None
    """The name to list the job by."""
    model: str | None = None
    """The model for those of its generators that name none."""
    options: JobOptions = JobOptions()
    """`on_error`, `retries`, `fail_fast`, `priority`, `cache`, `seed` (null draws one), `latest_only`, `notify`,
    `window`, `max_pending_keys` and `max_pending_messages_per_key`."""
    restart: bool = False
    """If the job exists, replace all its options with these, and start a new run if it has stopped."""
    update: bool = False
    """As `restart`, and a different workflow or seed becomes the job's. The new run keeps the results that it can.
    A job that is under way is asked to pause, and the answer is 409: send this again once it has stopped."""
    blobs: list[Hash] | None = None
    """For flowq's own clients, which pin a workflow's files themselves: the uploads that the job needs."""

    @field_validator("options", mode="before")
    @classmethod
    def _strictly(cls, options: Any) -> JobOptions:
        if isinstance(options, dict) and options.get("roots") is not None:
            raise ValueError("roots is the farm's own FLOWQ_ROOTS, and cannot be sent")
        return JobOptions.model_validate(options, strict=True)


def admit(farm: DirectFarm, new_job: NewJob) -> AcceptedJob:
    """Check the workflow, store its files and queue it. Raises FlowqError with every problem that it has."""
    submission, plan, files = _pinned(farm, new_job)
    files.upload(farm.blobs)
    job = farm.submit(submission, again=new_job.restart, update=new_job.update)
    return AcceptedJob.of(job, [*plan.warnings, *job.warnings])


def preview_update(farm: DirectFarm, new_job: NewJob) -> UpdateCounts:
    if new_job.job_id is None:
        raise FlowqError('Name the job to update in "job_id".')
    submission, _, files = _pinned(farm, new_job)
    return farm.preview_update(submission, files)


def _pinned(farm: DirectFarm, new_job: NewJob) -> tuple[Submission, Plan, LocalFiles]:
    job_id = checked_job_id(new_job.job_id)
    check_notify(farm, new_job.options.notify)
    limits.check_size(new_job.graph)
    known = known_descriptors(farm.descriptors())
    sent = without_subgraphs(Graph.from_document(new_job.graph), known)
    sent.name = new_job.name or sent.name
    _check_names(sent, known)
    # Before pinning, which would take a reference to a missing blob for an ordinary value.
    held = require_blobs(farm, [new_job.graph, new_job.params], new_job.blobs or [])
    files = LocalFiles(roots=farm.settings.roots, stored=farm.blobs)
    submission, plan = pin(farm, job_id, sent, new_job.options, files, new_job.params, new_job.model, known)
    submission = replace(submission, blobs=files.held(held))
    if new_job.blobs is not None and not (new_job.params or sent.params or new_job.model):
        # The sender's output folder knows the workflow by the hash that it had there.
        submission = replace(submission, known_as=replace(submission, graph=sent).workflow_id)
    return submission, plan, files


def pin(
    farm: DirectFarm,
    job_id: str,
    sent: Graph,
    options: JobOptions,
    files: LocalFiles,
    params: Mapping[str, Any] | None = None,
    model: str | None = None,
    known: Mapping[str, Descriptor] | None = None,
) -> tuple[Submission, Plan]:
    """`files` must be held to the farm's roots, and the job's weights then are."""
    graph, plan = prepare(sent, params or {}, known or known_descriptors(farm.descriptors()), files, model)
    roots = tuple(str(root.resolve()) for root in farm.settings.roots)
    if problems := list(_refusals(plan, roots)):
        raise FlowqError(*problems)
    descriptors = {step.descriptor.type: step.descriptor for step in plan.steps.values()}
    return Submission(job_id, graph, descriptors, options.model_copy(update={"roots": roots}), files.held()), plan


def check_notify(farm: DirectFarm, url: str | None) -> None:
    """A caller could otherwise have the coordinator post to anything on its network."""
    job_options(notify=url)
    if url and url != NOBODY and not is_listed(url, farm.settings.notify_urls):
        raise FlowqError(
            f"This farm may not notify that address at {shown(url)}. Add it to the coordinator's FLOWQ_NOTIFY_URLS."
        )


def require_blobs(farm: DirectFarm, value: Any, named: list[str]) -> frozenset[str]:
    hashes = frozenset({*named, *map(_checked, references_in(value))})
    if missing := missing_blobs(farm.blobs, sorted(hashes)):
        others = f" and {len(missing) - 1:,} more" if len(missing) > 1 else ""
        raise FlowqError(f"This farm does not have the blob {missing[0]}{others}. Upload the file to /api/blobs first.")
    return hashes


def _checked(reference: BlobReference) -> str:
    """Its hash. Nodes take a reference's fields on trust, but go by the blob itself when they decode it."""
    fields = _REFERENCE_FIELDS[reference["type"]] | ({"metadata": dict} if reference.get("metadata") else {})
    if wrong := [name for name, kind in fields.items() if type(reference.get(name)) is not kind]:
        raise FlowqError(
            f'The reference to {reference["sha256"]} has no valid "{wrong[0]}". Use it as /api/blobs gave it.'
        )
    return reference["sha256"]


def _check_names(graph: Graph, known: Mapping[str, Descriptor]) -> None:
    """Looking for what each wrong name was meant to be takes time, which a caller may not have without limit."""
    handles = (handle for edge in graph.edges for handle in (edge.source_handle, edge.target_handle))
    for name in (*(node.type for node in graph.nodes), *handles):
        if len(name) > _LONGEST_NAME:
            raise FlowqError(f'"{name:.60}..." is no node type or handle: it has over {_LONGEST_NAME} characters.')
    if len(unknown := sorted({node.type for node in graph.nodes} - known.keys())) > _MOST_UNKNOWN:
        raise FlowqError(
            f'The workflow has {len(unknown):,} unknown node types, such as "{unknown[0]}". /api/nodes lists ours.'
        )


def _refusals(plan: Plan, roots: tuple[str, ...]) -> Iterator[str]:
    for step in plan.steps.values():
        descriptor, weights = step.descriptor, []
        if descriptor.runs_on != "worker" and not definition_of(descriptor):
            yield (
                f'Node "{step.id}": {descriptor.type} runs in the coordinator, which does not have it. '
                "Start the coordinator with its pack in --nodes."
            )
        fixed = step.settings.keys() - {link.handle for link in step.links if link.role != "order"}
        if descriptor.engine and "model" in fixed:
            weights.append(weights_of(step.settings["model"]))
        if descriptor.processor and "model" in fixed:
            weights.append(weights_for(KINDS[descriptor.processor], step.settings["model"]))
        if descriptor.engine:
            weights += load_options({name: step.settings[name] for name in fixed}).replacements.values()
        if descriptor.engine and "lora" in fixed:
            with suppress(FlowqError):
                weights += [lora.name for lora in read_loras(step.settings["lora"])]
        yield from (f'Node "{step.id}": {fault}' for name in weights if (fault := outside_roots(name, roots)))


def push(farm: DirectFarm, job_id: str, name: str, values: list[Any], *, end: bool, start: int | None = None) -> int:
    require_blobs(farm, values, [])
    return farm.push(job_id, name, values, end=end, start=start)
