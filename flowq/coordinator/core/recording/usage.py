"""What a job has used of the farm, over all its runs: time, slots' time, money and bytes.

The totals are columns of the job's row. A run starts from them and writes them back with its results, so a takeover
or a resume goes on counting. A total that lacks something is marked as partial, and one that lacks everything is None.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from flowq.coordinator.core.invocations.invocation import Invocation
from flowq.coordinator.core.slots.registry import Slot
from flowq.protocol.farm import OTHER
from flowq.protocol.jobs import Job
from flowq.protocol.models import LLM
from flowq.protocol.tasks import NEVER_BEGUN, Report
from flowq.protocol.values import BlobReference, Trail, references_in
from flowq.store.rows import storable

_LARGEST_BLOB = 1 << 40
"""A node can write any size into a reference, and a total that SQL cannot hold would stop every commit."""

MOST_MODELS = 100
"""Of one job. Any further ones share an entry, since every commit writes them all."""
_LONGEST_NAME = 200
_NUMBER_DIGITS = 16
"""A task's id is its leader's prefix and then its number."""


@dataclass
class _ModelTotals:
    """The fields of `ModelUsage`, which is too slow to change for each task."""

    model: str
    slot_seconds: float = 0.0
    load_seconds: float = 0.0
    cost: float | None = None
    unpriced_seconds: float = 0.0
    images: int = 0


class RunUsage:
    """Adds one run's use to its job's totals."""

    def __init__(self, serial: int, job: Job) -> None:
        self._run = serial, job.run
        self._run_seconds, self._cost, self._unpriced_seconds = job.run_seconds or 0.0, job.cost, job.unpriced_seconds
        self._slot_seconds, self._node_seconds = job.slot_seconds or 0.0, job.node_seconds or 0.0
        self._stored_bytes = job.stored_bytes or 0
        self._time_is_partial, self._bytes_are_partial = job.slot_seconds_partial, job.stored_bytes_partial
        self._known_blobs: dict[tuple[str, Trail], set[str]] = {}
        """Of each invocation that has begun to give blobs: those, and the ones in its inputs."""
        self._changed = False
        self._models = {each.model: _ModelTotals(**dict(each)) for each in job.models}
        self._models_as_json = {name: json.dumps(vars(totals)) for name, totals in self._models.items()}
        self._changed_models: dict[str, _ModelTotals] = {}

    def _totals_of(self, model: str) -> _ModelTotals:
        """For a change."""
        if (totals := self._models.get(model)) is None:
            name = storable(model)[-_LONGEST_NAME:]
            # Work without a model stays apart, or its resized copies would count among the job's images.
            name = name if not name or name in self._models or len(self._models) < MOST_MODELS else OTHER
            totals = self._models.setdefault(name, _ModelTotals(name))
        self._changed_models[totals.model] = totals
        return totals

    def add_task(self, slot: Slot, report: Report, invocations: Sequence[Invocation]) -> None:
        """`report` is the task's last. A gap between two tasks of this run is paid for too, so it counts."""
        if not report.slot_seconds:
            # One that began is from an earlier flowq, or its process took the figure with it.
            if report.ending != "revoked" and report.detail != NEVER_BEGUN:
                self.miss_task()
            return
        seconds = report.slot_seconds + self._gap(slot, report)
        self._slot_seconds += seconds
        self._node_seconds += report.node_seconds
        # A task of an earlier leader has no invocations left if all its results were committed then.
        of_model = self._totals_of(invocations[0].model if invocations else OTHER)
        of_model.slot_seconds += seconds
        of_model.load_seconds += report.load_seconds
        if (price := slot.heartbeat.price_per_hour if slot.heartbeat else None) is None:
            self._unpriced_seconds += seconds
            of_model.unpriced_seconds += seconds
        else:
            self._cost = (self._cost or 0.0) + seconds / 3600 * price
            of_model.cost = (of_model.cost or 0.0) + seconds / 3600 * price
        self._changed = True

    def _gap(self, slot: Slot, report: Report) -> float:
        """The wait that this task adds. That for the run's first is not the run's, and a later task may end sooner."""
        if (beat := slot.heartbeat) and LLM in beat.tags and not beat.price_per_hour:
            return 0  # It is a thread, which holds nothing while it waits.
        if slot.last_run != self._run:
            slot.last_run, slot.first_task = self._run, (report.task, report.waited)
            return 0
        first, waited = slot.first_task
        was_sent_sooner = report.task < first and report.task[:-_NUMBER_DIGITS] == first[:-_NUMBER_DIGITS]
        if was_sent_sooner and report.waited > waited:  # A task that was sent sooner may yet have arrived later.
            slot.first_task = report.task, report.waited
            return waited
        return report.waited

    def miss_task(self) -> None:
        """A slot has worked for the job, and nothing says for how long."""
        self._time_is_partial = self._changed = True

    def add_blobs(self, invocation: Invocation, references: list[BlobReference]) -> None:
        """A slot has given these. One that it only passed on, or gives again, takes no more room."""
        place = invocation.node.id, invocation.trail
        if (known := self._known_blobs.get(place)) is None:
            known = self._known_blobs[place] = {each["sha256"] for each in references_in(invocation.inputs)}
        for reference in references:
            size = reference["size"]
            if reference["sha256"] not in known and type(size) is int and 0 < size < _LARGEST_BLOB:
                known.add(reference["sha256"])
                self._stored_bytes += size
                if reference["type"] == "image":
                    self._totals_of(invocation.model).images += 1
                self._changed = True

    def forget(self, invocation: Invocation) -> None:
        """It has ended."""
        if self._known_blobs:
            self._known_blobs.pop((invocation.node.id, invocation.trail), None)

    def add_duration(self, seconds: float) -> None:
        self._run_seconds += max(seconds, 0)  # Two leaders' clocks may differ.
        self._changed = True

    def take_changes(self) -> dict[str, Any]:
        """The columns to set, or none if nothing has been added since the last call."""
        if not self._changed:
            return {}
        self._changed = False
        while self._changed_models:
            name, totals = self._changed_models.popitem()
            self._models_as_json[name] = json.dumps(vars(totals))
        is_timed = self._slot_seconds > 0 or not self._time_is_partial
        return {
            "run_seconds": self._run_seconds,
            "slot_seconds": self._slot_seconds if is_timed else None,
            "node_seconds": self._node_seconds if is_timed else None,
            "slot_seconds_partial": self._time_is_partial,
            "cost": self._cost,
            "unpriced_seconds": self._unpriced_seconds,
            "stored_bytes": self._stored_bytes if self._stored_bytes or not self._bytes_are_partial else None,
            "models": f"[{','.join(self._models_as_json.values())}]",
        }
