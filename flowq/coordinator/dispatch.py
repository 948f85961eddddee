"""Tasks on their way to and from slots. Whatever becomes of one, each of its items is answered or waits again."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import cast

from flowq.bus.claims import Claims, Fenced
from flowq.bus.connection import BusError
from flowq.bus.sending import Sender
from flowq.coordinator import retries, signals
from flowq.coordinator.context import LeaderContext
from flowq.coordinator.invocations import Call
from flowq.coordinator.run import Run
from flowq.coordinator.slots import Slot, SlotRegistry
from flowq.placement.sizes import LATE_SECONDS
from flowq.placement.slots import PlacedTask
from flowq.protocol.models import GPU
from flowq.protocol.tasks import PROTOCOL, Item, Report, Task
from flowq.protocol.values import pack, unpack

log = logging.getLogger(__name__)

_IDLE_BEATS = 5
"""A slot that says this often in a row that it is idle has lost the task that it was sent."""

_CONFIRMING_BEATS = 3
"""A task that turns out to be claimed may have begun only now, so its slot has to say it this often again."""


@dataclass(eq=False, slots=True)
class SentTask:
    id: str
    slot: Slot
    job: str
    node: str
    manifest: bytes
    """What a later leader needs in order to adopt it."""
    run: Run | None = None
    calls: list[Call] = field(default_factory=list)
    bundle: PlacedTask | None = None
    """None for a task of an earlier leader."""
    cancelled: bool = False
    doubted: bool = False
    """It was found claimed while its slot seemed idle."""

    def unanswered(self) -> list[Call]:
        if self.run is None or self.run.ended:
            return []
        return [call for call in self.calls if call.delivery is self and not call.settled]


class Dispatch:
    def __init__(
        self,
        context: LeaderContext,
        registry: SlotRegistry,
        runs: dict[str, Run],
        claims: Claims,
        sender: Sender,
        epoch: int,
    ) -> None:
        self._context, self._registry, self._runs = context, registry, runs
        self._claims, self._sender, self._epoch = claims, sender, epoch
        self.deliveries: dict[str, SentTask] = {}
        self._of_bundle: dict[PlacedTask, SentTask] = {}
        self._parked: dict[str, list[Report]] = defaultdict(list)
        self.spent: list[str] = []
        """Tasks whose claims can go after the next commit."""

    def inherit(self) -> None:
        for task, manifest in self._claims.establish(self._epoch, {}).items():
            protocol, *fields = unpack(manifest)
            if protocol == PROTOCOL and (slot := self._registry.slots.get(fields[0])):
                slot.inherited += 1
                self.deliveries[task] = SentTask(task, slot, fields[1], fields[2], manifest)
            else:
                self.spent.append(task)

    def adopt(self, run: Run) -> None:
        """The run has caught up. What an earlier leader sent goes on, and what came back meanwhile counts."""
        for delivery in self.deliveries.values():
            if delivery.job == run.job.id and delivery.run is None and not delivery.cancelled:
                delivery.run, run.deliveries = run, run.deliveries + 1
                site = run.sites.get(delivery.node)
                for trail in unpack(delivery.manifest)[4]:
                    if site and (call := site.calls.get(tuple(trail))) and call.queue:
                        call.queue.remove(call)
                        call.delivery = delivery
                        delivery.calls.append(call)
        for report in self._parked.pop(run.job.id, ()):
            self.on_report(report)

    def send(self) -> bool:
        """Returns whether there was anything to send."""
        scheduler = self._context.scheduler
        self._send(bundles := scheduler.place(self._context.now))
        if recalled := scheduler.recalls(self._context.now):
            self.take_back([self._of_bundle[bundle] for bundle in recalled])
            self._send(scheduler.place(self._context.now))
        return bool(bundles)

    def _send(self, bundles: list[PlacedTask]) -> None:
        if not bundles:
            return
        runs = {run.share: run for run in self._runs.values()}
        made = [self._deliver(bundle, runs[bundle.queue.share]) for bundle in bundles]
        try:
            self._claims.offer(self._epoch, {delivery.id: delivery.manifest for delivery, _ in made})
            self._sender.send((delivery.slot.name, task) for delivery, task in made)
        except BusError:
            for delivery, _ in made:
                self._hand_back(delivery)
            raise
        self._context.counters["tasks"] += len(made)

    def _deliver(self, bundle: PlacedTask, run: Run) -> tuple[SentTask, Task]:
        calls, slot = cast(list[Call], bundle.invocations), self._registry.slots[bundle.slot.name]
        site = calls[0].site
        manifest = pack([PROTOCOL, slot.name, run.job.id, site.id, [call.trail for call in calls]])
        delivery = SentTask(os.urandom(16).hex(), slot, run.job.id, site.id, manifest, run, calls, bundle)
        self.deliveries[delivery.id] = self._of_bundle[bundle] = delivery
        run.deliveries += 1
        slot.idle_beats = 0
        if slot.stands_in and GPU in bundle.queue.requirements.tags and not site.told_of_cpu:
            site.told_of_cpu = True
            content = "This machine has no GPU, so this node's work runs on the CPU, which may be slow."
            run.recorder.show({"type": "log_update", **site.heading, "content": content, "severity": "warning"})
        for call in calls:
            call.delivery = delivery
        task = Task(
            id=delivery.id,
            job=run.job.id,
            seed=site.seed,
            roots=run.job.options.roots,
            node=site.id,
            node_type=site.descriptor.type,
            key_length=len(site.step.shape.scope),
            model=bundle.queue.model,
            timeout=site.timeout,
            budget=LATE_SECONDS,
            items=[Item(c.trail, c.input_hash, c.attempt, c.inputs, c.frames, c.digest) for c in calls],
        )
        return delivery, task

    def on_report(self, report: Report) -> None:
        delivery = self.deliveries.get(report.task)
        run = self._runs.get(delivery.job if delivery else report.job)
        if slot := self._registry.slots.get(report.slot):
            slot.idle_beats = 0
            if report.ending == "left" and slot.heartbeat and slot.heartbeat.boot == report.detail:
                self.on_slot_lost(slot, left=True)
        if run and run.catching_up:
            self._parked[run.job.id].append(report)
            return
        if run and not run.ended and report.signals:
            signals.accept(run, report, delivery, self._registry)
        if delivery and report.ending:
            self._conclude(delivery, report)
        if slot and slot.name in self._registry.slots:
            self._registry.seat(slot)

    def _conclude(self, delivery: SentTask, report: Report) -> None:
        slot, run, calls, context = delivery.slot, delivery.run, delivery.unanswered(), self._context
        if delivery.bundle:
            context.scheduler.measure(delivery.bundle, report.seconds, report.succeeded, report.load_seconds)
        self._forget(delivery)
        if report.models is not None:
            coming = [bundle.queue.model for bundle in slot.seat.tasks if bundle.queue.model]
            context.scheduler.set_models(slot.seat, tuple(dict.fromkeys([*report.models, *coming])))
        slot.done += report.succeeded
        slot.loads += report.load_seconds > 0
        context.counters["invocations"] += report.succeeded
        context.counters["loads"] += report.load_seconds > 0
        if report.succeeded:
            slot.strikes = slot.rests = 0
        if run is None:
            return
        if report.ending in ("crashed", "timeout") and not delivery.cancelled:
            context.counters["crashes"] += 1
            context.scheduler.set_models(slot.seat, ())
            retries.crashed(run, calls, slot, report.ending == "timeout", report.detail)
            return
        for call in calls:
            if report.ending == "revoked":
                run.commit_failure(
                    call, "Its task was revoked. `flowq resume` runs it again.", "", slot.name, counts=False
                )
            elif not call.settled:
                run.queue(call)

    def _forget(self, delivery: SentTask) -> None:
        del self.deliveries[delivery.id]
        self.spent.append(delivery.id)
        if delivery.run:
            delivery.run.deliveries -= 1
        if delivery.bundle:
            del self._of_bundle[delivery.bundle]
            self._context.scheduler.release(delivery.bundle, self._context.now)
        else:
            delivery.slot.inherited -= 1

    def _hand_back(self, delivery: SentTask, lost: bool = False) -> None:
        calls = delivery.unanswered()
        self._forget(delivery)
        for call in calls:
            if delivery.run and not call.settled:
                retries.lost(delivery.run, call, delivery.slot) if lost else delivery.run.queue(call)

    def take_back(self, deliveries: Iterable[SentTask]) -> None:
        """Those of them that no slot has claimed wait again."""
        asked = [delivery for delivery in deliveries if delivery.bundle and not delivery.bundle.claimed]
        claimed = self._claims.take_back(self._epoch, [delivery.id for delivery in asked]) if asked else set()
        for delivery in asked:
            if delivery.id not in claimed:
                self._hand_back(delivery)
            elif delivery.bundle:
                delivery.bundle.claimed = True

    def on_slot_lost(self, slot: Slot, left: bool) -> None:
        held = [delivery for delivery in self.deliveries.values() if delivery.slot is slot]
        # A host that is being reclaimed may be switched off before its slots can say goodbye.
        announced = left or (slot.heartbeat is not None and slot.heartbeat.state == "draining")
        self._give_up(held, counts=not announced)
        self._registry.remove(slot, left)
        if announced:
            log.info("Left.", extra={"slot": slot.name})
        else:
            self._context.counters["slots_lost"] += 1
            log.warning("Lost, with %d tasks, which go to other slots.", len(held), extra={"slot": slot.name})

    def _give_up(self, held: list[SentTask], counts: bool) -> None:
        claimed = self._claims.remove(self._epoch, [delivery.id for delivery in held]) if held and counts else set()
        for delivery in held:
            self._hand_back(delivery, lost=delivery.id in claimed)

    def enforce_stops(self) -> None:
        """Take back the work of jobs that are stopping, and cancel what may not finish."""
        draining, unwanted = [], []
        for delivery in self.deliveries.values():
            run = delivery.run or self._runs.get(delivery.job)
            if run is None or run.ended or (run.stopping and run.stopping.deadline):
                unwanted += [] if delivery.cancelled else [delivery]
            elif run.stopping:
                draining.append(delivery)
        self.take_back(draining)
        claimed = self._claims.remove(self._epoch, [delivery.id for delivery in unwanted]) if unwanted else set()
        for delivery in unwanted:
            delivery.cancelled = True
            if delivery.id not in claimed:
                self._hand_back(delivery)
            elif delivery.bundle:
                delivery.bundle.claimed = True

    def audit(self, caught_up: bool) -> None:
        """Find what Celery and Redis have lost. `caught_up` says that no report is waiting to be read."""
        if (epoch := self._claims.known_epoch()) > self._epoch:
            raise Fenced
        if epoch < self._epoch:
            log.warning("Redis has lost its data. Work that was in flight may be done again.")
            wanted = {d.id: d.manifest for d in self.deliveries.values() if not d.cancelled}
            # Any others were put back by a deposed leader that woke before this one had noticed.
            self.spent += self._claims.establish(self._epoch, wanted).keys() - wanted.keys()
        vanished: dict[Slot, list[SentTask]] = defaultdict(list)
        stranded = []
        for delivery in self.deliveries.values():
            waits_for_replay = (run := self._runs.get(delivery.job)) is not None and run.catching_up
            if delivery.slot.idle_beats >= _IDLE_BEATS and caught_up and not waits_for_replay:
                vanished[delivery.slot].append(delivery)
            elif delivery.slot.name not in self._context.scheduler.slots:
                stranded.append(delivery)
        self.take_back(stranded)
        for slot, deliveries in vanished.items():
            self._recover(slot, deliveries)
        for job in [job for job in self._parked if job not in self._runs]:
            for report in self._parked.pop(job):
                self.on_report(report)

    def _recover(self, slot: Slot, deliveries: list[SentTask]) -> None:
        claimed = self._claims.take_back(self._epoch, [delivery.id for delivery in deliveries])
        for delivery in deliveries:
            if delivery.id in claimed and not delivery.doubted:
                delivery.doubted, slot.idle_beats = True, _IDLE_BEATS - _CONFIRMING_BEATS
            else:
                self._hand_back(delivery, lost=delivery.id in claimed)
                slot.quarantine(self._context.now, "It did not answer a task that it was sent.")
        self._registry.seat(slot)
