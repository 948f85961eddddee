"""The core's instructions for SQL. Each is tried once, and raises `Unavailable` while the database is away."""

import logging

from sqlalchemy import Connection

from flowq.coordinator.core.events import (
    CacheFound,
    Committed,
    CoreEvent,
    EvaluationFailed,
    FramesFound,
    JobLoaded,
    JobsListed,
    OutcomesFound,
    RecordsFound,
    StoredJob,
)
from flowq.coordinator.core.instructions import (
    Commit,
    LoadJob,
    LookUpCache,
    LookUpFrames,
    LookUpInstruction,
    LookUpOutcomes,
    LookUpRecords,
    WriterInstruction,
)
from flowq.coordinator.evaluation.planning import plan_of
from flowq.kernel.answers import Supplied
from flowq.protocol.errors import NotFound
from flowq.store import catalog, jobs, operating, pushes, results_by_inputs, reuse
from flowq.store.database import Database, Unavailable
from flowq.store.leadership import Lease
from flowq.store.rows import encode_trail

log = logging.getLogger(__name__)


def write(lease: Lease, instruction: WriterInstruction) -> CoreEvent:
    """Raises Deposed when another coordinator leads."""
    if isinstance(instruction, Commit):
        return Committed(lease.commit(instruction.changes, instruction.cursor))
    with lease.database.read() as connection:
        streams = {stream: pushes.extent(connection, *stream) for stream in instruction.streams}
        if not instruction.with_drains:
            return JobsListed(jobs.active(connection), streams)
        drains = {name: drain.host for name, drain in operating.drains(connection).items()}
        return JobsListed(jobs.active(connection), streams, drains)


def notifies(instruction: WriterInstruction, answer: CoreEvent) -> bool:
    if isinstance(instruction, Commit):
        return instruction.changes.notifies
    return isinstance(answer, JobsListed) and any(job.notifies for job in answer.jobs)


def look_up(database: Database, instruction: LookUpInstruction) -> CoreEvent:
    try:
        with database.read() as connection:
            return _look_up(connection, instruction)
    except Unavailable:
        raise
    except Exception as error:
        if not isinstance(instruction, LoadJob):
            return EvaluationFailed(instruction.evaluation, error)
        if not isinstance(error, NotFound):
            log.exception("The job cannot be read.", extra={"job": instruction.job})
        return JobLoaded(instruction.job, None)


def _look_up(connection: Connection, instruction: LookUpInstruction) -> CoreEvent:
    match instruction:
        case LoadJob(job):
            return JobLoaded(job, _load(connection, job))
        case LookUpOutcomes(evaluation, serial, node, trails, run, standing_in):
            attempts = {} if run is None else reuse.attempts(connection, serial, run, node, trails)
            standing = {} if standing_in is None else reuse.standing(connection, serial, standing_in, node, trails)
            return OutcomesFound(evaluation, node, reuse.outcomes(connection, serial, node, trails), attempts, standing)
        case LookUpCache(evaluation, node, keys, None):
            return CacheFound(evaluation, node, reuse.cached(connection, keys))
        case LookUpCache(evaluation, node, keys, int(serial)):
            return CacheFound(evaluation, node, results_by_inputs.entries(connection, serial, keys))
        case LookUpFrames(evaluation, serial, (node, trail, start, stop), pushed):
            if pushed:
                frames = pushes.frames(connection, serial, node, range(start, stop))
            else:
                frames = reuse.frames(connection, (serial, node, encode_trail(trail)), range(start, stop))
            if len(frames) != stop - start:
                raise LookupError(f'the database lacks committed frames of node "{node}"')
            return FramesFound(evaluation, Supplied(node, trail, start, frames))
        case _:
            assert isinstance(instruction, LookUpRecords)
            return _records(connection, instruction)


def _load(connection: Connection, job_id: str) -> StoredJob:
    row = jobs.find(connection, job_id)
    job, nodes = jobs.as_job(row), reuse.nodes(connection, row.serial)
    left = (
        results_by_inputs.left_for(connection, row.serial, job.run) if job.run > 1 else results_by_inputs.LeftForRun()
    )
    redraws = reuse.redraws(connection, row.serial) if left.redraws else None
    try:
        pinned = catalog.with_history(connection, jobs.pinned(connection, row.serial))
        return StoredJob(row.serial, job, nodes, (pinned, plan_of(pinned)), left.results, left.failures, redraws)
    except Unavailable:
        raise
    except Exception as error:
        return StoredJob(row.serial, job, nodes, error)


def _records(connection: Connection, asked: LookUpRecords) -> RecordsFound:
    images = {
        (node, handle, trail): assets
        for (node, handle), trails in asked.results.items()
        for trail, assets in reuse.result_assets(connection, asked.serial, node, handle, trails).items()
    }
    failures = frozenset(
        (node, handle, trail)
        for node, trails in asked.failures.items()
        for (trail, handle), spent in reuse.attempts(connection, asked.serial, asked.run, node, trails).items()
        if spent.final
    )
    return RecordsFound(asked.evaluation, images, failures)
