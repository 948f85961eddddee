"""Works out a redo: which invocations get which seeds, and what its user should know first."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from flowq.farm.next_run.redo_sources import PastInvocation, RedoSources, SkipReason
from flowq.farm.next_run.stored_run import StoredRun
from flowq.graph.plan import Plan
from flowq.nodes.generation.tables import REQUEST
from flowq.output.names import file_name
from flowq.output.scratch import scratch
from flowq.protocol.assets import AssetRecord
from flowq.protocol.errors import Conflict, FarmUnavailable, StorageUnavailable
from flowq.protocol.jobs import Job
from flowq.protocol.review import ImageFilter
from flowq.protocol.values import pack, unpack
from flowq.store.reruns import Redraw
from flowq.store.rows import Pinned

if TYPE_CHECKING:
    from flowq.farm.direct import DirectFarm


class Redo(NamedTuple):
    """A redo that is worked out and not yet started. The counts are those of `RedoneJob`."""

    redraws: list[Redraw]
    redrawn: int
    skipped: int
    warnings: list[str]


def plan_redo(farm: "DirectFarm", job: Job, pinned: Pinned) -> Redo:
    """Raises Conflict if there is nothing to redo. Nothing is written."""
    run = StoredRun(farm.ask, farm.serial(job.id), job, farm.blobs)
    with scratch() as tables:
        tables.execute("CREATE TABLE marked (mark, node, record)")
        marked = farm.manifest(job.id, ImageFilter(mark=("picked", "rejected")))
        tables.executemany("INSERT INTO marked VALUES (?, ?, ?)", ((a["mark"], a["node"], pack(a)) for a in marked))

        def assets(mark: str) -> Iterator[AssetRecord]:
            return (unpack(record) for (record,) in tables.execute("SELECT record FROM marked WHERE mark = ?", (mark,)))

        if not tables.execute("SELECT 1 FROM marked WHERE mark = 'rejected'").fetchone():
            raise _nothing_rejected(job)
        plan, nodes = run.plan_of(pinned), [node for (node,) in tables.execute("SELECT DISTINCT node FROM marked")]
        try:
            sources = RedoSources(tables, run, plan, nodes)
        except StorageUnavailable as error:
            raise FarmUnavailable(f"Nothing is redone. {error} Try again once the store works.") from None
        picks = {call for asset in assets("picked") for call in sources.behind(asset) if call.is_current}
        calls, skipped, first = set[PastInvocation](), Counter[SkipReason](), dict[SkipReason, str]()
        for asset in assets("rejected"):
            if (source := sources.source_of(asset)) in picks:
                source = SkipReason.PICKED
            if isinstance(source, PastInvocation):
                calls.add(source)
            else:
                skipped[source] += 1
                first.setdefault(source, file_name(asset))
        warnings = [f"{_some(first[why], count)} cannot be redone. {why.value}" for why, count in skipped.items()]
        if not calls:
            raise Conflict(*warnings)
        # One that is not current has its new seed from a redo that stopped before it came to it.
        redraws = sources.reseed(call for call in calls if call.is_current)
    return Redo(redraws, len(calls), skipped.total(), [*warnings, *_about_names(plan)])


def _some(file: str, count: int) -> str:
    return file if count == 1 else f"{file} and {count - 1:,} more"


def _nothing_rejected(job: Job) -> Conflict:
    unfinished = (
        "" if job.status == "completed" else f" `flowq resume {job.id}` finishes a redo that has failed or stopped."
    )
    return Conflict(
        f'The job "{job.id}" has no rejected images. Reject some with `flowq mark {job.id} rejected IMAGE`.{unfinished}'
    )


def _about_names(plan: Plan) -> Iterator[str]:
    """A row's names are fixed before its generator gets the new seed."""
    for settings in (step.settings for step in plan.steps.values() if step.descriptor.type == REQUEST):
        if re.search(r"\{seed[:}]", settings.get("name", "")):
            yield "A redone image keeps its name, with its first seed in it. The manifest has the seed that drew it."
