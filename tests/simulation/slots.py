"""A slot: it claims tasks, runs the real nodes, reports and beats, and comes to harm."""

import hashlib
import json
from collections import deque
from contextlib import suppress

from flowq.bus.connection import BusError
from flowq.protocol import tasks
from flowq.protocol.errors import PermanentError, StorageUnavailable, describe
from flowq.protocol.signals import (
    ClosedSignal,
    DroppedSignal,
    FailureSignal,
    FrameSignal,
    NoticeSignal,
    SuccessSignal,
    UnstartedSignal,
)
from flowq.protocol.tasks import WAKE, Heartbeat, Report, SlotSeconds, decode_task
from flowq.protocol.values import pack
from flowq.sdk.calling import call_batch, frames_of
from flowq.sdk.context import Context, reseeded, seed_was_read
from flowq.sdk.frames import FrameTally
from flowq.sdk.registry import definitions
from flowq.sdk.storage import GuardedBlobs
from simulation.fronted import Monitor
from simulation.redis import Connection
from simulation.workloads import FAILED_LOAD, SERVED
from simulator import MemoryRuntime

_catalogs = {}
_MOST_BEHIND = 8


def _catalog(descriptors):
    key = tuple((descriptor.type, descriptor.signature) for descriptor in descriptors)
    if key not in _catalogs:
        text = json.dumps([descriptor.model_dump(exclude_defaults=True) for descriptor in descriptors]).encode()
        _catalogs[key] = hashlib.sha256(text).hexdigest()[:16], text
    return _catalogs[key]


