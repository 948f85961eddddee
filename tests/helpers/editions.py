"""Packs that are edited while a farm runs, and results as flowq 0.1.0 left them."""

import sys
import uuid

from sqlalchemy import text

from flowq.client.submitting import KnownNodes, prepare_job
from flowq.graph.builder import graph_of
from flowq.protocol.jobs import JobOptions
from flowq.sdk.packs import load_packs
from flowq.sdk.registry import definitions


def described(folder, code):
    """The descriptors that a command which loads this pack would have. This process keeps none of its nodes."""
    (file := folder / f"pack_{uuid.uuid4().hex}.py").write_text(code)
    before, path = set(definitions), sys.path[:]
    load_packs([str(file)])
    sys.path[:] = path
    added = [name for name in definitions if name not in before and not definitions[name].is_built_in]
    return {name: definitions.pop(name).descriptor for name in added}


def submit(farm, workflow, nodes=None, job_id=None, **options):
    known = KnownNodes((lambda: nodes) if nodes else farm.api.descriptors)
    job_id = job_id or uuid.uuid4().hex
    return prepare_job(graph_of(workflow), {}, known, job_id=job_id, options=JobOptions(**options)).send(farm.api).id


def finish(farm, job_id):
    """Follows the job to its end, and returns the warnings of its latest run. Redis keeps none for long after that."""
    events = [event for batch in farm.api.follow(job_id, recent=True) for event in batch]
    run = farm.wait(job_id).run
    began = next(n for n, event in enumerate(events) if event["type"] == "job_update" and event["run"] == run)
    return [event["content"] for event in events[began:] if event.get("severity") == "warning"]


def reused(farm, job_id):
    return sum(node.reused for node in farm.api.job(job_id).progress.nodes)


def as_the_release_left_it(farm, job_id, key=None):
    """Its outcomes say nothing of their origin. `key` is that of its only entry in the cache."""
    values = {"job": farm.api.serial(job_id), "key": key, "nothing": b""}
    with farm.api.database.write() as connection:
        connection.execute(text("UPDATE outcomes SET digest = :nothing WHERE job = :job"), values)
        if key:
            assert connection.execute(text("UPDATE cache SET key = :key WHERE job = :job"), values).rowcount == 1
