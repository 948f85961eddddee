"""What the core asks of the shell. Each says which event answers it.

Instructions of one group are carried out in order, unless the group says otherwise. Groups never wait for each other.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from flowq.coordinator.evaluation.steps import EvaluationSpec, StepRequest
from flowq.kernel.outbox import FramesWanted
from flowq.protocol.calls import OpenCalls
from flowq.protocol.farm import FarmView
from flowq.protocol.tasks import Claim, Task
from flowq.store.rows import Changes


@dataclass(frozen=True, slots=True)
class Commit:
    """Write the changes and the place in the stream of reports, in one fenced transaction. Gives `Committed`."""

    changes: Changes
    cursor: str


@dataclass(frozen=True, slots=True)
class ListJobs:
    """Gives `JobsListed`."""

    streams: list[tuple[int, str]]
    """The jobs' serials and the nodes whose pushed values are to be counted."""
    with_drains: bool = False


WriterInstruction: TypeAlias = Commit | ListJobs
"""On SQL, and repeated until the database answers. Being in order, a listing shows every commit before it."""


@dataclass(frozen=True, slots=True)
class LoadJob:
    """Gives `JobLoaded`."""

    job: str


@dataclass(frozen=True, slots=True)
class LookUpOutcomes:
    """Gives `OutcomesFound`."""

    evaluation: int
    serial: int
    node: str
    trails: list[bytes]
    attempts_in_run: int | None
    """The run whose spent attempts are wanted too."""
    standing_in_run: int | None = None
    """The run in which earlier failures are to stand, if those are wanted too."""


@dataclass(frozen=True, slots=True)
class LookUpCache:
    """Gives `CacheFound`."""

    evaluation: int
    node: str
    keys: list[bytes]
    kept_by: int | None = None
    """The job among whose kept results to look, in place of the cache."""


@dataclass(frozen=True, slots=True)
class LookUpFrames:
    """Gives `FramesFound`."""

    evaluation: int
    serial: int
    wanted: FramesWanted
    pushed: bool
    """A client made them, and not a generator."""


@dataclass(frozen=True, slots=True)
class LookUpRecords:
    """What an earlier evaluation has recorded of these results and failures. Gives `RecordsFound`."""

    evaluation: int
    serial: int
    run: int
    results: Mapping[tuple[str, str], list[bytes]]
    """Trails, by node and handle."""
    failures: Mapping[str, list[bytes]]


LookUpInstruction: TypeAlias = LoadJob | LookUpOutcomes | LookUpCache | LookUpFrames | LookUpRecords
"""On SQL, in any order, and repeated until the database answers. Any other error gives `EvaluationFailed`."""


@dataclass(frozen=True, slots=True)
class CheckBlobs:
    """Gives `BlobsChecked`. A blob that is found is shielded from pruning."""

    evaluation: int
    blobs: Mapping[str, int]
    """Their sizes."""


@dataclass(frozen=True, slots=True)
class IdentifyStore:
    """Gives `StoreIdentified`."""


@dataclass(frozen=True, slots=True)
class SpillTask:
    """Store a task that is too large for a message. Gives `TaskSpilled`."""

    task: Task


@dataclass(frozen=True, slots=True)
class FetchReport:
    """Read a report that was too large for a message. Gives `ReportFetched`."""

    task: str
    blob: str
    job: str


@dataclass(frozen=True, slots=True)
class DiscardBlobs:
    """These held a task or its reports. It is not answered, since `flowq prune` finds any that are left."""

    blobs: list[str]


StoreInstruction: TypeAlias = CheckBlobs | IdentifyStore | SpillTask | FetchReport | DiscardBlobs
"""On the blob store, in any order."""


@dataclass(frozen=True, slots=True)
class ReadReports:
    """Gives `ReportsRead`, as soon as there are any, or after a short wait. It is a group by itself."""

    cursor: str
    count: int


@dataclass(frozen=True, slots=True)
class Survey:
    """Read the heartbeats, and whatever would show that Redis has lost its data. Gives `Surveyed`."""

    cursor: str
    catalogs: list[str]
    """The names of announced sets of descriptors to fetch."""
    inventories: tuple[str, ...] = ()
    """And those of servers' inventories."""


@dataclass(frozen=True, slots=True)
class Establish:
    """Fence out earlier leaders, and put these claims back if they are gone. Gives `Established`."""

    running: Mapping[str, Claim]


@dataclass(frozen=True, slots=True)
class SendTasks:
    """Offer each claim, then put its task on its slot's queue. Only a failure is answered."""

    tasks: list[tuple[Claim, Task]]


@dataclass(frozen=True, slots=True)
class Withdraw:
    """Remove claims. Gives `Withdrawn`."""

    unclaimed: list[str]
    """Only if no slot has taken them."""
    regardless: list[str]
    """Removing the claim of a running task cancels it."""


@dataclass(frozen=True, slots=True)
class RemoveChannels:
    jobs: list[str]


@dataclass(frozen=True, slots=True)
class CleanUp:
    """Remove the heartbeats of the slots that are `gone`, and every claim, queue and catalog that is not listed."""

    gone: list[str]
    tasks: list[str]
    alive: list[str]
    catalogs: list[str]


TaskInstruction: TypeAlias = Survey | Establish | SendTasks | Withdraw | RemoveChannels | CleanUp


@dataclass(frozen=True, slots=True)
class Publish:
    events: Mapping[str, list[bytes]]
    """Packed, by job."""
    ended: list[str]


@dataclass(frozen=True, slots=True)
class Trim:
    """Forget the reports up to this committed place, and the claims of these tasks."""

    cursor: str
    tasks: list[str]


@dataclass(frozen=True, slots=True)
class PublishView:
    view: FarmView


@dataclass(frozen=True, slots=True)
class AnswerOpenCalls:
    token: str
    """Its reader's."""
    calls: OpenCalls


UpkeepInstruction: TypeAlias = Publish | Trim | PublishView | AnswerOpenCalls
RedisInstruction: TypeAlias = ReadReports | TaskInstruction | UpkeepInstruction
"""Tried once. A failure gives `RedisFailed`, and a success with nothing to say gives `RedisDone`."""


@dataclass(frozen=True, slots=True)
class StartEvaluation:
    evaluation: int
    """Numbers it within this leader's term, so that a late answer is never taken for another's."""
    spec: EvaluationSpec


@dataclass(frozen=True, slots=True)
class Evaluate:
    """One step, bounded by time. Gives `Evaluated` or `EvaluationFailed`."""

    evaluation: int
    request: StepRequest


@dataclass(frozen=True, slots=True)
class CloseEvaluation:
    """Also in the middle of a step."""

    evaluation: int


EvaluationInstruction: TypeAlias = StartEvaluation | Evaluate | CloseEvaluation
"""Each evaluation is a group."""


@dataclass(frozen=True, slots=True)
class Log:
    level: int
    text: str
    about: Mapping[str, object] = field(default_factory=dict)
    error: BaseException | None = None


@dataclass(frozen=True, slots=True)
class StepDown:
    """Redis has heard from a later leader."""


Instruction: TypeAlias = (
    WriterInstruction | LookUpInstruction | StoreInstruction | RedisInstruction | EvaluationInstruction | Log | StepDown
)
