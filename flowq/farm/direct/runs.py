"""Starts a job's runs: the first on submission, and later ones for a resume, an update, a redo or a retry."""

import secrets
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

from flowq.farm import released_workflows
from flowq.farm.interface import Submission
from flowq.farm.storage import checks
from flowq.farm.storage.lost_blobs import Losses
from flowq.graph.analysis import analyze
from flowq.pinning.code import refuse_edited
from flowq.pinning.files import LocalFiles
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.errors import Conflict
from flowq.protocol.jobs import ACTIVE, NOBODY, AcceptedJob, Job, JobOptions, UpdateCounts, job_options
from flowq.sdk.registry import definition_of
from flowq.store import jobs, results_by_inputs
from flowq.store.rows import Pinned

if TYPE_CHECKING:
    from flowq.farm.direct.farm import DirectFarm
    from flowq.store.reruns import Rerun

_updates: WeakValueDictionary[str, threading.Lock] = WeakValueDictionary()
"""By job id, the lock that a thread holds while it updates that job."""
_updates_lock = threading.Lock()


class RunStarter:
    """The part of a `DirectFarm` that queues runs in SQL. `interface.Farm` says what its public methods promise."""

    def __init__(self, farm: "DirectFarm") -> None:
        self._farm = farm

    def submit(self, submission: Submission, again: bool, update: bool) -> AcceptedJob:
        job_id, options = submission.job_id, submission.options
        pinned = _pinned(submission)
        drawn = options if options.seed is not None else options.model_copy(update={"seed": secrets.randbits(32)})
        what = submission.workflow_id, pinned, drawn, submission.blobs, self._farm.owner
        if self._farm.change(jobs.create, job_id, *what):
            job = self._farm.job(job_id)
            self._label_run(job_id)
            return AcceptedJob.of(job)
        if update and (accepted := self._update_if_changed(submission)):
            return accepted
        return self._continue(self._farm.job(job_id), submission, again or update)

    def _update_if_changed(self, submission: Submission) -> AcceptedJob | None:
        """A client repeats a request that a proxy has given up on. The repeat waits here, and finds the work done."""
        with _updates_lock:
            lock = _updates.setdefault(submission.job_id, threading.Lock())
        with lock:
            while True:
                job, seed = self._farm.job(submission.job_id), submission.options.seed
                if job.workflow_id == submission.workflow_id and seed in (None, job.options.seed):
                    return None
                if accepted := self._update(job, submission):
                    return accepted

    def _continue(self, job: Job, submission: Submission, again: bool) -> AcceptedJob:
        """The id is taken, and no update was asked for or needed. So the submission must be of that very job."""
        pinned, options, notes = _pinned(submission), submission.options, []
        if job.workflow_id != submission.workflow_id:
            stored = self._farm.ask(jobs.pinned, self._farm.serial(job.id)).graph
            if not released_workflows.is_earlier_build(stored, submission.graph):
                raise _refusal(job.id, "workflow or other inputs")
            stored = released_workflows.with_policies(stored, submission.graph)
            note = released_workflows.about_earlier_build(stored, submission.graph)
            pinned, notes = replace(pinned, graph=stored), [note]
        if options.seed not in (None, job.options.seed):
            raise _refusal(job.id, f"seed ({job.options.seed})")
        accepted = self._restart(job, pinned, _with_seed(options, job)) if again else self._amend(job, options)
        return AcceptedJob.of(accepted, [*notes, *accepted.warnings])

    def _update(self, job: Job, submission: Submission) -> AcceptedJob | None:
        """None if the job has run again meanwhile."""
        from flowq.farm.next_run.stored_run import StoredRun  # These import the kernel.
        from flowq.farm.next_run.update import keep_results

        if job.status in ACTIVE:
            with suppress(Conflict):
                self._farm.stop(job.id, "pause")
            raise Conflict(f'The job "{job.id}" is under way, and is now pausing. Update it once it has stopped.')
        run, pinned = StoredRun(self._farm.ask, self._farm.serial(job.id), job, self._farm.blobs), _pinned(submission)
        options = _with_seed(submission.options, job)
        lost = self._losses(job.id, pinned, updated=True)
        warnings = keep_results(
            run, lambda some: self._farm.retrying(lambda: results_by_inputs.add(self._farm.database, job, some))
        )
        what = submission.workflow_id, pinned, options, submission.blobs, self._farm.owner, lost.outcomes
        if not self._farm.change(jobs.replace_workflow, job, *what):
            return None
        self._label_run(job.id)
        warnings += [*_about_new_seed(job, options), *lost.warnings(job.id)]
        return AcceptedJob.of(self._farm.job(job.id), warnings)

    def preview_update(self, submission: Submission, files: LocalFiles) -> UpdateCounts:
        from flowq.farm.next_run.stored_run import StoredRun
        from flowq.farm.next_run.update import preview

        job = self._farm.job(submission.job_id)
        old = StoredRun(self._farm.ask, self._farm.serial(job.id), job, self._farm.blobs)
        new = replace(old, job=job.model_copy(update={"options": _with_seed(submission.options, job)}), blobs=files)
        return preview(old, new, _pinned(submission), self._farm.manifest(job.id))

    def _amend(self, job: Job, options: JobOptions) -> AcceptedJob:
        """Give the options that were set to a job that is under way. One that has stopped keeps its own."""
        named = sorted(options.model_fields_set - {"seed", "roots"})
        changes = {name: value for name in named if (value := getattr(options, name)) != getattr(job.options, name)}
        if options.notify and options.notify == (self._farm.ask(jobs.notify_url, job.id) or NOBODY):
            del changes["notify"]
        if not changes or self._farm.change(jobs.amend, job.id, changes):
            return AcceptedJob.of(self._farm.job(job.id))
        current = dict(job.options) | {"notify": job.notify}
        kept = ", ".join(f"{name}={current[name]!r}" for name in changes)
        warning = f'The job "{job.id}" has stopped, and keeps {kept}. To run it again with other options, resume it.'
        return AcceptedJob.of(self._farm.job(job.id), [warning])

    def resume(self, job_id: str, options: Mapping[str, Any] | None = None) -> AcceptedJob:
        job, pinned = self._farm.job(job_id), self.with_latest_nodes(job_id)
        changed = job_options(**job.options.model_dump() | dict(options or {}) | {"seed": job.options.seed})
        return self._restart(job, pinned, changed)

    def with_latest_nodes(self, job_id: str) -> Pinned:
        """For a new run. A mended node has a new version, and its work must go to the slots that have that."""
        pinned = self._farm.ask(jobs.pinned, self._farm.serial(job_id))
        known = {name: each for name, each in self._farm.descriptors().items() if not each.replaceable}
        refuse_edited(pinned.descriptors)
        latest = {
            name: own.descriptor if (own := definition_of(descriptor)) else known.get(name, descriptor)
            for name, descriptor in pinned.descriptors.items()
        }
        analyze(pinned.graph, latest)
        return Pinned(pinned.graph, latest, pinned.origin)

    def rerun(self, stopped: Job, pinned: Pinned, rerun: "Rerun") -> AcceptedJob:
        from flowq.store import reruns

        lost = self._losses(stopped.id, pinned)
        self._farm.change(reruns.start, stopped, pinned, self._farm.owner, lost.outcomes, rerun)
        self._label_run(stopped.id)
        return AcceptedJob.of(self._farm.job(stopped.id), lost.warnings(stopped.id))

    def _restart(self, earlier: Job, pinned: Pinned, options: JobOptions) -> AcceptedJob:
        """An interrupt or a cancel takes a moment, which the next command should not have to know."""
        job_id = earlier.id
        for _ in range(100):
            if self._farm.job(job_id).request in (None, "pause"):
                break
            time.sleep(0.1)
        lost = self._losses(job_id, pinned)
        is_new_run = self._farm.change(
            jobs.restart, job_id, pinned, options, self._farm.owner, lost.outcomes, earlier.workflow_id
        )
        job = self._farm.job(job_id)
        if is_new_run:
            self._label_run(job_id)
            return AcceptedJob.of(job, lost.warnings(job_id))
        running = self._farm.ask(jobs.pinned, self._farm.serial(job_id)).descriptors
        return AcceptedJob.of(job, left_for_next_run(job, running, pinned.descriptors))

    def _label_run(self, job_id: str) -> None:
        if not self._farm.may_lack_store:
            checks.label_run(self._farm.database, self._farm.blobs, job_id)

    def _losses(self, job_id: str, pinned: Pinned, updated: bool = False) -> Losses:
        farm = self._farm
        return farm.retrying(lambda: checks.losses_of(farm.database, farm.blobs, job_id, pinned, updated))


