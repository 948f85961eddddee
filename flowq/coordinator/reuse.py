"""Answers invocations without running them: from this job's earlier outcomes, or from the cache.

This is all that resuming is. An outcome answers only an invocation with the very same inputs.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from flowq.coordinator.invocations import Call, NodeState
from flowq.protocol.errors import StorageUnavailable
from flowq.protocol.values import Frame, references_in, unpack
from flowq.store import reuse, tables
from flowq.store.reuse import Outcome

if TYPE_CHECKING:
    from flowq.coordinator.run import Run


def replay(run: "Run", site: NodeState, calls: list[Call]) -> list[Call]:
    """Returns the calls that still need an answer."""
    context, serial, number = run.context, run.recorder.serial, run.job.run
    changes, places = context.pending.changes, [call.place for call in calls]
    outcomes = context.ask(reuse.outcomes, serial, site.id, places)
    unanswered = []
    for call in calls:
        outcome = outcomes.get(call.place)
        if outcome and not _holds(outcome, call, number):
            changes.superseded.append((serial, site.id, call.place))
        elif outcome:
            if outcome.run < number:
                changes.reached.append((number, serial, site.id, call.place))
                if site.descriptor.autosave:
                    changes.reached_assets.append((number, serial, site.id, call.place, ""))
            call.frames, call.digest = outcome.frames, outcome.digest
            if outcome.state == tables.DONE:
                site.reused += 1
                call.settle()
                invocation = call.invocation
                invocation.finished(call.frames) if site.descriptor.generator else invocation.returned(outcome.outputs)
                continue
            call.invocation.yielded(call.frames - 1)
        unanswered.append(call)
    return _with_spent_attempts(run, site, unanswered) if run.taken_over and unanswered else unanswered


def _holds(outcome: Outcome, call: Call, run: int) -> bool:
    if outcome.input_hash != call.input_hash:
        return False
    if outcome.run == tables.RETIRED:
        # Its assets were retired with it. The cache, which still finds it until the next commit, saves them anew.
        return outcome.state == tables.DONE and not call.site.descriptor.autosave
    # A generator that failed for good starts afresh in a new run.
    return outcome.state != tables.BROKEN or outcome.run == run


def _with_spent_attempts(run: "Run", site: NodeState, calls: list[Call]) -> list[Call]:
    spent = run.context.ask(reuse.attempts, run.recorder.serial, run.job.run, site.id, [call.place for call in calls])
    for call in calls:
        if record := spent.get((call.place, "")):
            call.failures, call.crashes, call.alone = record.attempts, record.crashes, record.crashes > 0
            if record.final:
                call.settle()
                site.failures[call.model] += 1
                call.invocation.finished(call.frames, failed=True)
                run.note_failure(site, call.trail, "")
    return [call for call in calls if not call.settled]


def use_cache(run: "Run", site: NodeState, calls: list[Call]) -> list[Call]:
    """A hit is committed as this job's own outcome. Returns the misses."""
    context = run.context
    keys = {call: (call.cache_key(False), call.cache_key(True)) for call in calls if not call.frames}
    found = context.ask(reuse.cached, [key for pair in keys.values() for key in pair])
    hits = []
    for call, (plain, seeded) in keys.items():
        if outcome := found.get(plain) or found.get(seeded):
            frames = _frames(run, outcome)
            if len(frames) == outcome.frames:
                hits.append((call, plain not in found, frames, _merged(frames) if frames else outcome.outputs))
    blobs = list({reference["sha256"] for _, _, *values in hits for reference in references_in(values)})
    down = False

    def exists(blob: str) -> bool:
        """Every job waits for this, so a store that has failed is not asked again for each of thousands."""
        nonlocal down
        try:
            return not down and context.blobs.touch(blob)
        except StorageUnavailable:
            down = True
            return False

    missing = {blob for blob, there in zip(blobs, context.threads.map(exists, blobs), strict=True) if not there}
    for call, was_seeded, frames, outputs in hits:
        if missing.isdisjoint(reference["sha256"] for reference in references_in([frames, outputs])):
            site.reused += 1
            for frame in frames:
                run.commit_frame(call, frame, b"", None)
            run.commit_success(call, outputs, None, was_seeded)
    return [call for call in calls if not call.settled]


def _frames(run: "Run", outcome: Outcome) -> list[Frame]:
    item = (outcome.job, outcome.node, outcome.trail)
    return list(map(unpack, run.context.ask(reuse.frames, item, range(outcome.frames)))) if outcome.frames else []


def _merged(frames: Iterable[Frame]) -> Frame:
    return {handle: value for frame in frames for handle, value in frame.items()}
