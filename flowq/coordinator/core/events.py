"""What the shell tells the core. All but `StopRequested` answer one of the `instructions`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from flowq.coordinator.core.instructions import RedisInstruction
from flowq.coordinator.evaluation.steps import StepResult
from flowq.graph.plan import Plan
from flowq.kernel.answers import Supplied
from flowq.protocol.assets import AssetRecord
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.jobs import Job
from flowq.protocol.servers import Inventory
from flowq.protocol.signals import Signal
from flowq.protocol.tasks import Claim, Report, Task
from flowq.store.rows import ActiveJob, Attempts, CacheEntry, NodeRow, Outcome, Pinned, Redraws, Retirement


@dataclass(frozen=True, slots=True)
class Committed:
    retirements: Sequence[Retirement] = ()
    """Where those that it had go on."""


@dataclass(frozen=True, slots=True)
class JobsListed:
    jobs: list[ActiveJob]
    streams: Mapping[tuple[int, str], tuple[int, bool]]
    """How many values have been pushed into each, and whether it has ended."""
    drains: Mapping[str, str] | None = None
    """The names that are drained, with their hosts, if they were asked for."""


@dataclass(frozen=True, slots=True)
class StoredJob:
    serial: int
    job: Job
    nodes: list[NodeRow]
    workflow: tuple[Pinned, Plan] | Exception
    """Or why it cannot be evaluated."""
    has_kept: bool = False
    """An update has filed results of it by their inputs."""
    has_standing: bool = False
    """Some failures of its last run are to stand in this one."""
    redraws: Redraws | None = None


@dataclass(frozen=True, slots=True)
class JobLoaded:
    job: str
    stored: StoredJob | None
    """None if its row is gone or cannot be read."""


@dataclass(frozen=True, slots=True)
class OutcomesFound:
    evaluation: int
    node: str
    outcomes: Mapping[bytes, Outcome]
    attempts: Mapping[tuple[bytes, str], Attempts]
    standing: Mapping[bytes, bytes]
    """By trail, the packed item_failed of each failure that is to stand."""


@dataclass(frozen=True, slots=True)
class CacheFound:
    evaluation: int
    node: str
    entries: Mapping[bytes, CacheEntry]


@dataclass(frozen=True, slots=True)
class FramesFound:
    evaluation: int
    supplied: Supplied


@dataclass(frozen=True, slots=True)
class RecordsFound:
    evaluation: int
    images: Mapping[tuple[str, str, bytes], list[AssetRecord]]
    """By node, handle and trail: the images that a result has saved, or with no handle a node."""
    failures: frozenset[tuple[str, str, bytes]]


@dataclass(frozen=True, slots=True)
class BlobsChecked:
    evaluation: int
    missing: frozenset[str]
    error: str | None = None
    """The store is failing, so nothing is known."""


@dataclass(frozen=True, slots=True)
class Evaluated:
    evaluation: int
    result: StepResult


@dataclass(frozen=True, slots=True)
class EvaluationFailed:
    evaluation: int
    error: Exception
    """A `FlowqError` is the job's own. After `StorageUnavailable` or `EvaluatorDied` it is evaluated anew."""


RunEvent: TypeAlias = (
    OutcomesFound | CacheFound | FramesFound | RecordsFound | BlobsChecked | Evaluated | EvaluationFailed
)
"""For one run alone."""


@dataclass(frozen=True, slots=True)
class StoreIdentified:
    identity: str
    """Empty while the store is failing."""


@dataclass(frozen=True, slots=True)
class TaskSpilled:
    task: Task
    """What to send. It is the whole task if the store is failing."""


@dataclass(frozen=True, slots=True)
class ReportFetched:
    task: str
    signals: list[Signal] | None
    """None while the store is failing. Empty if the blob is gone."""


@dataclass(frozen=True, slots=True)
class ReportsRead:
    cursor: str
    reports: list[Report]
    drained: bool
    """There were no more."""
    bytes: int


@dataclass(frozen=True, slots=True)
class Surveyed:
    epoch: int
    """The latest that Redis has heard of. It is 0 once Redis has lost its data."""
    heartbeats: Mapping[str, bytes]
    catalogs: Mapping[str, list[Descriptor]]
    stream_restarted: bool
    """The stream of reports has begun anew, before the cursor."""
    inventories: Mapping[str, Inventory] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Established:
    claims: Mapping[str, Claim | None]


@dataclass(frozen=True, slots=True)
class Withdrawn:
    claimed: frozenset[str]
    """Those that a slot had taken."""


@dataclass(frozen=True, slots=True)
class RedisDone:
    instruction: RedisInstruction


@dataclass(frozen=True, slots=True)
class RedisFailed:
    """It may or may not have taken effect."""

    instruction: RedisInstruction
    reason: str


@dataclass(frozen=True, slots=True)
class StopRequested:
    """Commit and publish what there is, and begin nothing more."""


CoreEvent: TypeAlias = (
    Committed
    | JobsListed
    | JobLoaded
    | RunEvent
    | StoreIdentified
    | TaskSpilled
    | ReportFetched
    | ReportsRead
    | Surveyed
    | Established
    | Withdrawn
    | RedisDone
    | RedisFailed
    | StopRequested
)