class Slot:
    """One start of a slot. A restart is a new one of the same name."""

    def __init__(self, farm, name, boot):
        self.farm, self.world, self.name, self.boot = farm, farm.world, name, boot
        self.alive, self.draining = True, False
        self.frozen_until = self.cut_until = 0
        self.running, self._cancelled = None, False
        self._behind = {}
        """By id, the tasks whose results are being stored: the signals that wait for that."""
        self._catalog = _catalog(farm.worker_nodes())
        self._revisions = {descriptor.type: descriptor.revision.digest for descriptor in farm.worker_nodes()}
        self._runtime = MemoryRuntime()
        self._runtime.blobs, self._runtime.models = GuardedBlobs(farm.store), {"version": farm.version}
        self._redis = Connection(self.world, farm.redis, self._is_cut)
        self._beats, self._model, self._unsent = 0, "", deque()
        self.price_per_hour, self._began, self._ended, self._waited = None, 0, self.world.now, 0
        self.exits_when_idle, self._seconds, self._clocked_at, self._loads_until = (
            False,
            SlotSeconds(),
            self.world.now,
            0,
        )
        self._monitor = Monitor(self.world, farm.servers[name])
        self._beat()

    def _is_cut(self):
        return self.world.now < max(self.cut_until, self.farm.redis_down_until)

    def _after(self, seconds, action, *arguments):
        self.world.after(seconds, self._if_running, action, arguments)

    def _if_running(self, action, arguments):
        if self.alive and self.world.now < self.frozen_until:
            self._after(self.frozen_until - self.world.now + self.world.dice.uniform(0, 0.01), action, *arguments)
        elif self.alive:
            action(*arguments)

    def _beat(self):
        self._beats += 1
        state, running = "draining" if self.draining else "ready", self._held()
        models = [self._model] if self._model else []
        beat = Heartbeat(self.boot, self._beats, state, [], 0, "cpu", self._catalog[0], models, running, "store", 1, "")
        if not self.world.strikes("server check late"):
            self._monitor.look()
        servers = (self._monitor.status,)
        beat = beat._replace(price_per_hour=self.price_per_hour, peers=len(self.farm.servers), servers=servers)
        beat = beat._replace(seconds=self._clock(), exits_when_idle=self.exits_when_idle)
        with suppress(BusError):
            self._cancelled |= bool(self.running and self._redis.withdrawn([self.running.id]))
            if not self.world.strikes("heartbeat lost"):
                self._redis.beat(self.name, beat, self._catalog[1], [self._monitor.content])
            if self._beats == 1:
                self._redis.send_report(WAKE)
        self._take_task()
        self._after(0.4, self._beat)

    def _clock(self):
        """All the time since the last heartbeat goes to what it is doing now."""
        now = self.world.now
        phase = "waiting" if not self.running else "loading" if now < self._loads_until else "busy"
        self._seconds = self._seconds._replace(**{phase: getattr(self._seconds, phase) + now - self._clocked_at})
        self._clocked_at = now
        return self._seconds

    def _held(self):
        ending = (report.task for report in self._unsent if report.ending)
        return list(dict.fromkeys([*self._behind, *ending, *([self.running.id] if self.running else [])]))

    def notice_task(self):
        self._after(0, self._take_task)

    def _take_task(self):
        queue = self.farm.redis.queues.get(self.name)
        while queue and not (self.running or self.draining or self._is_cut()):
            task = decode_task(queue.popleft())
            with suppress(BusError):
                if self._redis.claim(task.id):
                    self._begin(task)

    def _begin(self, task):
        if task.revision and task.revision != self._revisions.get(task.node_type):
            # As a real slot does: it was placed by what an earlier start announced, before an upgrade.
            self._send(Report(self.name, task.id, task.job, task.node, ending="done", detail=tasks.NEVER_BEGUN))
            return
        self.world.tell(self.name, "begins", task)
        self.running, self._cancelled = task, False
        self._began, self._waited = self.world.now, self.world.now - self._ended
        load = self.world.dice.uniform(0, 0.3) if task.model not in ("", self._model) else 0
        self._model, self._loads_until = task.model or self._model, self.world.now + load
        if len(self._behind) < _MOST_BEHIND and self.world.strikes("upload slow"):
            self._behind[task.id] = []
        self._after(load, self._work, task, self._signals(task), Report(self.name, task.id, load_seconds=load))

    def _work(self, task, signals, ending):
        """Each group of signals takes a while to make, and goes in a report of its own."""
        if self.running is not task:
            return
        group = None if self._cancelled else next(signals, None)
        if group is None:
            self._ended = self.world.now
            ending = ending._replace(slot_seconds=self._ended - self._began, waited=self._waited)
            self._end(task, ending._replace(job=task.job, node=task.node, ending="done", models=[self._model]))
            return
        seconds = self.world.dice.choice(self.farm.node_seconds) * self.world.dice.uniform(0.5, 1.5)
        ending = ending._replace(node_seconds=ending.node_seconds + seconds)
        if isinstance(group[-1], SuccessSignal):
            group[-1] = group[-1]._replace(started=self.world.wall, seconds=seconds)
            ending = ending._replace(succeeded=ending.succeeded + 1, seconds=ending.seconds + seconds)
        self._after(seconds, self._made, task, signals, ending, group)

    def _made(self, task, signals, ending, group):
        if self.running is task:
            self._behind[task.id].append(group) if task.id in self._behind else self._report(task, group)
            self._work(task, signals, ending)

    def _report(self, task, group):
        self.farm.audit.on_signals(self.boot, task, group)
        report = Report(self.name, task.id, task.job, task.node, group)
        with suppress(OSError):
            if self.world.strikes("report spilled"):
                report = report._replace(signals=[], spilled=self.farm.store.put(tasks.encode(report)))
        self._send(report)

    def _end(self, task, ending):
        if task.id not in self._behind:
            self._send(ending)
            return
        self._send(ending._replace(ending=None, computed=True))
        self.running = None
        self._after(self.world.dice.uniform(0, 4), self._stored, task, ending)
        self._take_task()

    def _stored(self, task, ending):
        if task.id in self._behind:
            for group in self._behind.pop(task.id):
                self._report(task, group)
            self._send(ending)

    def _signals(self, task):
        for number, invocation in enumerate(task.invocations):
            place = invocation.trail, invocation.input_hash
            if number and self.draining:
                return
            if number and self.world.strikes("invocation handed back"):
                yield [UnstartedSignal(*place)]
                continue
            if task.model and (self._lacks(task.model) or self.world.strikes("model fails to load")):
                yield [FailureSignal(*place, "load", False, FAILED_LOAD, "")]
                return
            if task.node_type == SERVED and (signal := self._monitor.obstacle(invocation.inputs["number"], place)):
                yield [signal]
                if self._monitor.status.away:
                    return
                continue
            try:
                yield from self._call(task, invocation, place)
            except Exception as error:
                cause = "storage" if isinstance(error, StorageUnavailable) else "node"
                yield [FailureSignal(*place, cause, isinstance(error, PermanentError), describe(error), "")]

    def _lacks(self, model):
        return any(self.world.now < self.farm.unloadable_until.get((model, slot), 0) for slot in (self.name, None))

    def _call(self, task, invocation, place):
        definition, runtime, trail, depth = (
            definitions[task.node_type],
            self._runtime,
            invocation.trail,
            task.key_length,
        )
        chunk = trail[depth] if len(trail) > depth else None
        ctx = Context(runtime, task.job, task.seed, task.node, trail[:depth], chunk, invocation.attempt)
        reseeded(ctx, invocation.seed)
        if definition.descriptor.batch:
            frames = call_batch(definition, [invocation.inputs], [ctx], runtime.blobs)
        else:
            frames = frames_of(definition, invocation.inputs, ctx, runtime.blobs)
        latest, count, digest, tally = {}, 0, b"", FrameTally(definition.descriptor)
        for frame in frames:
            latest |= tally.add(frame)
            if definition.generator:
                count, digest = count + 1, hashlib.blake2b(digest + pack(frame), digest_size=16).digest()
                assert count != invocation.frames or digest == invocation.digest, "It was given the wrong digest."
                if count > invocation.frames:
                    yield [FrameSignal(*place, count - 1, digest, pack(frame))]
        notice = {"type": "log_update", "node_id": task.node, "content": "Done.", "severity": "info"}
        lineage = [DroppedSignal(*place, tally.dropped), ClosedSignal(*place, tally.counts)]
        yield [
            NoticeSignal((), b"", notice),
            *(signal for signal in lineage if signal[-1]),
            SuccessSignal(*place, count, seed_was_read(ctx), pack(latest)),
        ]

    def _send(self, report):
        self._unsent.append(report)
        if len(self._unsent) == 1:
            self._after(self.world.latency("report late"), self._flush)

    def _flush(self):
        """A report is kept until Redis takes it, and the next task waits for that."""
        report = self._unsent[0]
        try:
            if not self.world.strikes("report lost"):
                self._redis.send_report(report)
        except BusError:
            self._after(0.2, self._flush)
            return
        if self.world.strikes("report repeated"):
            self.world.after(self.world.dice.uniform(0, 3), self._repeat, report)
        self._unsent.popleft()
        if self._unsent:
            self._after(self.world.latency("report late"), self._flush)
        if report.ending and self.running and report.task == self.running.id:
            self.running = None
            self._take_task()

    def _repeat(self, report):
        with suppress(BusError):
            self.farm.redis.send_report(report)

    def crash_child(self):
        """Its node's process dies."""
        if (task := self.running) and not any(report.ending for report in self._unsent):
            self.farm.audit.on_crash(task)
            behind, self._behind = self._behind, {}
            for other in sorted(behind.keys() - {task.id}):
                self._send(Report(self.name, other, ending="done"))
            self.running, self._model = task._replace(), ""
            self._send(Report(self.name, task.id, ending="crashed", detail="signal 9 (SIGKILL)"))

    def unload(self):
        """Returns its name if it was idle. A task may be on its way to it all the same."""
        if not self._held():
            self._model = ""
            return self.name
        return None

    def drain(self, seconds):
        self.draining = True
        self._after(seconds, self._leave)

    def _leave(self):
        self.alive = False
        with suppress(BusError):
            self._redis.remove_heartbeats(self.name)
            self._redis.send_report(Report(self.name, "", ending="left", detail=self.boot))
