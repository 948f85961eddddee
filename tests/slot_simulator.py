"""A seeded farm in simulated time. It drives the real placement as the coordinator does, and checks every step."""

import heapq
import math
import random
from collections import Counter, deque
from dataclasses import dataclass, field
from itertools import count

from flowq.placement.floor import Floor
from flowq.placement.lanes import Lane, Need, Pace, Share, Ticket
from flowq.placement.seats import Free, Seat
from flowq.placement.sizes import LATE_SECONDS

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


class Item(Ticket):
    __slots__ = ("failures", "job", "stage")


@dataclass(eq=False)
class Job:
    keys: int
    stages: tuple
    share: Share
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
    seat: Seat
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
    """What a slot did with one bundle."""

    slot: Slot
    job: Job
    stage: int
    model: str
    keys: list
    began: float


class Farm:
    def __init__(self, slots=0, *, load=2.0, jitter=0.05, latency=0.002, seed=0, checked=True, **slot_options):
        self.floor, self.now, self.random = Floor(), 0.0, random.Random(seed)
        self.load, self.jitter, self.latency, self.checked = load, jitter, latency, checked
        self.slots, self.jobs, self.tasks = {}, [], []
        self.loads = self.recalled = 0
        self._events, self._order, self._active = [], count(), []
        self._out, self._claimed, self._unsettled, self._coming = {}, set(), set(), 0
        self._stirred = {}
        self._signatures = dict.fromkeys(_NODE_TYPES, "1")
        self.join(slots, **slot_options)

    def at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def join(self, number=1, tags=(), vram_gb=24, capacity=1, holding=(), fails=lambda key: False, cannot_load=()):
        joined = []
        for _ in range(number):
            seat = Seat(f"slot-{len(self.slots)}", frozenset(tags), vram_gb, self._signatures, tuple(holding))
            joined.append(Slot(seat, capacity, list(holding), fails, cannot_load))
            self.slots[seat.name] = joined[-1]
            self.floor.open(seat)
        return joined

    def lose(self, slot, noticed_after=0.0):
        slot.alive = False
        self.at(self.now + noticed_after, self._part_with, slot)

    def _part_with(self, slot):
        for bundle in list(slot.seat.bundles):
            self._hand_back(bundle)
        self.floor.close(slot.seat)

    def submit(self, keys, *stages, priority=0, at=None, window=16_384):
        job = Job(keys, stages, Share(priority), window, self.now if at is None else at)
        self.jobs.append(job)
        self._coming += 1
        self.at(job.arrived, self._admit, job)
        return job

    def _admit(self, job):
        self._coming -= 1
        self._active.append(job)
        self._stirred[job] = None
        self.floor.admit(job.share)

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
        stirred, self._stirred = self._stirred, {}
        for job in stirred:
            room = min(job.keys, job.settled + job.window) - job.made
            for key in range(job.made, job.made + min(room, KEYS_PER_TURN)):
                self._make(job, key, 0)
                job.made += 1
            if room > KEYS_PER_TURN:
                self._stirred[job] = None
                self.at(self.now + 0.02, lambda: None)
            if job.settled == job.keys:
                self._active.remove(job)
                self.floor.dismiss(job.share)
        self._send()
        if recalled := self.floor.recalls(self.now):
            for bundle in recalled:
                assert bundle is not bundle.seat.bundles[0]
                if bundle in self._claimed:
                    bundle.claimed = True
                else:
                    self.recalled += 1
                    self._hand_back(bundle)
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
        if name not in job.share.lanes:
            need = Need(_NODE_TYPES[item.stage % len(_NODE_TYPES)], "1", frozenset(stage.tags), stage.vram_gb)
            job.share.lanes[name] = Lane(job.share, need.node_type, need, model, item.stage, stage.batch, Pace())
        job.share.lanes[name].add(item, self.now)

    def _send(self):
        for bundle in self.floor.place(self.now):
            assert self.floor.seats.get(bundle.seat.name) is bundle.seat
            assert bundle.seat.can(bundle.lane.need)
            assert len({item.kind for item in bundle.tickets}) == 1
            assert len(bundle.tickets) == 1 or not any(item.alone for item in bundle.tickets)
            self._out[bundle] = dict.fromkeys(bundle.tickets)
            self.at(self.now + self.latency, self._receive, self.slots[bundle.seat.name], bundle)

    def _hand_back(self, bundle):
        self.floor.release(bundle, self.now)
        self._claimed.discard(bundle)
        for item in self._out.pop(bundle):
            self._queue(item)

    def _hear(self, bundle, items, outcome):
        for item in items if bundle in self._out else ():
            del self._out[bundle][item]
            job, key = item.job, item.trail[0]
            self._stirred[job] = None
            if outcome == "returned" or (outcome == "load" and self.floor.bar(bundle.seat, bundle.lane, self.now)):
                self._queue(item)
            elif outcome == "done":
                self._unsettled.remove(item)
                if item.stage + 1 < len(job.stages):
                    self._make(job, key, item.stage + 1)
                else:
                    job.finished[key] = self.now
            else:
                item.failures, item.avoid = item.failures + 1, item.avoid | {bundle.seat.name}
                if item.failures > 2:
                    self._unsettled.remove(item)
                    job.failed.append(key)
                else:
                    self._queue(item)

    def _conclude(self, bundle, seconds, succeeded, load_seconds, models):
        if bundle in self._out:
            self.floor.measure(bundle, seconds, succeeded, load_seconds)
            self._hand_back(bundle)
            coming = [other.lane.model for other in bundle.seat.bundles if other.lane.model]
            self.floor.set_models(bundle.seat, tuple(dict.fromkeys([*models, *coming])))

    # A slot's side.

    def _receive(self, slot, bundle):
        slot.inbox.append(bundle)
        self._work(slot)

    def _work(self, slot, ended=False):
        slot.running = None if ended else slot.running
        while slot.alive and slot.inbox and not slot.running:
            if (bundle := slot.inbox.popleft()) in self._out:
                self._claimed.add(bundle)
                slot.running = bundle
                self._execute(slot, bundle)

    def _varied(self, seconds):
        return seconds * self.random.lognormvariate(-(self.jitter**2) / 2, self.jitter)

    def _report(self, slot, time, action, *arguments):
        self.at(time + self.latency, lambda: slot.alive and action(*arguments))

    def _execute(self, slot, bundle):
        items, model, job = bundle.tickets, bundle.lane.model, bundle.tickets[0].job
        stage, load, spent, succeeded = job.stages[bundle.lane.stage], 0.0, 0.0, 0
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
                self._report(slot, time, self._hear, bundle, batch, "load")
                break
            if time > late:
                self._report(slot, late, self._hear, bundle, items[start:], "returned")
                break
            each = [_of(stage.seconds, item.trail[0]) for item in batch]
            seconds = self._varied(each[0] + sum(each[1:]) * (1 - stage.gain))
            time += seconds
            keys += [item.trail[0] for item in batch]
            if any(slot.fails(item.trail[0]) for item in batch):
                self._report(slot, time, self._hear, bundle, batch, "failed")
            else:
                spent, succeeded = spent + seconds, succeeded + len(batch)
                self._report(slot, time, self._hear, bundle, batch, "done")
        slot.busy += time - ready
        job.begun.append(self.now)
        self.tasks.append(Task(slot, job, bundle.lane.stage, model, keys, self.now))
        self._report(slot, time, self._conclude, bundle, spent, succeeded, load, list(slot.held))
        self.at(time, self._work, slot, True)

    def _check(self):
        floor, seats = self.floor, [slot.seat for slot in self.slots.values()]
        lanes = [lane for job in self._active for lane in job.share.lanes.values()]
        assert sum(lane.waiting for lane in lanes) + sum(map(len, self._out.values())) == len(self._unsettled)
        assert {bundle for seat in seats for bundle in seat.bundles} == self._out.keys()
        assert all(len(seat.bundles) <= 2 for seat in seats)
        assert all((seat.free is Free.IDLE) == (seat.name in floor.seats and not seat.bundles) for seat in seats)
        assert floor._pools.free == sum(seat.free is not None for seat in seats)
        running, waiting = Counter(), Counter()
        for bundle in self._out:
            running[bundle.lane] += len(bundle.tickets)
        for job in self._active:
            share = job.share
            assert share.queued.keys() == {lane for lane in share.lanes.values() if lane.waiting}
            assert share.waiting == sum(lane.waiting for lane in share.queued)
            assert (share in floor._demand.shares) == bool(share.waiting)
            assert share.seats == sum(seat.counted_for is share for seat in seats)
        idle = [seat for seat in seats if seat.free is Free.IDLE]
        for lane in lanes:
            assert lane.running == running[lane]
            waiting[lane.model] += lane.waiting
            for seat in idle if lane.waiting and not lane.retries else ():
                could = seat.can(lane.need) and seat.is_warm(lane) and not self.slots[seat.name].cannot_load
                assert not could, f"{seat.name} is idle beside work that it could begin."
        assert all(floor._demand.items[model] == items for model, items in waiting.items())
        for need, pool in floor._pools.items():
            able = {seat for seat in floor.seats.values() if seat.can(need)}
            assert (set(pool.holders()), pool.size) == (able, len(able))
            assert set(pool.all_free()) == {seat for seat in able if seat.free is not None}
            for model in filter(None, waiting):
                assert set(pool.holders(model)) == {seat for seat in able if model in seat.models}
