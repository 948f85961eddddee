"""One chaos run, from starting its servers to its figures."""

import time
from contextlib import ExitStack
from dataclasses import dataclass

from chaos import audit, workload
from chaos.farm import ChaosFarm
from chaos.report import Report
from chaos.storm import Storm


@dataclass(frozen=True)
class Options:
    """`make chaos ARGS=--help` explains them."""

    seed: int = 1
    faults: int = 64
    workers: int = 3
    store: str = "folder"
    rtt: float = 0
    mbit: float = 0
    pgbouncer: bool = False
    seconds_per_fault: float = 2.5
    faults_per_job: int = 100
    long_every: int = 16
    only: tuple[str, ...] = ()


def trial(folder, options, show=print):
    """Returns the report, whose `problems` are empty if the audit passed."""
    report = Report(folder, show)
    with ExitStack() as stack:
        farm = ChaosFarm(folder, options, stack)
        farm.start_hosts()
        warming = farm.run(workload.warming_the_cache())
        swatches = [image["sha256"] for image in farm.values(warming.id)]
        storm, began = Storm(farm, options, report, swatches), time.monotonic()
        try:
            report.check(storm.rage)
        except BaseException:
            farm.keep_state()
            raise
        finally:
            storm.abandon()
        seconds, ended = time.monotonic() - began, [user for user in storm.users if user.job]
        storm.executions.read()
        report.check(audit.cache, storm.executions)
        report.check(audit.models, storm.executions)
        redis_bytes = None
        if len(ended) == len(storm.users):
            report.check(audit.blobs, farm, ended, swatches)
            redis_bytes = report.check(audit.nothing_is_left, farm, ended)
        report.check(audit.logs, farm)
        if report.problems:
            farm.keep_state()
        report.figures = _figures(farm, storm, ended) | {
            "refusals of a user's call": report.refusals,
            "errors of the harness": report.own_errors,
            "bytes left in Redis": redis_bytes,
            "seconds": round(seconds),
        }
    return report


def _figures(farm, storm, users):
    logs = "".join(log.read_text(errors="replace") for log in farm.folder.glob("*.log"))
    redone = 0
    for user in users:
        failing = {("right", str([key])) for key in user.expected.failed}
        redone += sum(count - 1 for each, count in storm.executions.begun[user.job_id].items() if each not in failing)
    return {
        "faults, all with work in flight": storm.landed.total(),
        **{f"  {kind}": count for kind, count in sorted(storm.landed.items())},
        **storm.counts,
        "requests answered with 503": farm.s3.refused if farm.s3 else None,
        "jobs": len(users),
        "runs": sum(user.job.run for user in users),
        "items": sum(len(user.numbers) for user in users),
        "items that always fail": sum(len(user.expected.failed) for user in users),
        "invocations": sum(user.expected.invocations for user in users),
        "invocations redone": redone,
        "cache hits": sum(len(user.numbers) for user in users),
        "durable events": sum(user.job.last_seq for user in users),
        "assets": sum(user.job.assets for user in users),
        "leaders": logs.count("Leading, in epoch"),
        "model loads": storm.executions.loads,
        "slots that restarted themselves": logs.count("so it starts afresh"),
        "nodes that their slot killed": logs.count("Killing the task"),
    }
