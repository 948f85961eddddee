"""What an update needs before its run: the job's results, found by their inputs and no longer by their keys.

An edited table shifts keys, and a run replaces the outcome at a key as it passes, which a later key may have wanted.
So the job's *stored* workflow is evaluated once more, to learn each result's inputs, and the results are filed under
those. The coordinator looks there for whatever it does not find at its key. Filing changes nothing that a job shows,
so it may be cut short and repeated.
"""

import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple

from flowq.farm.next_run.stored_run import StoredRun
from flowq.farm.next_run.update_counts import Tally
from flowq.farm.reevaluation import FindOutcomes, Reevaluation, missing_node, with_ancestors
from flowq.graph.plan import Plan, Step
from flowq.kernel.outbox import Ready
from flowq.nodes.generation.engines import engine_of
from flowq.nodes.generation.models import without_stamps
from flowq.output.scratch import scratch
from flowq.protocol.assets import AssetRecord
from flowq.protocol.errors import FarmUnavailable, StorageUnavailable
from flowq.protocol.identity import cache_key, is_digest_of, kept_keys
from flowq.protocol.jobs import UpdateCounts
from flowq.protocol.values import pack, references_in, unpack
from flowq.sdk.storage import GuardedBlobs
from flowq.store import jobs, results_by_inputs
from flowq.store.results_by_inputs import KeptResult
from flowq.store.rows import DONE, Outcome, Pinned

_ROWS_PER_WRITE = 2000


class _Found(NamedTuple):
    result: KeptResult
    outcome: Outcome


def _nodes_to_file(plan: Plan) -> list[str]:
    return [step.id for step in plan.steps.values() if step.descriptor.is_kept_by_content]


def _evaluate(run: StoredRun, plan: Plan, find: FindOutcomes) -> None:
    """As far as the nodes whose results can be kept."""
    part = with_ancestors(plan, _nodes_to_file(plan))
    if missing_node(part):
        return
    try:
        Reevaluation(run.ask, run.serial, run.job, part, GuardedBlobs(run.blobs), find).run()
    except StorageUnavailable as error:
        raise FarmUnavailable(f"The job is not updated. {error} Try again once the store works.") from None


def _filed(run: StoredRun, step: Step, call: Ready, outcome: Outcome) -> KeptResult:
    """One that may have read its context's seed holds only where that seed is the same."""
    descriptor, inputs, event = step.descriptor, call.inputs, unpack(outcome.event or b"")
    if descriptor.engine and isinstance(given := inputs.get("seed", descriptor.defaults.get("seed")), int | float):
        is_seeded = given == -1
    else:
        is_seeded = not is_digest_of(outcome.digest, cache_key(descriptor, inputs, None))
    seed = run.context_seed(step, call) if is_seeded else None
    (key,) = kept_keys(descriptor, inputs, seed)
    cached_as = [cache_key(descriptor, inputs, seed)]
    if descriptor.engine and (portable := without_stamps(inputs)) is not inputs:
        cached_as.append(cache_key(descriptor, portable, seed))
    if descriptor.engine and (corrected := engine_of(inputs.get("model")).cached_as(inputs)) is not inputs:
        cached_as.append(cache_key(descriptor, corrected, seed))
    return KeptResult(key, event.get("kept_from", event["job_seq"]), outcome.digest, cached_as)


def _trace(run: StoredRun, take: Callable[[list[_Found]], None]) -> int:
    """Hands over each finished result with its key. Returns how many of the last run's it did not come to."""
    plan, reached = run.plan_of(run.ask(jobs.pinned, run.serial)), 0

    def find(step: Step, calls: list[Ready]) -> list[Outcome | None]:
        nonlocal reached
        outcomes = run.in_place(step, calls)
        if step.descriptor.is_kept_by_content:
            done = [(call, each) for call, each in zip(calls, outcomes, strict=True) if each and each.state == DONE]
            reached += sum(outcome.run == run.job.run for _, outcome in done)
            take([_Found(_filed(run, step, call, outcome), outcome) for call, outcome in done])
        return outcomes

    _evaluate(run, plan, find)
    done = sum(run.ask(results_by_inputs.count_done, run.serial, node, run.job.run) for node in _nodes_to_file(plan))
    return done - reached


def keep_results(run: StoredRun, write: Callable[[list[KeptResult]], None]) -> list[str]:
    """File the results of a job that has stopped. Returns warnings."""
    waiting: list[KeptResult] = []

    def take(found: list[_Found]) -> None:
        waiting.extend(each.result for each in found)
        if len(waiting) >= _ROWS_PER_WRITE:
            write(waiting[:])
            waiting.clear()

    untraced = _trace(run, take)
    write(waiting)
    if untraced <= 0:
        return []
    return [
        f"The inputs of {untraced:,} of the job's results cannot be worked out, since its earlier workflow no longer "
        "gives them: a file of it is lost or is read otherwise now, or a node of it is missing or changed. Those are "
        "kept only where neither their keys nor their inputs have changed."
    ]


def _images_of(outcome: Outcome) -> list[str]:
    return [reference["sha256"] for reference in references_in(outcome.outputs)]


def preview(old: StoredRun, new: StoredRun, wanted: Pinned, manifest: Iterator[AssetRecord]) -> UpdateCounts:
    """What `new`, which is the job with the update's options and files, would come to. Nothing is written."""
    with scratch() as traced, closing(Tally(manifest)) as tally:
        traced.execute("CREATE TABLE results (key PRIMARY KEY, outcome)")

        def take(found: list[_Found]) -> None:
            rows = [(each.result.key, pack(each.outcome)) for each in found]
            traced.executemany("REPLACE INTO results VALUES (?, ?)", rows)

        _trace(old, take)
        _evaluate(new, new.plan_of(wanted), partial(_predict, new, traced, tally))
        return tally.counts()


def _predict(
    run: StoredRun, traced: sqlite3.Connection, tally: Tally, step: Step, calls: list[Ready]
) -> Sequence[Outcome | None]:
    """Answers as the coordinator would, but for the cache, and counts the images."""
    outcomes = run.in_place(step, calls)
    if not step.descriptor.is_kept_by_content:
        return outcomes
    keys = {
        place: kept_keys(step.descriptor, call.inputs, None, run.context_seed(step, call))
        for place, call in enumerate(calls)
        if outcomes[place] is None
    }
    filed = run.ask(results_by_inputs.outcomes, run.serial, [key for own in keys.values() for key in own])
    for place, own in keys.items():
        outcomes[place] = _first_of(own, traced, filed)
    for outcome in outcomes if step.descriptor.autosave else ():
        for sha256 in _images_of(outcome) if outcome else ():
            tally.keep(sha256)
        tally.drawn += outcome is None
    return outcomes


def _first_of(keys: list[bytes], traced: sqlite3.Connection, filed: Mapping[bytes, Outcome]) -> Outcome | None:
    for key in keys:
        if row := traced.execute("SELECT outcome FROM results WHERE key = ?", (key,)).fetchone():
            return Outcome(*unpack(row[0]))
        if key in filed:
            return filed[key]
    return None