def _pinned(submission: Submission) -> Pinned:
    return Pinned(submission.graph, submission.descriptors, submission.origin)


def _refusal(job_id: str, what: str) -> Conflict:
    return Conflict(
        f'The job "{job_id}" exists with a different {what}. Add --update to take the change as a new run of it, '
        "which redoes only what is new or changed. Or choose another --job-id, or continue that job as it was with "
        f"`flowq resume {job_id}`."
    )


def _with_seed(options: JobOptions, job: Job) -> JobOptions:
    """A seed that is to be drawn at random has been, when the job was first submitted."""
    return options if options.seed is not None else options.model_copy(update={"seed": job.options.seed})


def _about_new_seed(job: Job, options: JobOptions) -> Iterator[str]:
    if options.seed != (earlier := job.options.seed):
        yield (
            f"The job's seed changes from {earlier} to {options.seed}, so whatever took it is drawn anew. "
            f"To have those images back, update the job with --seed {earlier}."
        )


def _is_edited(running: Descriptor, wanted: Descriptor) -> bool:
    """A descriptor that an earlier flowq stored has no digest of its source."""
    has_sources = bool(running.source and wanted.source)
    return running.signature != wanted.signature or (has_sources and running.source != wanted.source)


def left_for_next_run(job: Job, running: Mapping[str, Descriptor], wanted: Mapping[str, Descriptor]) -> Iterator[str]:
    """What a new run would have done, and the one that is under way does not."""
    remedy = f"Resume it once it has ended, or now after `flowq pause {job.id}`."
    if job.failures:
        yield f'The job "{job.id}" is under way, and this run does not retry the items that have failed. {remedy}'
    for name, descriptor in wanted.items():
        is_built_in = (definition := definition_of(descriptor)) and definition.is_built_in
        if not is_built_in and _is_edited(running.get(name, descriptor), descriptor):
            yield f'The job "{job.id}" is under way, and this run keeps its earlier version of {name}. {remedy}'
