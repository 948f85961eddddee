"""Writes one run's history into the pending, stamping `job_seq`, `index` and asset numbers without gaps."""

import time
from collections.abc import Iterable
from typing import Any

from flowq.coordinator.invocations import Call, NodeState
from flowq.coordinator.pending import PendingCommit
from flowq.graph.plan import Port, Step
from flowq.protocol.events import Event, job_update
from flowq.protocol.jobs import Job, JobStatus
from flowq.protocol.values import Frame, Trail, pack, references_in
from flowq.store import tables
from flowq.store.jobs import storable
from flowq.store.tables import encode_trail

_SCALARS = (str, int, float, bool)
_MAY_HOLD_BLOBS = b"sha256"
_LARGEST = 500_000_000
"""Bytes in one row. A database refuses a gigabyte, and PostgreSQL sends twice what it holds."""


class TooLarge(Exception):
    """A commit that held the value could never succeed, and every job would wait behind it."""


def _where(step: Step, trail: Trail) -> dict[str, Any]:
    depth = len(step.shape.scope)
    if len(trail) > depth and step.shape.repeats_per_key:
        return {"key": trail[:depth], "chunk": trail[depth]}
    return {"key": trail}


def images_of(value: object) -> list[dict[str, Any]]:
    return [reference for reference in references_in(value) if reference["type"] == "image"]


