"""A model of a slot. It calls no node, but takes the time that one would, and says what a real slot says."""

import math
from collections import defaultdict, deque
from dataclasses import dataclass, field

from flowq.protocol.signals import FailureSignal, SuccessSignal, UnstartedSignal
from flowq.protocol.tasks import WAKE, Heartbeat, Report, encode
from flowq.protocol.values import pack
from slot_simulator.jobs import Job, value_for
from slot_simulator.servers import CATALOG, STORE

_TASK_SECONDS = 0.001
_BEAT_SECONDS = 0.4
_REPORT_SECONDS = 0.025
"""While a task runs, its signals are sent this often."""


@dataclass
class TaskRecord:
    """What a slot did with one task."""

    slot: "Slot"
    job: Job
    stage: int
    model: str
    began: float
    keys: list = field(default_factory=list)
    batches: list = field(default_factory=list)
    """The size of each call."""


def _successes(batch):
    return [SuccessSignal(each.trail, each.input_hash, 1, False, pack({"output": each.trail[0]})) for each in batch]


def _failures(batch, cause):
    return [FailureSignal(each.trail, each.input_hash, cause, False, "It went wrong.", "") for each in batch]


class Slot:
    """Runs one task at a time, and holds up to `capacity` models. A batch fails whole if it `fails` any of its keys.

    A task needs `distance` seconds more to reach it, and a report a quarter of that. It says so if it `tells_lead`.
    """

    def __init__(
        self,
        farm,
        name,
        tags=(),
        vram_gb=24,
        capacity=1,
        holding=(),
        fails=lambda key: False,
        cannot_load=(),
        distance=0.0,
        tells_lead=True,
    ):
        self._farm, self._clock, self._redis = farm, farm.clock, farm.redis
        self.name, self.tags, self.vram_gb = name, list(tags), vram_gb
        self.capacity, self.held, self.fails, self.cannot_load = capacity, list(holding), fails, cannot_load
        self.alive, self.busy, self.loads = True, 0.0, 0
        self.lora_loads = self.out_of_memory = 0
        self._loras, self._warmed_up = {}, set()
        self._lead, self._latency = distance * tells_lead, farm.latency + distance / 4
        self._redis.distances[name] = distance
        self._inbox, self._running = deque(), None
        self._redis.queues[name] = self._receive
        self._beat(1)
        self._redis.add_report(WAKE)

    def leave(self):
        """Stop at once, and say goodbye."""
        self.alive = False
        del self._redis.heartbeats[self.name]
        self._redis.add_report(Report(self.name, "", ending="left", detail=self.name))

    def die(self):
        """Stop at once, in silence."""
        self.alive = False

    def _beat(self, number):
        if self.alive:
            tasks = [self._running.id] if self._running else []
            beat = Heartbeat(
                self.name, number, "ready", self.tags, self.vram_gb, "cpu", CATALOG, self.held, tasks, STORE, 1, ""
            )
            self._redis.heartbeats[self.name] = encode(beat._replace(lead=self._lead))
            self._clock.after(_BEAT_SECONDS, self._beat, number + 1)

    def _receive(self, task):
        self._inbox.append(task)
        self._take_next()

    def _take_next(self):
        while self.alive and self._inbox and not self._running:
            if self._redis.claim((task := self._inbox.popleft()).id):
                self._running = task
                self._execute(task)

    def _end_task(self):
        self._running = None
        self._take_next()

    def _load(self, model):
        """Returns how long that takes."""
        seconds = 0.0
        if model and model not in self.held:
            seconds = self._farm.varied(value_for(self._farm.load, model))
            self.loads += 1
            self._loras.pop(model, None)
        if model and model not in self.cannot_load:
            self.held = [*(other for other in self.held if other != model), model][-self.capacity :]
        return seconds

    def _prepare(self, stage, model, keys):
        """Returns the time that a call spends on LoRAs and warming up, which a slot cannot tell from the rest."""
        [file] = {value_for(stage.lora, key).partition(":")[0] for key in keys}
        loads = bool(file) and self._loras.get(model) != file
        self._loras[model] = file
        self.lora_loads += loads
        is_cold = (model, len(keys)) not in self._warmed_up
        self._warmed_up.add((model, len(keys)))
        return loads * stage.lora_seconds + is_cold * stage.warm_up

    def _memory_share(self, stage, size):
        return stage.memory(size) * 24 / self.vram_gb if stage.memory else 0.0

    def _execute(self, task):
        """Works out the whole task at its start, and schedules what follows from it."""
        farm, items = self._farm, task.invocations
        record = TaskRecord(self, farm.jobs[int(task.job)], int(task.node), task.model, self._clock.now)
        stage, load = record.job.stages[record.stage], self._load(task.model)
        assert set(stage.tags) <= set(self.tags) and stage.vram_gb <= self.vram_gb
        assert {value_for(stage.model, each.trail[0]) for each in items} == {task.model}
        assert len({value_for(stage.kind, each.trail[0]) for each in items}) == 1
        time = ready = record.began + _TASK_SECONDS + load
        signals, spent, succeeded, largest = [], 0.0, 0, 0
        size, limit = min(task.batch or stage.batch, len(items)), 0
        while size > 1 and self._memory_share(stage, size) > 1:
            size = limit = (size + 1) // 2
            self.out_of_memory += 1
        for start in range(0, len(items), size):
            batch = items[start : start + size]
            if task.model in self.cannot_load:
                signals.append((time, _failures(batch, "load")))
                break
            if time > (late := ready + task.budget):
                signals.append((late, [UnstartedSignal(each.trail, each.input_hash) for each in items[start:]]))
                break
            if self._memory_share(stage, 1) > 1:
                self.out_of_memory += 1
                signals.append((time, _failures(batch, "memory")))
                continue
            keys = [each.trail[0] for each in batch]
            first, *others = [value_for(stage.seconds, key) for key in keys]
            seconds = farm.varied(first + sum(others) * (1 - value_for(stage.gain, keys[0])))
            seconds += self._prepare(stage, task.model, keys)
            time += seconds
            record.batches.append(len(keys))
            record.keys += keys
            if any(map(self.fails, keys)):
                signals.append((time, _failures(batch, "node")))
            else:
                spent, succeeded, largest = spent + seconds, succeeded + len(batch), max(largest, len(batch))
                signals.append((time, _successes(batch)))
        self.busy += time - ready
        record.job.begun.append(record.began)
        farm.tasks.append(record)
        measured = {"seconds": spent, "succeeded": succeeded, "load_seconds": load, "models": self.held}
        measured |= {"batch": largest, "batch_limit": limit, "memory_share": self._memory_share(stage, size)}
        self._report(task, signals, time, **measured)
        self._clock.at(time, self._end_task)

    def _report(self, task, timed_signals, end, **ending):
        heading, began, by_time = Report(self.name, task.id, task.job, task.node), self._clock.now, defaultdict(list)
        for time, signals in timed_signals:
            by_time[min(began + math.ceil((time - began) / _REPORT_SECONDS) * _REPORT_SECONDS, end)] += signals
        last = heading._replace(signals=by_time.pop(end, []), ending="done", **ending)
        for time, signals in by_time.items():
            self._clock.at(time + self._latency, self._send, heading._replace(signals=signals))
        self._clock.at(end + self._latency, self._send, last)

    def _send(self, report):
        if self.alive:
            self._redis.add_report(report)
