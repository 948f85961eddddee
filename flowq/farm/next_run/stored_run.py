"""A job's latest run as SQL has it, for an update or a redo that evaluates it again."""

from dataclasses import dataclass

from flowq.farm.queries import QueryRunner
from flowq.graph.analysis import analyze
from flowq.graph.plan import Plan, Step
from flowq.kernel.outbox import Ready
from flowq.protocol.identity import input_hash
from flowq.protocol.jobs import Job
from flowq.sdk.context import derive_seed
from flowq.sdk.interfaces import Blobs
from flowq.sdk.registry import definition_of
from flowq.store import catalog, reuse
from flowq.store.rows import Outcome, Pinned, encode_trail


@dataclass(frozen=True, slots=True)
class StoredRun:
    """A job with the workflow that it has now, and the means to read its record."""

    ask: QueryRunner
    serial: int
    job: Job
    blobs: Blobs

    def plan_of(self, pinned: Pinned) -> Plan:
        """With the descriptors that the coordinator will use, since the keys depend on them."""
        own = {
            name: found.descriptor
            for name, descriptor in pinned.descriptors.items()
            if (found := definition_of(descriptor)) and (found.is_built_in or found.descriptor.runs_on == "coordinator")
        }
        return analyze(pinned.graph, {**self.ask(catalog.with_history, pinned).descriptors, **own})

    def in_place(self, step: Step, calls: list[Ready]) -> list[Outcome | None]:
        """The outcome at each call's key, if it is of the very same inputs."""
        trails = [encode_trail(call.trail) for call in calls]
        stored, seed = self.ask(reuse.outcomes, self.serial, step.id, trails), self.job.options.seed or 0
        return [
            found if found and found.input_hash == input_hash(step.descriptor, seed, call.inputs)[0] else None
            for call, found in zip(calls, map(stored.get, trails), strict=True)
        ]

    def context_seed(self, step: Step, call: Ready) -> int:
        return derive_seed(self.job.options.seed or 0, step.id, *step.shape.split(call.trail))
