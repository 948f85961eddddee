"""Takes a slot's signals into a run. Repeated, late and stray ones change nothing."""

from typing import TYPE_CHECKING

from flowq.coordinator import retries
from flowq.protocol import tasks
from flowq.protocol.tasks import Report
from flowq.protocol.values import unpack

if TYPE_CHECKING:
    from flowq.coordinator.dispatch import SentTask
    from flowq.coordinator.run import Run
    from flowq.coordinator.slots import SlotRegistry


def accept(run: "Run", report: Report, delivery: "SentTask | None", registry: "SlotRegistry") -> None:
    if (site := run.sites.get(report.node)) is None:
        return
    generator = site.descriptor.generator
    for kind, trail, input_hash, *content in report.signals:
        if kind == tasks.NOTICE:
            run.recorder.show(site.heading | content[0])
            continue
        call = site.calls.get(tuple(trail))
        if call is None or call.input_hash != input_hash:
            continue
        # A plain success is welcome from any attempt. All else counts only from the current one, so that a worker
        # that wakes from the dead can neither spend retries nor mix its frames with another's.
        current = delivery is not None and call.delivery is delivery
        if kind == tasks.GENERATION:
            frames, seeded, outputs = content
            # Fewer frames than it counted means that Redis lost some. The task's end sends it again.
            if not generator or (current and frames == call.frames):
                run.commit_success(call, unpack(outputs), report.slot, seeded)
                if call.avoid:
                    registry.blame(call.avoid - {report.slot}, run.context.now)
        elif kind in (tasks.LINEAGE_DONE, tasks.SCOPE_CLOSED):
            call.lineage = (call.lineage or {}) | {kind: content[0]}
        elif delivery is None or not current:
            continue
        elif kind == tasks.FRAME:
            position, digest, frame = content
            if position == call.frames:
                run.commit_frame(call, unpack(frame), digest, report.slot)
        elif kind == tasks.FAILURE:
            retries.failed(run, call, delivery.slot, *content)
        elif kind == tasks.RETURNED:
            run.queue(call)
