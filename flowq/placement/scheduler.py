"""Gives waiting work to slots: by priority, then in fair shares between jobs, then by warm models.

Only the queues in which something waits and the slots that want a task are looked at, and only after a change.
"""

import heapq
import math
from collections.abc import Callable, Mapping
from itertools import count, islice

from flowq.placement.affinity import AffinityPolicy, Match, turn_seconds
from flowq.placement.batches import BatchSizes
from flowq.placement.exclusions import Exclusions, loras_of
from flowq.placement.loras import keeps_loras, next_loras
from flowq.placement.pools import Pools
from flowq.placement.queues import Demand, JobShare, Loras, ReadyQueue, Requirements
from flowq.placement.sizes import task_size
from flowq.placement.slots import AppliedLoras, Availability, PlacedTask, ServerState, SlotState
from flowq.placement.timings import Timings
from flowq.protocol.tasks import Report

_FOLLOW_SECONDS = 0.3
"""A slot gets its next task this long before it is expected to need it, and no sooner, so that the choice is late.

A slot's lead is added to this and to the next.
"""

_LATE_SECONDS = 0.5
"""Nothing waits behind a task that has run this much longer than expected."""

_RECONSIDER_SECONDS = 0.1
"""Work that was not worth a load, or avoided a slot, becomes placeable by waiting."""

_FILL_SECONDS = 1.0

_LORA_SECONDS = 1.0
"""A LoRA loads within a call, unmeasured. It is taken to need as long as its model, and at least this."""

_ARRIVAL_SECONDS = 0.1
"""How long other new jobs leave the idle slots undivided for one whose first keys are still being made."""


