"""Writes one run's history into the pending commit, stamping `job_seq` and `index` without gaps."""

from collections.abc import Mapping
from typing import Any

from flowq.coordinator.core.context import LeaderContext
from flowq.coordinator.core.invocations.invocation import Invocation, NodeState
from flowq.coordinator.core.recording import inheritance
from flowq.coordinator.core.recording.assets import AssetRecorder
from flowq.coordinator.core.recording.origins import Origins, with_key
from flowq.coordinator.core.recording.usage import RunUsage
from flowq.kernel.outbox import Failure, NodeEnded, Pairing, Result
from flowq.protocol.assets import AssetOrigin, AssetRecord
from flowq.protocol.events import (
    DisplayEvent,
    DurableEvent,
    GenerationComplete,
    ItemFailed,
    JobUpdate,
    NodeStatus,
    NodeUpdate,
)
from flowq.protocol.jobs import Job, JobStatus
from flowq.protocol.signals import SuccessSignal
from flowq.protocol.values import Frame, images_of, pack, references_in, unpack
from flowq.store.rows import BROKEN, DONE, PARTIAL, SEEDED, Outcome, Retirement, encode_trail, storable

_SCALARS = frozenset({str, int, float, bool})
_MAY_HOLD_BLOBS = b"sha256"
_LARGEST = 500_000_000
"""Bytes in one row. A database refuses a gigabyte, and PostgreSQL sends twice what it holds."""


class TooLarge(Exception):
    """A commit that held the value could never succeed, and every job would wait behind it."""


