"""Redo, retry and the groups of failures, on a farm whose database this process can reach."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from flowq.farm import failure_groups
from flowq.farm.direct import results
from flowq.farm.direct.runs import RunStarter
from flowq.protocol.errors import Conflict, FlowqError
from flowq.protocol.jobs import ACTIVE, AcceptedJob, Job, items_failed, job_options
from flowq.protocol.reruns import USUAL_EXAMPLES, FailedItem, FailureGroup, RedoneJob
from flowq.store.reruns import Rerun
from flowq.store.rows import Pinned, encode_trail

if TYPE_CHECKING:
    from flowq.farm.direct import DirectFarm


class DirectReruns:
    """The `Reruns` of a `DirectFarm`. Each is a resume that first leaves new seeds and standing failures in SQL."""

    def __init__(self, farm: "DirectFarm") -> None:
        self._farm = farm

    def failure_groups(self, job_id: str, examples: int = USUAL_EXAMPLES) -> list[FailureGroup]:
        return failure_groups.grouped(self._farm.failures(job_id), examples)

    def failures_in(self, job_id: str, group: str) -> Iterator[FailedItem]:
        is_known = False
        for failure in self._farm.failures(job_id):
            if failure_groups.group_of(failure) == group:
                is_known = True
                yield failure_groups.with_images(failure)
        if not is_known:
            raise failure_groups.no_such_group(job_id, [group])

    def retry(self, job_id: str, groups: Sequence[str], notify: str | None = None) -> AcceptedJob:
        if not groups:
            raise FlowqError(f"Name a group to retry: `flowq failures {job_id}` lists them. A resume retries them all.")
        farm, job = self._farm, self._stopped(job_id, "Retry the group", notify)
        retried, found, wanted = set[tuple[str, bytes]](), set[str](), set(groups)
        for (node, trail, _), failure in results.failures(farm.ask, farm.serial(job_id), job.run):
            if (group := failure_groups.group_of(failure)) in wanted:
                retried.add((node, encode_trail(trail)))
                found.add(group)
        if unknown := wanted - found:
            raise failure_groups.no_such_group(job_id, unknown)
        return self._start(job, RunStarter(farm).with_latest_nodes(job_id), Rerun((), retried))

    def redo(self, job_id: str, notify: str | None = None) -> RedoneJob:
        from flowq.farm.next_run.redo import plan_redo  # It imports the kernel.

        job, pinned = (
            self._stopped(job_id, "Its marks are kept: redo it", notify),
            RunStarter(self._farm).with_latest_nodes(job_id),
        )
        redo = plan_redo(self._farm, job, pinned)
        accepted = self._start(job, pinned, Rerun(redo.redraws, ()), redo.warnings)
        return RedoneJob(**dict(accepted), redrawn=redo.redrawn, skipped=redo.skipped)

    def _stopped(self, job_id: str, advice: str, notify: str | None) -> Job:
        """With the options of its next run."""
        job_options(notify=notify)
        if (job := self._farm.job(job_id)).status in ACTIVE:
            raise Conflict(
                f'The job "{job_id}" is under way. {advice} once it has ended, or now after `flowq pause {job_id}`, '
                "and the same run then finishes the job."
            )
        return job.model_copy(update={"options": job.options.model_copy(update={"notify": notify})})

    def _start(self, job: Job, pinned: Pinned, rerun: Rerun, warnings: Iterable[str] = ()) -> AcceptedJob:
        accepted = self._farm.rerun(job, pinned, rerun)
        effects = _other_effects(job, pinned, job.failures - len(rerun.retried))
        return AcceptedJob.of(accepted, [*warnings, *effects, *accepted.warnings])


def _other_effects(job: Job, pinned: Pinned, standing: int) -> Iterator[str]:
    """What else the run does, or leaves."""
    if job.status != "completed" and job.error != items_failed(job.failures):
        yield "The job had not reached its end, so this run also does its unfinished items."
    policies = (node.flowq.on_error or job.options.on_error for node in pinned.graph.nodes)
    if standing > 0 and "abort" in policies:
        yield "Failed items whose policy is abort run again too, since the job cannot go on while they have failed."
    elif standing > 0:
        yield f"The job's other failed items stay failed, and do not run. `flowq resume {job.id}` retries them all."
