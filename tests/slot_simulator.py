"""A seeded farm in simulated time. It drives the real placement as the coordinator does, and checks every step."""

import heapq
import math
import random
from collections import Counter, deque
from dataclasses import dataclass, field
from itertools import count

from flowq.placement.queues import JobShare, QueuedInvocation, ReadyQueue, Requirements, RunningMean
from flowq.placement.scheduler import Scheduler
from flowq.placement.sizes import LATE_SECONDS
from flowq.placement.slots import Availability, SlotState

TURN_SECONDS = 0.05
"""The coordinator's loop turns at every message, and at least this often."""
TASK_SECONDS = 0.001
KEYS_PER_TURN = 1024
_NODE_TYPES = ("first", "second", "third", "fourth")


def _of(value, key):
    return value(key) if callable(value) else value


def shuffled(counts, seed):
    """A model for each key, from how many keys each model has."""
    models = [model for model, times in counts.items() for _ in range(times)]
    random.Random(seed).shuffle(models)
    return models.__getitem__


@dataclass
class Stage:
    """A node that every key passes. `model`, `seconds` and `kind` may be functions of the key."""

    model: object = ""
    seconds: object = 0.2
    tags: tuple = ()
    vram_gb: float = 0
    batch: int = 1
    kind: object = None
    gain: float = 0.0
    """The part of its time that each item of a batch but the first is spared."""


class Item(QueuedInvocation):
    __slots__ = ("failures", "job", "stage")


@dataclass(eq=False)
class Job:
    keys: int
    stages: tuple
    share: JobShare
    window: int
    arrived: float
    made: int = 0
    begun: list = field(default_factory=list)
    finished: dict = field(default_factory=dict)
    """When each key left the last stage."""
    failed: list = field(default_factory=list)
    paces: dict = field(default_factory=dict)

    @property
    def settled(self):
        return len(self.finished) + len(self.failed)

    @property
    def first(self):
        return min(self.finished.values()) - self.arrived

    @property
    def seconds(self):
        return max(self.finished.values()) - self.arrived


@dataclass(eq=False)
class Slot:
    state: SlotState
    capacity: int
    held: list
    fails: object
    cannot_load: tuple
    inbox: deque = field(default_factory=deque)
    running: object = None
    alive: bool = True
    busy: float = 0.0
    loads: int = 0


@dataclass
class Task:
    """What a slot did with one task."""

    slot: Slot
    job: Job
    stage: int
    model: str
    keys: list
    began: float


