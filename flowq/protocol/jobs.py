"""A job as its submitter and its watchers see it."""

import re
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Literal, Self, TypeAlias, TypedDict

from pydantic import BaseModel, ConfigDict, Field, ValidationError, computed_field, field_validator

from flowq.protocol.errors import Conflict, FlowqError
from flowq.protocol.job_defaults import FAIL_FAST, MAX_PENDING, MAX_PRIORITY, MAX_SEED, MIN_PRIORITY, WINDOW
from flowq.protocol.job_defaults import JobStatus as JobStatus
from flowq.protocol.workers import LlmSetup

OnError: TypeAlias = Literal["continue", "skip", "abort"]
Request: TypeAlias = Literal["pause", "interrupt", "cancel"]
"""A pause lets running work finish. An interrupt is a pause that does not wait."""

TRANSITIONS: dict[JobStatus, frozenset[JobStatus]] = {
    "queued": frozenset({"running", "paused", "failed", "cancelled"}),
    "running": frozenset({"paused", "completed", "failed", "cancelled"}),
    "paused": frozenset({"queued", "cancelled"}),
    # Leaving an ending starts a new run.
    "completed": frozenset({"queued"}),
    "failed": frozenset({"queued"}),
    "cancelled": frozenset({"queued"}),
}
ACTIVE: frozenset[JobStatus] = frozenset({"queued", "running"})
ENDED: frozenset[JobStatus] = frozenset({"completed", "failed", "cancelled"})

JOB_ID = r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}"
NOBODY = "none"
"""In place of an address to notify, it takes a job's own away."""


def is_job_id(text: str) -> bool:
    return re.fullmatch(JOB_ID, text) is not None


class JobOptions(BaseModel):
    """The options with which a job runs."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    on_error: OnError = "continue"
    retries: int | None = Field(default=None, ge=0)
    """Replaces each node type's own number. A node's "flowq" entry in the workflow replaces both."""
    fail_fast: int = Field(default=FAIL_FAST, ge=0)
    priority: int = Field(default=0, ge=MIN_PRIORITY, le=MAX_PRIORITY)
    cache: bool = True
    latest_only: bool = False
    """In a client's view, each of a node's generations replaces the last."""
    seed: int | None = Field(default=0, ge=0, le=MAX_SEED)
    """The root of `Context.seed`. None draws one when the job is first submitted."""
    window: int = Field(default=WINDOW, ge=1)
    """How many keys a source may have in flight before it pauses."""
    max_pending_keys: int = Field(default=MAX_PENDING, ge=1)
    max_pending_messages_per_key: int = Field(default=MAX_PENDING, ge=1)
    roots: tuple[str, ...] | None = Field(default=None, json_schema_extra={"readOnly": True})
    """Set by the server, for a job that came over HTTP: the only folders whose weights its slots may load."""
    notify: str | None = Field(default=None, exclude=True, repr=False, json_schema_extra={"writeOnly": True})
    """The address to post to whenever the job stops. `none` takes it away, and None leaves it as it is.

    It may hold a secret, so it is stored apart, and a job's own options never have it.
    """

    @field_validator("notify")
    @classmethod
    def _is_address(cls, url: str | None) -> str | None:
        if url is not None and url != NOBODY:
            from flowq.protocol.webhooks import read_address

            read_address(url)
        return url


def job_options(**values: object) -> JobOptions:
    try:
        return JobOptions.model_validate(values)
    except ValidationError as error:
        faults = (
            f"The address to notify cannot be used: {fault['msg'].removeprefix('Value error, ')}."
            if fault["loc"][0] == "notify"
            else f"The option {fault['loc'][0]} is {fault['input']!r:.80}: {fault['msg']}."
            for fault in error.errors()
        )
        raise FlowqError(*faults) from None


def changed_in_flight(job_id: str, current: JobOptions, wanted: JobOptions) -> JobOptions:
    """The options with which a run that is under way goes on.

    A new leader evaluates the run again under its latest options, and must come to the results that are committed. It
    would not if failed items counted as dropped where they had not, or the other way round.
    """
    if (current.on_error == "skip") != (wanted.on_error == "skip"):
        raise Conflict(
            f'The job "{job_id}" is under way, and its on_error cannot change from {current.on_error} to '
            f"{wanted.on_error} within a run. Nothing was changed. Pause it with `flowq pause {job_id}`, "
            f"then `flowq resume {job_id} --on-error {wanted.on_error}`."
        )
    return wanted.model_copy(update={"seed": current.seed, "roots": current.roots})


class JobOrigin(TypedDict, total=False):
    """The submitting command's output folder and options for the embedded farm, so that `resume` needs neither."""

    out: str | None
    layouts: list[str]
    workers: int | None
    tags: list[str]
    packs: list[str]
    comfyui: list[str]
    llm: LlmSetup


