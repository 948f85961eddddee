"""Finds what the blob store has lost of a job, and which of its outcomes must be made again for that.

The process that queues a new run does this first, and the run begins without those outcomes. So the coordinator
needs no check of its own, and a takeover pays for none.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from sqlalchemy import Connection

from flowq.blobs import BlobStore
from flowq.blobs.interface import is_whole
from flowq.graph.plan import Plan, Step
from flowq.output.scratch import scratch
from flowq.protocol.values import BlobReference, file_name_of, is_reference, references_in
from flowq.store import references
from flowq.store.database import Database
from flowq.store.rows import ItemKey, storable

_NAMES_SHOWN = 5
_BLOBS_PER_CHECK = 20_000
_ADD_INPUT = "REPLACE INTO inputs VALUES (?, ?, ?)"
_IS_INPUT = "SELECT 1 FROM inputs WHERE sha256 = ?"
_ALL_NEEDED = (
    "SELECT sha256, max(size), max(name) FROM (SELECT * FROM inputs UNION ALL SELECT *, NULL FROM made) "
    "GROUP BY sha256 ORDER BY sha256"
)


@dataclass(slots=True)
class Losses:
    """Of one job. A blob is lost if it is missing or cut short."""

    blobs: set[str] = field(default_factory=set)
    """Those that a new run makes again."""
    outcomes: list[ItemKey] = field(default_factory=list)
    """Those that it must not reuse."""
    inputs: dict[str, str] = field(default_factory=dict)
    """The names of the submitted files, by hash. Nothing can make those again."""

    def warnings(self, job_id: str) -> Iterator[str]:
        """For whoever has started a new run."""
        if self.blobs:
            yield f"The blob store has lost {len(self.blobs):,} of the job's blobs, which this run makes again."
        if self.inputs:
            yield self.about_inputs(job_id)

    def about_inputs(self, job_id: str) -> str:
        names = sorted(self.inputs.values())
        more = f" and {len(names) - _NAMES_SHOWN:,} more" if len(names) > _NAMES_SHOWN else ""
        return (
            f"The blob store has lost input of the job {job_id}, which cannot be made again: "
            f"{', '.join(names[:_NAMES_SHOWN])}{more}. Items that read it will fail. To store it again, repeat the "
            f"command that submitted the job, with --job-id {job_id}."
        )


def find(database: Database, job: int, plan: Plan, blobs: BlobStore, same_nodes: bool = True) -> Losses:
    """Raises OSError if the store is failing. Without `same_nodes`, any finished work may run again."""
    losses, lost = Losses(), set()
    with scratch() as needed:
        needed.execute("CREATE TABLE inputs (sha256 PRIMARY KEY, size, name) WITHOUT ROWID")
        needed.execute("CREATE TABLE made (sha256, size)")
        needed.executemany(_ADD_INPUT, map(_as_input, _pinned_files(plan, blobs)))
        # No connection is held while the store is asked, since behind a pooler that would be an idle transaction.
        with database.read() as connection:
            needed.executemany(_ADD_INPUT, map(_as_input, references.of_pushes(connection, job)))
            if not all(needed.execute(_IS_INPUT, (each,)).fetchone() for each in references.held(connection, job)):
                needed.executemany("INSERT INTO made VALUES (?, ?)", _made(connection, job, plan))
        # In order, since a bucket answers for a stretch of its listing at once.
        rows = needed.execute(_ALL_NEEDED)
        while page := rows.fetchmany(_BLOBS_PER_CHECK):
            stored = blobs.sizes({sha256 for sha256, _, _ in page})
            for sha256, size, name in page:
                if not is_whole(blobs, sha256, stored.get(sha256), size):
                    losses.inputs.update({sha256: name}) if name else lost.add(sha256)
    if lost:
        with database.read() as connection:
            _choose_outcomes(connection, job, plan, lost, same_nodes, losses)
    return losses


def _storable_size(size: object) -> int:
    """A node can write anything there. With a wrong size, the hash decides."""
    return size if isinstance(size, int) and 0 <= size < 2**63 else -1


def _as_input(reference: BlobReference) -> tuple[str, int, str]:
    return reference["sha256"], _storable_size(reference["size"]), storable(_name_of(reference))


def _made(connection: Connection, job: int, plan: Plan) -> Iterator[tuple[str, int]]:
    yield from ((sha256, _storable_size(size)) for sha256, size in references.of_results(connection, job))
    for _, held in _outcomes(connection, job, plan):
        yield from ((found["sha256"], _storable_size(found["size"])) for found in held.references)


def _pinned_files(plan: Plan, blobs: BlobStore) -> Iterator[BlobReference]:
    for step in plan.steps.values():
        values = step.node.data | step.node.pinned
        yield from references_in(values)
        # The images of a folder or a table are pinned with a file that lists them. If lost, it is named for them.
        if is_reference(listing := values.get("listing"), "file"):
            with suppress(FileNotFoundError, ValueError, RecursionError), blobs.open(listing["sha256"]) as lines:
                for line in lines:
                    yield from references_in(json.loads(line))


def _name_of(reference: BlobReference) -> str:
    return f'"{name}"' if (name := file_name_of(reference)) else f"the blob {reference['sha256'][:12]}"


def _outcomes(connection: Connection, job: int, plan: Plan) -> Iterator[tuple[str, references.OutcomeBlobs]]:
    for step in plan.steps.values():
        if step.descriptor.runs_on == "worker":
            for held in references.of_outcomes(connection, job, step.id, step.descriptor.generator):
                yield step.id, held


def _choose_outcomes(
    connection: Connection, job: int, plan: Plan, lost: set[str], same_nodes: bool, losses: Losses
) -> None:
    current: dict[str, dict[bytes, set[str]]] = defaultdict(lambda: defaultdict(set))
    retired: set[ItemKey] = set()
    for node, held in _outcomes(connection, job, plan):
        if gone := lost.intersection(found["sha256"] for found in held.references):
            current[node][held.trail].update(gone) if held.is_current else retired.add((job, node, held.trail))
    unneeded = _unneeded(connection, job, plan, current) if same_nodes else {}
    losses.blobs = lost.intersection(sha256 for sha256, _ in references.of_results(connection, job))
    losses.outcomes = sorted(retired)
    for node, trails in current.items():
        for trail in sorted(trails.keys() - unneeded.get(node, ())):
            losses.outcomes.append((job, node, trail))
            losses.blobs |= trails[trail]


def _unneeded(
    connection: Connection, job: int, plan: Plan, lost: Mapping[str, Mapping[bytes, object]]
) -> dict[str, set[bytes]]:
    """By node, the lost outcomes that nothing needs: they are no results, and all that read them has succeeded."""
    readers = {node: found for node in lost if (found := _item_by_item_readers(plan, plan.steps[node]))}
    unneeded = {
        node: set.intersection(*(references.done(connection, job, step.id, list(lost[node])) for step in steps))
        for node, steps in readers.items()
    }
    # A reader runs again if it is itself lost, and may if anything before it is, which may then come out otherwise.
    before = _ancestors_by_node(plan)
    while True:
        count = sum(map(len, unneeded.values()))
        for node, steps in readers.items():
            for cause in {each for step in steps for each in before[step.id]}.intersection(lost):
                if again := lost[cause].keys() - unneeded.get(cause, ()):
                    unneeded[node] = unneeded[node] - again if _keys_stay_apart(plan, cause, node) else set()
        if sum(map(len, unneeded.values())) == count:
            return unneeded


def _keys_stay_apart(plan: Plan, cause: str, node: str) -> bool:
    """Whether each invocation of `cause` bears only on the node's of the same key. A pass bears on all later ones."""
    shape = plan.steps[node].shape
    return plan.steps[cause].shape == shape and not any(plan.steps[root.node].feedback for root in shape.scope)


def _item_by_item_readers(plan: Plan, maker: Step) -> list[Step]:
    """None unless its images only pass to nodes on slots, each of whose invocations reads the one with its key."""
    if maker.descriptor.autosave or maker.descriptor.generator or any(port.result for port in maker.ports.values()):
        return []
    steps = [step for step in plan.steps.values() if maker.id in _sources(step)]
    return steps if all(step.descriptor.runs_on == "worker" and step.shape == maker.shape for step in steps) else []


def _sources(step: Step) -> Iterable[str]:
    return (link.source.node for link in step.all_links if link.role != "order")


def _ancestors_by_node(plan: Plan) -> dict[str, set[str]]:
    found: dict[str, set[str]] = {}
    for step in plan.steps.values():
        # A loop's back edge comes from a later node, which may follow from any.
        found[step.id] = {step.id}.union(*(found.get(source, plan.steps) for source in _sources(step)))
    return found