class RunRecorder:
    def __init__(self, pending: PendingCommit, serial: int, job: Job) -> None:
        self._pending, self.serial, self._job, self.run = pending, serial, job, job.run
        self._stamp = {"job_id": job.id, "workflow_id": job.workflow_id}
        self._seq, self._assets, self.failures = job.last_seq, job.assets, job.failures
        self._touched: set[NodeState] = set()
        self._sealed = job.last_seq, job.assets

    def _row(self, table: Any, *row: Any) -> None:
        self._pending.changes.rows[table].append((self.serial, *row))

    def _log(self, event: Event) -> bytes:
        self._seq += 1
        event |= self._stamp
        event["job_seq"], event["time"] = self._seq, time.time()
        packed = pack(event)
        self._row(tables.events, self._seq, event["type"], packed)
        self._pending.events[self._job.id].append(packed)
        return packed

    def show(self, event: Event) -> None:
        """A display-only event. `after_seq` is its place among the durable ones."""
        self._pending.events[self._job.id].append(pack({**event, **self._stamp, "after_seq": self._seq}))

    def set(self, **columns: Any) -> None:
        self._pending.changes.jobs[self.serial].update(columns)

    def seal(self) -> None:
        """Before a commit: the counters that go with what has been written."""
        if self._sealed != (self._seq, self._assets):
            self._sealed = self._seq, self._assets
            self.set(last_seq=self._seq, assets=self._assets, failures=self.failures)
        for site in self._touched:
            self._row(tables.nodes, site.id, self.run, site.status, site.next_index, pack(sorted(site.proven)))
        self._touched.clear()

    def job_update(self, status: JobStatus, error: str | None = None, **fields: Any) -> None:
        self._log(job_update(self._job.id, self._job.workflow_id, 0, status, self.run, error=error, **fields))
        self.set(status=status, error=error and storable(error))

    def node_update(self, site: NodeState, status: str, **fields: Any) -> None:
        """At most one `running` and one ending for each run, however often the run is replayed."""
        if site.status in ("", "running") and site.status != status and not site.step.node.is_input:
            site.status = status
            self._touched.add(site)
            self._log({"type": "node_update", **site.heading, "status": status, "run": self.run, **fields})

    def _hold(self, value: object) -> None:
        for reference in references_in(value):
            self._row(tables.holdings, bytes.fromhex(reference["sha256"]))

    def _save(
        self, node: str, handle: str, place: bytes, images: Iterable[dict[str, Any]], facts: dict[str, Any]
    ) -> list[int]:
        numbers = []
        for position, image in enumerate(images):
            self._assets += 1
            numbers.append(self._assets)
            record = {name: image.get(name) for name in ("sha256", "size", "format", "width", "height")}
            metadata = image.get("metadata")
            record |= facts | {"number": self._assets, "node": node, "handle": handle, "position": position}
            record["metadata"] = (metadata if isinstance(metadata, dict) else {}) | facts.get("metadata", {})
            self._row(tables.assets, self._assets, node, handle, place, self.run, False, pack(record))
        return numbers

    def _generation(self, call: Call, outputs: Frame, worker: str | None, **fields: Any) -> int:
        site = call.site
        where = _where(site.step, call.trail)
        properties = {name: value for name, value in call.inputs.items() if type(value) in _SCALARS}
        if call.model and site.descriptor.model:
            properties[site.descriptor.model] = call.model
        event = {
            "type": "generation_complete",
            **site.heading,
            **where,
            "index": site.next_index,
            "attempt": call.attempt,
            "worker": worker,
            "outputs": outputs,
            "properties": properties,
            **fields,
        }
        if site.descriptor.autosave and (images := images_of(outputs)):
            noted = {name: call.inputs[name] for name in site.descriptor.noted if call.inputs.get(name) is not None}
            facts = where | {"index": site.next_index, "worker": worker, "job_seq": self._seq + 1, "metadata": noted}
            event["assets"] = self._save(site.id, "", call.place, images, facts | {"frame": fields.get("frame")})
            for image in images:
                image["saved"] = True  # So that a result that holds it does not save it again.
        site.next_index += 1
        if _MAY_HOLD_BLOBS in self._log(event):
            self._hold(outputs)
        self._touched.add(site)
        return self._seq

    def _outcome(self, call: Call, state: int, seq: int | None = None) -> None:
        self._row(
            tables.outcomes, call.site.id, call.place, call.input_hash, self.run, state, seq, call.frames, call.digest
        )

    def frame(self, call: Call, frame: Frame, digest: bytes, worker: str | None) -> None:
        if call.site.descriptor.autosave and images_of(frame):
            self._generation(call, frame, worker, frame=call.frames)
        packed = pack(frame)
        if _MAY_HOLD_BLOBS in packed:
            self._hold(frame)
        self._row(tables.frames, call.site.id, call.place, call.frames, packed)
        call.frames, call.digest = call.frames + 1, digest
        self._outcome(call, tables.PARTIAL)

    def success(self, call: Call, outputs: Frame, worker: str | None, seeded: bool) -> None:
        """`worker` is None for an answer from the cache."""
        site, descriptor = call.site, call.site.descriptor
        told = descriptor.generator and descriptor.autosave and images_of(outputs)
        self._outcome(
            call, tables.DONE, None if told else self._generation(call, outputs, worker, **call.lineage or {})
        )
        if call.model not in site.proven:
            site.proven.add(call.model)
            self._touched.add(site)
        if descriptor.cache:
            row = (call.cache_key(seeded), self.serial, site.id, call.place, call.input_hash)
            self._pending.changes.rows[tables.cache].append(row)

    def setback(self, call: Call) -> None:
        """A spent attempt, so that a takeover grants no fresh retries."""
        self._row(tables.failures, call.site.id, call.place, "", self.run, call.failures, call.crashes, None)

    def failure(
        self, site: NodeState, trail: Trail, handle: str, inputs: Frame, error: str, attempts: int, **fields: Any
    ) -> None:
        if len(pack(inputs)) > _LARGEST:
            share = _LARGEST // len(inputs)
            inputs = {name: value if len(pack(value)) <= share else "(too large)" for name, value in inputs.items()}
        self.failures += 1
        about = {"inputs": inputs, "error": error, "attempt": attempts, "run": self.run}
        self._log({"type": "item_failed", **site.heading, **_where(site.step, trail), **about, **fields})
        self._row(tables.failures, site.id, encode_trail(trail), handle, self.run, attempts, 0, self._seq)

    def broken(self, call: Call) -> None:
        if call.frames:
            self._outcome(call, tables.BROKEN)

    def result(self, port: Port, trail: Trail, value: Any) -> bool:
        """Returns whether it may hold images."""
        if len(packed := pack(value)) > _LARGEST:
            raise TooLarge(
                f"The result is too large to keep: {len(packed) / 1e6:,.0f} MB, and the limit is "
                f"{_LARGEST / 1e6:,.0f}. Make each item a result, in place of collecting them."
            )
        self._row(tables.results, port.node, encode_trail(trail), port.handle, self.run, packed)
        return _MAY_HOLD_BLOBS in packed

    def result_images(self, port: Port, trail: Trail, value: Any, earlier: list[str]) -> None:
        """A result's images that no node has saved become assets. `earlier` are those that it had before."""
        images = [image for image in images_of(value) if not image.get("saved")]
        changes, place = self._pending.changes, encode_trail(trail)
        self._hold(value)
        if earlier == [image["sha256"] for image in images]:
            changes.reached_assets += [(self.run, self.serial, port.node, place, port.handle)] if earlier else []
            return
        changes.retired_assets += [(self.serial, port.node, place, port.handle)] if earlier else []
        key, chunk = port.shape.split(trail) if port.shape else (trail, None)
        facts = {"key": key, "index": None, "worker": None, "result": port.result} | (
            {} if chunk is None else {"chunk": chunk}
        )
        self._save(port.node, port.handle, place, images, facts)

    def pairing(self, step: Step, trail: Trail, sides: dict[str, Any]) -> None:
        self._row(tables.pairings, step.id, encode_trail(trail), self.run, pack(sides))
