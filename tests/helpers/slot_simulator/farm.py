"""The farm that a test drives, and the loop that feeds its core."""

import math
import random
from typing import get_args

from flowq.coordinator.core import instructions
from flowq.coordinator.core.context import Leadership
from flowq.coordinator.core.core import Core
from flowq.coordinator.core.events import RedisDone, StoreIdentified
from flowq.protocol.jobs import ACTIVE, JobOptions
from flowq.protocol.tasks import START
from slot_simulator.checks import Checker, scheduler_of
from slot_simulator.clock import Clock
from slot_simulator.jobs import Job
from slot_simulator.servers import EPOCH, STORE, Database, Evaluators, Redis
from slot_simulator.slots import Slot

_LEASE_SECONDS = 2.0
_START_SECONDS = 0.01
_SHORTEST_WAIT = 0.001
_WALL = 1.7e9


class Farm:
    """Slots and jobs around a real `Core`, which already leads at time 0.

    `load` is the seconds that a model takes to load, and `latency` those of a message to or from a slot. Loads and
    items vary by `jitter`. The core gets a turn at every event, and takes no simulated time.
    """

    def __init__(self, slots=0, *, load=2.0, jitter=0.05, latency=0.002, seed=0, checked=True, **slot_options):
        self.load, self.jitter, self.latency, self.checked = load, jitter, latency, checked
        self.slots, self.jobs, self.tasks = {}, [], []
        self.clock, self._random, self._events, self._coming = Clock(-_START_SECONDS), random.Random(seed), [], 0
        self.at, post = self.clock.at, self._events.append
        self.core = Core(Leadership("leader", EPOCH, START, _LEASE_SECONDS, "0" * 16), self.now)
        self.scheduler, self._checker = scheduler_of(self.core), Checker(self.core, self.slots)
        self.redis, self._database = Redis(self.clock, post, latency), Database(self.clock, post)
        groups = {
            instructions.WriterInstruction | instructions.LookUpInstruction: self._database,
            instructions.RedisInstruction: self.redis,
            instructions.EvaluationInstruction: Evaluators(self.clock, post),
        }
        self._routes = {kind: group.carry_out for kinds, group in groups.items() for kind in get_args(kinds)}
        self._routes[instructions.IdentifyStore] = lambda _: self.clock.after(0, post, StoreIdentified(STORE))
        self._routes[instructions.Log] = _raise_if_error
        self._turn()
        while self.now < 0:
            self._advance(0)
        self.join(slots, **slot_options)

    @property
    def now(self):
        return self.clock.now

    @property
    def loads(self):
        return sum(slot.loads for slot in self.slots.values())

    @property
    def waiting(self):
        """How many invocations wait for a slot."""
        return self.scheduler._demand.items.total()

    def varied(self, seconds):
        return seconds * self._random.lognormvariate(-(self.jitter**2) / 2, self.jitter)

    def join(self, number=1, **options):
        joined = [Slot(self, f"slot-{len(self.slots) + each}", **options) for each in range(number)]
        self.slots.update((slot.name, slot) for slot in joined)
        return joined

    def submit(self, keys, *stages, priority=0, at=None, **options):
        options = JobOptions(priority=priority, **options)
        self.jobs.append(job := Job(len(self.jobs), keys, stages, options, self.now if at is None else at))
        self._coming += 1
        self.at(job.arrived, self._insert, job)
        return job

    def _insert(self, job):
        self._coming -= 1
        self._database.active[job.serial] = job
        self.redis.wake_leader()

    def pause(self, job):
        job.request = "pause"
        self.redis.wake_leader()

    def run(self, until=None, limit=1e5):
        """Until that time, or until that job has ended, or until all have."""
        end = until if isinstance(until, int | float) else math.inf
        while (self._database.active or self._coming) and self.now < end:
            if isinstance(until, Job) and until.status not in ACTIVE:
                break
            assert self.now < limit, "The work hangs."
            self._advance(end)
        return self

    def _advance(self, end):
        self.clock.advance(min(self._wake_at, end))
        if self._events or self.now >= self._wake_at:
            self._turn()

    def _turn(self):
        events = self._events[:]
        self._events.clear()
        given = self.core.handle(events, self.now, _WALL + self.now)
        for instruction in given:
            self._routes[type(instruction)](instruction)
        self._wake_at = max(self.core.wake_at, self.now + _SHORTEST_WAIT)
        if self.checked and (given or not all(map(_is_receipt, events))):
            self._checker.check()


def _is_receipt(event):
    return isinstance(event, RedisDone)


def _raise_if_error(line):
    """The core keeps an exception to the job that it came from, and only logs it."""
    if line.error:
        raise line.error