class Farm:
    def __init__(self, slots=0, *, load=2.0, jitter=0.05, latency=0.002, seed=0, checked=True, **slot_options):
        self.scheduler, self.now, self.random = Scheduler(), 0.0, random.Random(seed)
        self.load, self.jitter, self.latency, self.checked = load, jitter, latency, checked
        self.slots, self.jobs, self.tasks = {}, [], []
        self.loads = self.recalled = 0
        self._events, self._order, self._active = [], count(), []
        self._out, self._claimed, self._unsettled, self._coming = {}, set(), set(), 0
        self._changed = {}
        self._signatures = dict.fromkeys(_NODE_TYPES, "1")
        self.join(slots, **slot_options)

    def at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def join(self, number=1, tags=(), vram_gb=24, capacity=1, holding=(), fails=lambda key: False, cannot_load=()):
        joined = []
        for _ in range(number):
            state = SlotState(f"slot-{len(self.slots)}", frozenset(tags), vram_gb, self._signatures, tuple(holding))
            joined.append(Slot(state, capacity, list(holding), fails, cannot_load))
            self.slots[state.name] = joined[-1]
            self.scheduler.open(state)
        return joined

    def lose(self, slot, noticed_after=0.0):
        slot.alive = False
        self.at(self.now + noticed_after, self._on_slot_lost, slot)

    def _on_slot_lost(self, slot):
        for placed in list(slot.state.tasks):
            self._hand_back(placed)
        self.scheduler.close(slot.state)

    def submit(self, keys, *stages, priority=0, at=None, window=16_384):
        job = Job(keys, stages, JobShare(priority), window, self.now if at is None else at)
        self.jobs.append(job)
        self._coming += 1
        self.at(job.arrived, self._admit, job)
        return job

    def _admit(self, job):
        self._coming -= 1
        self._active.append(job)
        self._changed[job] = None
        self.scheduler.admit(job.share)

    def run(self, until=None, limit=1e5):
        """Until that time, or until that job has ended, or until all have."""
        end = until if isinstance(until, int | float) else math.inf
        while (self._active or self._coming) and self.now < end:
            if isinstance(until, Job) and until.settled == until.keys:
                break
            assert self.now < limit, "The work hangs."
            self.now = min(self._events[0][0] if self._events else math.inf, self.now + TURN_SECONDS)
            while self._events and self._events[0][0] <= self.now:
                _, _, action, arguments = heapq.heappop(self._events)
                action(*arguments)
            self._turn()
        return self

    # The coordinator's side.

    def _turn(self):
        changed, self._changed = self._changed, {}
        for job in changed:
            room = min(job.keys, job.settled + job.window) - job.made
            for key in range(job.made, job.made + min(room, KEYS_PER_TURN)):
                self._make(job, key, 0)
                job.made += 1
            if room > KEYS_PER_TURN:
                self._changed[job] = None
                self.at(self.now + 0.02, lambda: None)
            if job.settled == job.keys:
                self._active.remove(job)
                self.scheduler.dismiss(job.share)
        self._send()
        if recalled := self.scheduler.recalls(self.now):
            for placed in recalled:
                assert placed is not placed.slot.tasks[0]
                if placed in self._claimed:
                    placed.claimed = True
                else:
                    self.recalled += 1
                    self._hand_back(placed)
            self._send()
        if self.checked:
            self._check()

    def _make(self, job, key, stage):
        item = Item((key,), _of(job.stages[stage].kind, key))
        item.job, item.stage, item.failures = job, stage, 0
        self._unsettled.add(item)
        self._queue(item)

    def _queue(self, item):
        job, stage = item.job, item.job.stages[item.stage]
        name = (item.stage, model := _of(stage.model, item.trail[0]))
        if name not in job.share.queues:
            requirements = Requirements(
                _NODE_TYPES[item.stage % len(_NODE_TYPES)], "1", frozenset(stage.tags), stage.vram_gb
            )
            job.share.queues[name] = ReadyQueue(
                job.share, requirements.node_type, requirements, model, item.stage, stage.batch, RunningMean()
            )
        job.share.queues[name].add(item, self.now)

    def _send(self):
        for placed in self.scheduler.place(self.now):
            assert self.scheduler.slots.get(placed.slot.name) is placed.slot
            assert placed.slot.can(placed.queue.requirements)
            assert len({item.kind for item in placed.invocations}) == 1
            assert len(placed.invocations) == 1 or not any(item.alone for item in placed.invocations)
            self._out[placed] = dict.fromkeys(placed.invocations)
            self.at(self.now + self.latency, self._receive, self.slots[placed.slot.name], placed)

    def _hand_back(self, placed):
        self.scheduler.release(placed, self.now)
        self._claimed.discard(placed)
        for item in self._out.pop(placed):
            self._queue(item)

    def _on_report(self, placed, items, outcome):
        for item in items if placed in self._out else ():
            del self._out[placed][item]
            job, key = item.job, item.trail[0]
            self._changed[job] = None
            if outcome == "returned" or (
                outcome == "load" and self.scheduler.exclude(placed.slot, placed.queue, self.now)
            ):
                self._queue(item)
            elif outcome == "done":
                self._unsettled.remove(item)
                if item.stage + 1 < len(job.stages):
                    self._make(job, key, item.stage + 1)
                else:
                    job.finished[key] = self.now
            else:
                item.failures, item.avoid = item.failures + 1, item.avoid | {placed.slot.name}
                if item.failures > 2:
                    self._unsettled.remove(item)
                    job.failed.append(key)
                else:
                    self._queue(item)

    def _conclude(self, placed, seconds, succeeded, load_seconds, models):
        if placed in self._out:
            self.scheduler.measure(placed, seconds, succeeded, load_seconds)
            self._hand_back(placed)
            coming = [other.queue.model for other in placed.slot.tasks if other.queue.model]
            self.scheduler.set_models(placed.slot, tuple(dict.fromkeys([*models, *coming])))

    # A slot's side.

    def _receive(self, slot, placed):
        slot.inbox.append(placed)
        self._work(slot)

    def _work(self, slot, ended=False):
        slot.running = None if ended else slot.running
        while slot.alive and slot.inbox and not slot.running:
            if (placed := slot.inbox.popleft()) in self._out:
                self._claimed.add(placed)
                slot.running = placed
                self._execute(slot, placed)

    def _varied(self, seconds):
        return seconds * self.random.lognormvariate(-(self.jitter**2) / 2, self.jitter)

    def _report(self, slot, time, action, *arguments):
        self.at(time + self.latency, lambda: slot.alive and action(*arguments))

    def _execute(self, slot, placed):
        items, model, job = placed.invocations, placed.queue.model, placed.invocations[0].job
        stage, load, spent, succeeded = job.stages[placed.queue.stage], 0.0, 0.0, 0
        if model and model not in slot.held:
            load = self._varied(_of(self.load, model))
            self.loads, slot.loads = self.loads + 1, slot.loads + 1
        if model and model not in slot.cannot_load:
            slot.held = [*(other for other in slot.held if other != model), model][-slot.capacity :]
        time = ready = self.now + TASK_SECONDS + load
        late, keys = ready + LATE_SECONDS, []
        for start in range(0, len(items), stage.batch):
            batch = items[start : start + stage.batch]
            if model in slot.cannot_load:
                self._report(slot, time, self._on_report, placed, batch, "load")
                break
            if time > late:
                self._report(slot, late, self._on_report, placed, items[start:], "returned")
                break
            each = [_of(stage.seconds, item.trail[0]) for item in batch]
            seconds = self._varied(each[0] + sum(each[1:]) * (1 - stage.gain))
            time += seconds
            keys += [item.trail[0] for item in batch]
            if any(slot.fails(item.trail[0]) for item in batch):
                self._report(slot, time, self._on_report, placed, batch, "failed")
            else:
                spent, succeeded = spent + seconds, succeeded + len(batch)
                self._report(slot, time, self._on_report, placed, batch, "done")
        slot.busy += time - ready
        job.begun.append(self.now)
        self.tasks.append(Task(slot, job, placed.queue.stage, model, keys, self.now))
        self._report(slot, time, self._conclude, placed, spent, succeeded, load, list(slot.held))
        self.at(time, self._work, slot, True)

    def _check(self):
        scheduler, states = self.scheduler, [slot.state for slot in self.slots.values()]
        queues = [queue for job in self._active for queue in job.share.queues.values()]
        assert sum(queue.waiting for queue in queues) + sum(map(len, self._out.values())) == len(self._unsettled)
        assert {placed for state in states for placed in state.tasks} == self._out.keys()
        assert all(len(state.tasks) <= 2 for state in states)
        assert all(
            (state.free is Availability.IDLE) == (state.name in scheduler.slots and not state.tasks) for state in states
        )
        assert scheduler._pools.free == sum(state.free is not None for state in states)
        running, waiting = Counter(), Counter()
        for placed in self._out:
            running[placed.queue] += len(placed.invocations)
        for job in self._active:
            share = job.share
            assert share.queued.keys() == {queue for queue in share.queues.values() if queue.waiting}
            assert share.waiting == sum(queue.waiting for queue in share.queued)
            assert (share in scheduler._demand.shares) == bool(share.waiting)
            assert share.slots == sum(state.counted_for is share for state in states)
        idle = [state for state in states if state.free is Availability.IDLE]
        for queue in queues:
            assert queue.running == running[queue]
            waiting[queue.model] += queue.waiting
            for state in idle if queue.waiting and not queue.retries else ():
                could = (
                    state.can(queue.requirements) and state.is_warm(queue) and not self.slots[state.name].cannot_load
                )
                assert not could, f"{state.name} is idle beside work that it could begin."
        assert all(scheduler._demand.items[model] == items for model, items in waiting.items())
        for requirements, pool in scheduler._pools.items():
            able = {state for state in scheduler.slots.values() if state.can(requirements)}
            assert (set(pool.holders()), pool.size) == (able, len(able))
            assert set(pool.all_free()) == {state for state in able if state.free is not None}
            for model in filter(None, waiting):
                assert set(pool.holders(model)) == {state for state in able if model in state.models}