class RunRecorder:
    """Turns what happens in a run into rows and events. All that one method adds is committed together."""

    def __init__(self, context: LeaderContext, serial: int, job: Job) -> None:
        self._context, self.serial, self._job, self.run = context, serial, job, job.run
        self._seq, self.failures = job.last_seq, job.failures
        self._assets = AssetRecorder(context, serial, job)
        self._touched: dict[NodeState, None] = {}
        self._sealed = job.last_seq, job.assets
        self.usage = RunUsage(serial, job)
        self.origins = Origins(self.show)
        self.retirement: Retirement | None = Retirement(serial, job.run, is_done=job.run == 1)
        """None while a commit is busy with it."""

    @property
    def last_seq(self) -> int:
        return self._seq

    def _log(self, event: DurableEvent) -> bytes:
        pending, job = self._context.pending, self._job
        event["job_id"], event["workflow_id"] = job.id, job.workflow_id
        event["job_seq"], event["time"] = self._seq + 1, self._context.wall
        packed = pack(event)
        self._seq += 1
        pending.changes.events.append((self.serial, self._seq, event["type"], packed))
        pending.events[job.id].append(packed)
        pending.bytes += len(packed)
        return packed

    def show(self, event: DisplayEvent) -> None:
        pending, job = self._context.pending, self._job
        event["job_id"], event["workflow_id"], event["after_seq"] = job.id, job.workflow_id, self._seq
        pending.events[job.id].append(packed := pack(event))
        pending.bytes += len(packed)

    def set_columns(self, **columns: Any) -> None:
        """Of the job's own row."""
        self._context.pending.changes.jobs.setdefault(self.serial, {}).update(columns)

    def seal(self) -> None:
        """Before a commit: the counters that go with what has been written."""
        if self._sealed != (self._seq, self._assets.count):
            self._sealed = self._seq, self._assets.count
            self.set_columns(last_seq=self._seq, assets=self._assets.count, failures=self.failures)
        if used := self.usage.take_changes():
            self.set_columns(**used)
        for node in self._touched:
            row = (self.serial, node.id, self.run, node.status, node.next_index, pack(sorted(node.proven)))
            self._context.pending.changes.nodes.append((*row, node.started, node.seconds, node.cost))
        self._touched.clear()

    def job_started(self) -> None:
        self._log({"type": "job_update", "status": "running", "run": self.run, "error": None})
        self.set_columns(status="running", error=None, started_at=self._context.wall)

    def job_stopped(self, status: JobStatus, error: str | None, duration: float) -> None:
        context = self._context
        event: JobUpdate = {"type": "job_update", "status": status, "run": self.run, "error": error}
        event["failures"], event["duration"] = self.failures, duration
        self._log(event)
        self.usage.add_duration(duration)
        ended_at = None if status == "paused" else context.wall
        self.set_columns(status=status, error=error and storable(error), request=None, ended_at=ended_at)
        context.pending.ended_jobs.append(self._job.id)

    def node_update(self, node: NodeState, status: NodeStatus, counts: NodeEnded | None = None) -> None:
        """At most one `running` and one ending for each run, however often the run is replayed."""
        if node.status in ("", "running") and node.status != status and not node.step.node.is_input:
            node.status = status
            self._touched[node] = None
            event: NodeUpdate = {
                "type": "node_update",
                "node_id": node.id,
                "node_name": node.name,
                "node_type": node.type,
                "status": status,
                "run": self.run,
            }
            if status == "running":
                node.started, event["properties"] = self._context.wall, node.step.small_settings()
            else:
                event["duration"] = None if node.started is None else max(self._context.wall - node.started, 0)
                event["seconds"], event["cost"] = node.seconds, node.cost
            if counts:
                event["result"] = counts.result
                event["error"] = f"{counts.failed:,} of its items failed." if counts.failed else None
                event["done"], event["failed"] = counts.done, counts.failed
                event["dropped"], event["aborted"] = counts.dropped, counts.aborted
            self._log(event)

    def _hold(self, value: object, maker: Invocation | None = None) -> None:
        """`maker` is the invocation that has just given the value, if a slot ran it."""
        holdings, references = self._context.pending.changes.holdings, list(references_in(value))
        holdings += [(self.serial, bytes.fromhex(reference["sha256"])) for reference in references]
        if maker and references:
            self.usage.add_blobs(maker, references)

    def _generation(
        self,
        invocation: Invocation,
        outputs: Frame,
        worker: str | None,
        signal: SuccessSignal | None,
        frame: int | None = None,
        first: GenerationComplete | None = None,
    ) -> int:
        """`first` is the event in which the job first had a result that it keeps."""
        node, inputs, descriptor = invocation.node, invocation.inputs, invocation.node.descriptor
        key, chunk = node.split(invocation.trail)
        properties = {name: value for name, value in inputs.items() if type(value) in _SCALARS}
        if invocation.model and descriptor.model:
            properties[descriptor.model] = invocation.model_name
        if signal and signal.properties:
            properties |= signal.properties
        event: GenerationComplete = {
            "type": "generation_complete",
            "node_id": node.id,
            "node_name": node.name,
            "node_type": node.type,
            "key": key,
            "index": node.next_index,
            "attempt": invocation.attempt,
            "worker": worker,
            "requested": invocation.requested,
            "started": signal.started if signal else None,
            "seconds": signal.seconds if signal else None,
            "outputs": outputs,
            "properties": properties,
        }
        if chunk is not None:
            event["chunk"] = chunk
        if first:
            event["kept_from"] = first["job_seq"]
        if frame is not None:
            event["frame"] = frame
        elif invocation.lineage:
            event = {**event, **invocation.lineage}
        if descriptor.autosave and (images := images_of(outputs)):
            origin: AssetOrigin = {"key": key, "index": node.next_index, "worker": worker}
            if chunk is not None:
                origin["chunk"] = chunk
            origin["job_seq"], origin["frame"], origin["seconds"] = self._seq + 1, frame, event["seconds"]
            if first:
                origin["worker"], origin["seconds"] = first["worker"], first.get("seconds")
            place = node.id, "", invocation.encoded_trail
            event["assets"] = self._assets.save(
                place, images, origin, invocation, first.get("assets", ()) if first else ()
            )
            for image in images:
                image["saved"] = True  # So that a result that holds it does not save it again.
        if _MAY_HOLD_BLOBS in self._log(event):
            # A generator's blobs are counted with its frames.
            self._hold(outputs, invocation if worker and not descriptor.generator else None)
        node.next_index += 1
        self._touched[node] = None
        return self._seq

    def _outcome(self, invocation: Invocation, state: int, seq: int | None = None) -> None:
        node, trail, frames, digest = invocation.node.id, invocation.encoded_trail, invocation.frames, invocation.digest
        row = (self.serial, node, trail, invocation.input_hash, self.run, state, seq, frames, digest)
        self._context.pending.changes.outcomes.append(row)

    def frame(self, invocation: Invocation, frame: Frame, digest: bytes, worker: str | None) -> None:
        pending, position = self._context.pending, invocation.frames
        if invocation.node.descriptor.autosave and images_of(frame):
            self._generation(invocation, frame, worker, None, position)
        if _MAY_HOLD_BLOBS in (packed := pack(frame)):
            self._hold(frame, invocation if worker else None)
        pending.changes.frames.append((self.serial, invocation.node.id, invocation.encoded_trail, position, packed))
        pending.bytes += len(packed)
        invocation.frames, invocation.digest = position + 1, digest
        self._outcome(invocation, PARTIAL)

    def success(
        self, invocation: Invocation, outputs: Frame, worker: str | None, seeded: bool, signal: SuccessSignal | None
    ) -> None:
        """`worker` and `signal` are None for an answer from the cache, whose origin is in the invocation's `digest`."""
        node, descriptor, key = invocation.node, invocation.node.descriptor, b""
        if descriptor.cache:
            origin, cached = self.origins.of_success(invocation, signal) if signal else (invocation.digest, True)
            key = invocation.cache_key(seeded) if cached else b""
            invocation.digest = with_key(origin, key)
        elif seeded:
            invocation.digest = SEEDED
        told_by_frames = descriptor.generator and descriptor.autosave and images_of(outputs)
        seq = None if told_by_frames else self._generation(invocation, outputs, worker, signal)
        self._outcome(invocation, DONE, seq)
        self.usage.forget(invocation)
        if told_by_frames or invocation.model not in node.proven:  # The first has only added to its time.
            node.proven.add(invocation.model)
            self._touched[node] = None
        if key:
            row = (key, self.serial, node.id, invocation.encoded_trail, invocation.input_hash)
            self._context.pending.changes.cache.append(row)

    def kept(self, invocation: Invocation, earlier: Outcome) -> Frame:
        """Returns its outputs. The cache needs no entry for it: that leads to `earlier`."""
        first: GenerationComplete = unpack(earlier.event or b"")
        invocation.digest = earlier.digest
        self._outcome(invocation, DONE, self._generation(invocation, first["outputs"], None, None, first=first))
        return first["outputs"]

    def reached(self, invocation: Invocation) -> None:
        """An earlier run's outcome holds in this one too."""
        changes, node, trail = self._context.pending.changes, invocation.node, invocation.encoded_trail
        changes.reached.append((self.run, self.serial, node.id, trail))
        if invocation.earlier_assets and (records := inheritance.relabelled(invocation)):
            changes.retired_assets.append((self.serial, node.id, "", trail))
            for record in records:
                record.setdefault("kept_from", record["number"])
                self._assets.add(record, trail)
        elif node.descriptor.autosave:
            changes.reached_assets.append((self.run, self.serial, node.id, "", trail))

    def superseded(self, invocation: Invocation) -> None:
        self._context.pending.changes.superseded.append((self.serial, invocation.node.id, invocation.encoded_trail))

    def spent_attempt(self, invocation: Invocation) -> None:
        """So that a takeover grants no fresh retries."""
        node, trail = invocation.node.id, invocation.encoded_trail
        row = (self.serial, node, trail, "", self.run, invocation.failures, invocation.crashes, None)
        self._context.pending.changes.failures.append(row)

    def invocation_failed(
        self, invocation: Invocation, error: str, traceback: str, worker: str | None, kept_from: int | None = None
    ) -> None:
        self.usage.forget(invocation)
        if invocation.frames:
            self._outcome(invocation, BROKEN)
        node, inputs = invocation.node, invocation.recorded_inputs
        event = self._item_failed(node, Failure(node.id, invocation.trail, inputs, error), invocation.attempt - 1)
        event["traceback"], event["worker"] = traceback, worker
        event["requested"], event["started"] = invocation.requested, invocation.sent
        if kept_from:
            event["kept_from"] = kept_from
        self._log_failure(event, invocation.encoded_trail, "")
        if not kept_from:
            self._count_failure(node, invocation.model)

    def failure(self, node: NodeState, failure: Failure) -> None:
        """Of a node that runs in the coordinator."""
        self._log_failure(self._item_failed(node, failure, 1), encode_trail(failure.trail), failure.handle)
        self._count_failure(node, "")

    def _count_failure(self, node: NodeState, model: str) -> None:
        """In the metrics, which leave out a failure that only stands."""
        self._context.counters["failures"] += 1
        self._context.node_metrics.add_failure(node.descriptor.type, model, self._context.now)

    def _item_failed(self, node: NodeState, failure: Failure, attempts: int) -> ItemFailed:
        if len(pack(inputs := failure.inputs)) > _LARGEST:
            share = _LARGEST // len(inputs)
            inputs = {name: value if len(pack(value)) <= share else "(too large)" for name, value in inputs.items()}
        key, chunk = node.split(failure.trail)
        event: ItemFailed = {
            "type": "item_failed",
            "node_id": node.id,
            "node_name": node.name,
            "node_type": node.type,
            "key": key,
            "inputs": inputs,
            "error": failure.error,
            "attempt": attempts,
            "run": self.run,
        }
        if chunk is not None:
            event["chunk"] = chunk
        if failure.traceback:
            event["traceback"] = failure.traceback
        return event

    def _log_failure(self, event: ItemFailed, trail: bytes, handle: str) -> None:
        self._log(event)
        self.failures += 1
        row = (self.serial, event["node_id"], trail, handle, self.run, event["attempt"], 0, self._seq)
        self._context.pending.changes.failures.append(row)

    def result(
        self, node: NodeState, result: Result, earlier: Mapping[tuple[str, str, bytes], list[AssetRecord]]
    ) -> None:
        """Its images that no node has saved become assets. `earlier` has those that it had before."""
        if len(packed := pack(result.value)) > _LARGEST:
            raise TooLarge(
                f"The result is too large to keep: {len(packed) / 1e6:,.0f} MB, and the limit is "
                f"{_LARGEST / 1e6:,.0f}. Make each item a result, in place of collecting them."
            )
        pending, trail = self._context.pending, encode_trail(result.trail)
        pending.changes.results.append((self.serial, node.id, trail, result.handle, self.run, packed))
        pending.bytes += len(packed)
        if _MAY_HOLD_BLOBS not in packed:
            return
        self._hold(result.value)
        place = (node.id, result.handle, trail)
        images = [image for image in images_of(result.value) if not image.get("saved")]
        if (before := earlier.get(place)) and inheritance.still_holds(before, images):
            pending.changes.reached_assets.append((self.run, self.serial, *place))
            return
        if before:
            pending.changes.retired_assets.append((self.serial, *place))
        port = node.step.ports[result.handle]
        key, chunk = port.shape.split(result.trail) if port.shape else (result.trail, None)
        origin: AssetOrigin = {"key": key, "index": None, "worker": None, "seconds": None, "result": port.result}
        if chunk is not None:
            origin["chunk"] = chunk
        self._assets.save(place, images, origin)

    def pairing(self, pairing: Pairing) -> None:
        row = (self.serial, pairing.node, encode_trail(pairing.trail), self.run, pack(pairing.sides))
        self._context.pending.changes.pairings.append(row)

    def retire_unreached(self) -> bool:
        """The run has reached all that still holds, so whatever else earlier runs left is retired, over some commits.

        Returns whether that is done.
        """
        if (place := self.retirement) and not place.is_done:
            self._context.pending.changes.retirements.append(place)
            self._context.await_commit()
            self.retirement = None
        return bool(place and place.is_done)