class NodeProgress(BaseModel):
    """Counts of one node's keys in the job's current run."""

    node_id: str
    node_type: str
    on_workers: bool
    done: int = 0
    reused: int = 0
    """The part of `done` that an earlier run or the cache answered."""
    failed: int = 0
    dropped: int = 0
    aborted: int = 0
    """Keys that did not run because something before them failed."""
    total: int | None = None
    """An estimate until the node ends."""


class Progress(BaseModel):
    """How far a job's current run has come."""

    nodes: list[NodeProgress] = []
    waiting_for: list[str] = []
    """Why it makes no progress, in words that follow "Waiting for"."""
    rate: float | None = None
    """Items a second on workers, over about the last minute and without reused ones. None unless it is advancing."""
    seconds_left: float | None = None
    """At that pace."""


class ModelUsage(BaseModel):
    """What the work with one model has used. Work that names none is under the empty name."""

    model: str
    slot_seconds: float = 0
    load_seconds: float = 0
    """The part of that in which the model was being loaded."""
    cost: float | None = None
    unpriced_seconds: float = 0
    images: int = 0
    """Those that slots have made. One from the cache cost nothing, and does not count."""

    @computed_field  # type: ignore[prop-decorator]
    @property
    def cost_per_1000_images(self) -> float | None:
        """None if any of the time had no price."""
        is_known = self.images and not self.unpriced_seconds
        return 1000 * self.cost / self.images if is_known and self.cost is not None else None

    @classmethod
    def total(cls, model: str, parts: Sequence[Self]) -> Self:
        costs = [part.cost for part in parts if part.cost is not None]
        names = ("slot_seconds", "load_seconds", "unpriced_seconds", "images")
        sums = {name: sum(getattr(part, name) for part in parts) for name in names}
        return cls(model=model, cost=sum(costs) if costs else None, **sums)


class Notification(BaseModel):
    """What has become of the POST for one time that a job stopped."""

    id: str
    """Its `webhook-id`."""
    to: str
    """Only the scheme and the host, since the rest of an address may be a secret."""
    run: int
    status: JobStatus
    state: Literal["pending", "delivered", "given_up"] = "pending"
    attempts: int = 0
    error: str | None = None
    """Why the last attempt failed."""


class Job(BaseModel):
    """A job's status, options, progress and costs at one moment."""

    id: str
    name: str
    workflow_id: str
    """A hash of the workflow's nodes, edges and pinned inputs."""
    status: JobStatus
    request: Request | None
    """What an active job has been asked to do, and has not yet done."""
    run: int
    error: str | None
    options: JobOptions
    progress: Progress
    failures: int
    assets: int
    """The number of its latest asset."""
    mark_changes: int = 0
    """How often its marks have been changed."""
    last_seq: int
    created_at: datetime
    started_at: datetime | None
    ended_at: datetime | None
    # The rest is over all its runs. None means that it is not known.
    run_seconds: float | None = None
    """The durations of the runs that have stopped, added up."""
    slot_seconds: float | None = None
    """Its tasks' time on slots, with the gaps between two tasks of one run."""
    node_seconds: float | None = None
    """The part of `slot_seconds` that was spent in nodes."""
    slot_seconds_partial: bool = False
    """Some of its work was not timed, and is missing from those two and from `cost`."""
    cost: float | None = None
    """In the currency of the slots' prices. None when no slot had one."""
    unpriced_seconds: float = 0
    """The part of `slot_seconds` on slots without a price, which `cost` leaves out."""
    stored_bytes: int | None = None
    """Of the images and files that its invocations made on slots."""
    stored_bytes_partial: bool = False
    """It has runs from before that was counted."""
    notify: str | None = None
    """The scheme and the host of the address that is told when it stops."""
    notifications: list[Notification] = []
    """The latest 20, oldest first."""
    models: list[ModelUsage] = []
    """Its slot time and cost, divided up. Runs from before that was counted are not in it."""

    @computed_field  # type: ignore[prop-decorator]
    @property
    def images(self) -> int:
        """Those that models have made on slots, so not a resized copy. In a job without models, all that slots made."""
        return sum(each.images for each in self.models if each.model) or sum(each.images for each in self.models)

    @computed_field  # type: ignore[prop-decorator]
    @property
    def cost_per_1000_images(self) -> float | None:
        """With the cost of all its nodes. None if any of its time had no price."""
        return ModelUsage.total("", self.models).model_copy(update={"images": self.images}).cost_per_1000_images


def items_failed(count: int) -> str:
    """The `error` of a job whose run has reached its end, with failures on the way."""
    return f"{count:,} item{'s' * (count > 1)} failed."


class UpdateCounts(BaseModel):
    """What an update does to a job's images. One whose row was edited is removed, and another is drawn."""

    kept: int
    drawn: int
    cached: int
    """New to the job, and taken from the cache. A preview counts these as drawn."""
    removed: int


class AcceptedJob(Job):
    """The answer to a submission or a resume."""

    warnings: list[str] = []
    """Whatever was asked for and has no effect, or may not mean what it seems to."""

    @classmethod
    def of(cls, job: Job, warnings: Iterable[str] = ()) -> Self:
        return cls(**dict(job) | {"warnings": list(warnings)})