class Scheduler:
    """Decides which waiting invocations go to which slot, as late as it can.

    A slot has at most two tasks: the one that it runs, and a follower that is sent shortly before it is needed. A
    follower can be recalled until the slot claims it. Every method takes the time from its caller.
    """

    def __init__(self) -> None:
        self.slots: dict[str, SlotState] = {}
        """Those that may be given work."""
        self._demand, self._pools, self._timings = Demand(), Pools(), Timings()
        self._exclusions = Exclusions(self._pools, self._timings)
        self._batches = BatchSizes()
        self._timers: list[tuple[float, int, SlotState]] = []
        self._order = count()
        self._next_look = -math.inf
        self._followers: dict[PlacedTask, None] = {}
        self._stuck: dict[PlacedTask, None] = {}
        """The followers of late tasks."""
        self._newly_idle: list[SlotState] = []
        self._arriving: dict[JobShare, float] = {}
        """The new jobs whose first keys are coming, with when `place` first saw each."""

    def admit(self, share: JobShare) -> None:
        if not share.served:
            self._arriving[share] = math.inf
        share.join(self._demand)

    def dismiss(self, share: JobShare) -> None:
        if share.demand is self._demand:
            share.join(Demand())
            self._arriving.pop(share, None)
            self.forget_unused_pools()

    def forget_unused_pools(self) -> None:
        self._pools.keep(queue.requirements for share in self._demand.shares for queue in share.queued)

    def open(self, slot: SlotState) -> None:
        if slot.name not in self.slots:
            self.slots[slot.name] = slot
            self._pools.add(slot)
            self._review(slot, -math.inf)
            self._next_look = -math.inf

    def close(self, slot: SlotState) -> None:
        """It gets no more work. What it has stays until `release`."""
        if self.slots.get(slot.name) is slot:
            del self.slots[slot.name]
            self._pools.remove(slot)
            self._next_look = -math.inf

    def set_models(self, slot: SlotState, models: tuple[str, ...]) -> None:
        """The slot holds these now, the latest last. A task that must load is expected to push out the oldest."""
        for task in slot.tasks:
            if task.displaced is not None:
                task.displaced = tuple(model for model in models if model != task.queue.model)
                models = (*task.displaced[1:], task.queue.model)
        if (models := tuple(dict.fromkeys(filter(None, models)))) != slot.models:
            self._pools.set_models(slot, models)
            self._next_look = -math.inf

    def set_servers(self, slot: SlotState, servers: Mapping[str, ServerState]) -> None:
        if servers != slot.servers:
            was_open = self.slots.get(slot.name) is slot
            self.close(slot)
            slot.servers = servers
            if was_open:
                self.open(slot)

    def able(self, requirements: Requirements) -> list[SlotState]:
        return list(self._pools[requirements].holders())

    def exclude(self, slot: SlotState, queue: ReadyQueue, now: float, loras: Loras | None = None) -> bool:
        """The slot could not load the queue's model, or else these LoRAs. Returns whether another may yet do so."""
        return self._exclusions.exclude(slot, queue, now, loras)

    def place(self, now: float, jobs_coming: bool = False) -> list[PlacedTask]:
        """`jobs_coming` says that more are about to be admitted."""
        while self._timers and self._timers[0][0] <= now:
            review_at, _, slot = heapq.heappop(self._timers)
            if slot.review_at == review_at:
                self._review(slot, now)
        demand, made = self._demand, []
        if self._arriving:
            self._arriving = {
                share: min(seen, now)
                for share, seen in self._arriving.items()
                if (share.growing or share in demand.grown) and now - seen < _ARRIVAL_SECONDS
            }
        if demand.shares and self._pools.free and (demand.grown or now >= self._next_look):
            # Jobs that start together are evaluated apart, and the quickest must not load its model on every slot.
            arriving = jobs_coming or self._arriving
            demand.young = {share: None for share in demand.young if now - share.began < _FILL_SECONDS}
            unsettled = (share for share in demand.young if arriving or share.growing or share in demand.grown)
            filling = {share for share in unsettled if self._is_filling(share)}
            made = self._divide_slots(filling, now)
            self._next_look = math.nextafter(now, math.inf) if filling else now + _RECONSIDER_SECONDS
        demand.grown.clear()
        return made

    def is_undecided(self, now: float) -> bool:
        """The last `place` put a choice off, and wants to be called again at once."""
        return self._next_look == math.nextafter(now, math.inf)

    def _is_filling(self, share: JobShare) -> bool:
        """A new job's keys come over several turns. Its idle slots are divided once all its models are in sight."""
        return any(
            queue.model and len(self._pools[queue.requirements].free(Availability.IDLE)) > 1 for queue in share.queued
        )

    def _divide_slots(self, filling: set[JobShare], now: float) -> list[PlacedTask]:
        """The job with the fewest slots goes first. Among equals, those that need no load go before the rest."""
        policy = AffinityPolicy(self._pools, self._timings, self._exclusions, self._demand, now)
        turn_began = now - turn_seconds(self._timings.usual_load)
        contenders = [(-s.priority, s.slots, False, s.due, number, s) for number, s in enumerate(self._demand.shares)]
        heapq.heapify(contenders)
        made = []
        while contenders and self._pools.free:
            rank, _, must_load, due, number, share = heapq.heappop(contenders)
            if must_load:
                match = policy.cold(share)
            else:
                match = policy.warm(share)
                if match and match.queue.lora_sets and due < math.inf and self._cuts_lora_turn(match, now):
                    heapq.heappush(contenders, (rank, share.slots, False, math.inf, number, share))
                    continue
                has_turn = not share.slots and (not share.served or share.due < turn_began)
                if match is None and has_turn and share not in filling:
                    match = policy.cold(share, _yields_to(share, turn_began))
            if match:
                made.append(self._assign(match, now))
            if share.waiting and (match or not (must_load or share in filling)):
                heapq.heappush(contenders, (rank, share.slots, match is None, share.due, number, share))
        return made

    def _lora_seconds(self, queue: ReadyQueue) -> float:
        return max(self._timings.load(queue.model), _LORA_SECONDS)

    def _lora_turn_began(self, queue: ReadyQueue, now: float) -> float:
        return now - turn_seconds(self._lora_seconds(queue))

    def _cuts_lora_turn(self, match: Match, now: float) -> bool:
        """Whether the job should let its equals go first, since the slot has another's LoRAs. A new job need not."""
        slot, queue = match
        applied = slot.applied(queue.model)
        return (
            applied is not None
            and applied.since > self._lora_turn_began(queue, now)
            and queue.share.served
            and slot.last_share is not queue.share
            and not keeps_loras(slot, queue)
        )

    def _assign(self, match: Match, now: float) -> PlacedTask:
        slot, queue = match
        pool, suits = self._pools[queue.requirements], self._exclusions.suits(slot, queue, now)
        item, loras, kind = self._timings.item(queue), None, None
        if queue.max_batch > 1:
            if queue.lora_sets:
                barred = self._exclusions.barred_loras(slot, queue, now)
                loras = next_loras(slot, queue, pool, self._lora_turn_began(queue, now), barred)
            if kind := queue.first(suits, loras).kind:
                queue.batch, measured = self._batches.choose(slot, queue, kind)
                item = measured or item
        invocations = queue.take(task_size(slot, queue, pool, self._timings, item), suits, loras)
        task = PlacedTask(slot, queue, invocations, len(invocations) * item, not queue.timing.samples, now)
        if kind:
            task.batch = queue.batch if queue.batch < queue.max_batch else 0
            if kind.loras is not None:
                _apply_loras(task, kind.loras, now)
        if not slot.is_warm(queue):
            task.expected += self._timings.load(queue.model)
            task.guessed |= self._exclusions.has_failed(slot, queue)
            task.displaced = slot.models
            self._pools.set_models(slot, (*slot.models[1:], queue.model))
        if slot.tasks:
            self._followers[task] = None
        else:
            self._begin(task, now)
        slot.tasks.append(task)
        queue.running += len(invocations)
        self._review(slot, now)
        return task

    def _begin(self, task: PlacedTask, now: float) -> None:
        """Only now has its job had a turn, since a task that waits behind another may yet be taken back."""
        slot, queue, share = task.slot, task.queue, task.queue.share
        task.began = queue.since = now
        queue.served = share.served = True
        others = len(self._demand.shares) - (share in self._demand.shares)
        share.due = now + task.expected + len(task.invocations) * self._timings.item(queue) * others
        slot.last_share = share
        if task.displaced is not None:
            slot.loaded_at = math.inf

    def _review(self, slot: SlotState, now: float) -> None:
        """Work out whether the slot wants a task, and when to ask again."""
        free, review_at = None, math.inf
        if not slot.tasks:
            free = Availability.IDLE
        # A distant slot gets its next task even on a guess, or it would idle for its whole lead after each first task.
        elif not (running := slot.tasks[0]).guessed or len(slot.tasks) > 1 or slot.lead:
            end = running.began + running.expected
            follow_at, late_at = end - _FOLLOW_SECONDS - slot.lead, end + _LATE_SECONDS + slot.lead
            if running.guessed and slot.lead:
                late_at = math.inf
            elif running.earlier_loras is not None:
                late_at += self._lora_seconds(running.queue)
            if now >= late_at:
                self._stuck |= dict.fromkeys(slot.tasks[1:])
            elif len(slot.tasks) > 1:
                review_at = late_at
            elif now >= follow_at:
                free, review_at = Availability.ENDING, late_at
            else:
                review_at = follow_at
        if review_at != slot.review_at and review_at < math.inf:
            heapq.heappush(self._timers, (review_at, next(self._order), slot))
        slot.review_at = review_at
        if free is not None and free is not slot.free:
            self._next_look = -math.inf
            if free is Availability.IDLE and self._followers:
                self._newly_idle.append(slot)
        self._pools.set_free(slot, free)
        share = slot.tasks[-1].queue.share if free is None else None
        if slot.counted_for:
            slot.counted_for.slots -= 1
        if share:
            share.slots += 1
        slot.counted_for = share

    def measure(self, task: PlacedTask, report: Report) -> None:
        """Learn from a task whose calls are over, whether or not any succeeded. Tell it once for each task."""
        queue = task.queue
        if report.succeeded:
            # Items that seemed slower for a LoRA's load would call for more copies of the model. Where task after task
            # needs other LoRAs, though, that is what the items cost.
            is_stray = task.changes_loras and not queue.changed_loras and queue.timing.samples
            queue.changed_loras = task.changes_loras
            if report.load_seconds or not is_stray:
                expected_load = task.displaced is not None
                self._timings.measure(queue, report.seconds, report.succeeded, report.load_seconds, expected_load)
            self._exclusions.readmit(task)
        if queue.max_batch > 1 and (kind := task.invocations[0].kind):
            self._batches.measure(task, kind, report)

    def release(self, task: PlacedTask, now: float) -> None:
        """The task has ended, or has been taken back."""
        slot = task.slot
        for each in slot.tasks:
            self._followers.pop(each, None)
            self._stuck.pop(each, None)
        if task is slot.tasks[0]:
            slot.loaded_at = min(slot.loaded_at, now)
            share = task.queue.share
            share.due = now if task.guessed else max(share.due, now)
        if task is not slot.tasks[-1]:
            self._begin(slot.tasks[-1], now)
        elif task is not slot.tasks[0]:
            if task.displaced is not None:
                self._pools.set_models(slot, task.displaced)
            if task.earlier_loras is not None:
                slot.loras = task.earlier_loras
        slot.tasks.remove(task)
        task.queue.running -= len(task.invocations)
        self._review(slot, now)

    def recalls(self, now: float) -> list[PlacedTask]:
        """The tasks that wait behind another and should be placed anew. Ask after `place`."""
        if not (self._stuck or self._newly_idle or self._demand.woken):
            return []
        self._stuck = {task: None for task in self._stuck if not task.claimed}
        recalled = dict(self._stuck)
        for slot in self._newly_idle:
            if slot.free is Availability.IDLE:
                found = (b for b in self._followers if b not in recalled and self._could_begin(slot, b, now))
                recalled |= dict.fromkeys(islice(found, 1))
        for share in self._demand.woken:
            if share in self._demand.shares:
                found = (b for b in self._followers if b not in recalled and _stands_in_way(b, share))
                recalled |= dict.fromkeys(islice(found, share.waiting))
        self._newly_idle.clear()
        self._demand.woken.clear()
        return list(recalled)

    def _could_begin(self, slot: SlotState, follower: PlacedTask, now: float) -> bool:
        queue = follower.queue
        return (
            not follower.claimed
            and slot.is_warm(queue)
            and slot.can(queue.requirements)
            and not self._exclusions.is_excluded(slot, queue, now)
            and loras_of(follower.invocations[0]) not in self._exclusions.barred_loras(slot, queue, now)
            and not any(slot.name in invocation.avoid for invocation in follower.invocations)
        )


def _apply_loras(task: PlacedTask, loras: Loras, now: float) -> None:
    slot, model = task.slot, task.queue.model
    if (applied := slot.applied(model)) is None or applied.loras != loras:
        task.earlier_loras = slot.loras
        kept = {other: each for other, each in slot.loras.items() if other in slot.models}
        slot.loras = kept | {model: AppliedLoras(loras, now)}


def _yields_to(share: JobShare, long_ago: float) -> Callable[[SlotState], bool]:
    """A slot changes jobs when its turn is over, or at once for a new job that is smaller than the one it serves."""

    def yields(slot: SlotState) -> bool:
        incumbent = slot.last_share.waiting if slot.last_share else 0
        return slot.loaded_at < long_ago or (not share.served and share.waiting < incumbent)

    return yields


def _stands_in_way(follower: PlacedTask, share: JobShare) -> bool:
    other = follower.queue.share
    if other is share or follower.claimed:
        return False
    outranked = other.priority < share.priority or (other.priority == share.priority and not share.slots)
    return outranked and any(follower.slot.can(queue.requirements) for queue in share.queued)
