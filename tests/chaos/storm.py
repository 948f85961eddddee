"""Lets faults loose on a farm, spread over its job. Each mends after a while, and several may hold at once."""

import random
import signal
import time
from collections import Counter
from contextlib import suppress

import psutil

from faults import harm

LEASE = 3
_STALL_SECONDS = 240
_SECONDS_PER_FAULT = 2.5


class Executions:
    """Reads the nodes' log as it grows."""

    def __init__(self, path):
        path.touch()
        self._path, self._offset = path, 0
        self.total, self.distinct, self.latest_pid = 0, set(), 0

    def read(self):
        with self._path.open("rb") as file:
            file.seek(self._offset)
            lines = file.read().split(b"\n")[:-1]
        for line in lines:
            pid, _, invocation = line.partition(b" ")
            self._offset, self.total, self.latest_pid = self._offset + len(line) + 1, self.total + 1, int(pid)
            self.distinct.add(invocation)
        return len(self.distinct)


class Storm:
    def __init__(self, farm, postgres, database, store, workers, seed, invocations):
        self._farm, self._postgres, self._database, self._store = farm, postgres, database, store
        self._random, self._invocations = random.Random(seed), invocations
        self.executions = Executions(farm.folder / "executions")
        self.coordinators = [farm.coordinator(packs=[]) for _ in range(2)]
        self.workers = [farm.worker() for _ in range(workers)]
        self._harmed = {}
        """By what is harmed, when and how it mends."""
        self.landed, self.in_flight, self._faults_left = Counter(), 0, 0
        self._faults = [getattr(self, name) for name in sorted(vars(Storm)) if name.startswith("fault_")]

    def pace(self, faults_left):
        """Invocations take as long as makes the work outlast the faults."""
        self._faults_left = faults_left
        work_left = max(self._invocations - self.executions.read(), 1)
        seconds = (faults_left + 1) * _SECONDS_PER_FAULT * len(self.workers) / work_left if faults_left else 0
        (partial := self._farm.folder / "pace.new").write_text(str(min(seconds, 1)))
        partial.replace(self._farm.folder / "pace")

    def rage(self, count, tell):
        # Shuffled decks, so that even a short run has many kinds. The seed fixes the order and the durations.
        deck = []
        while len(deck) < count:
            deck += self._random.sample(self._faults, len(self._faults))
        plan = [(fault, self._random.uniform(0.3, 1.7) * LEASE, self._random.random() < 0.2) for fault in deck[:count]]
        for number, (fault, seconds, at_once) in enumerate(plan):
            self.pace(count - number)
            done = self.executions.read()
            share = (self._invocations - done) // (count - number + 1) // 2
            goal = min(done + max(share, 1), self._invocations)
            if not (at_once and number):
                self.until(lambda goal=goal: self.executions.read() >= goal, "work to go on")
            self.until(lambda fault=fault, seconds=seconds: fault(seconds), fault.__name__)
            name = fault.__name__.removeprefix("fault_").replace("_", " ")
            self.landed[name] += 1
            self.in_flight += self.executions.read() < self._invocations
            tell(f"{number + 1:4} {name}, with {len(self.executions.distinct):,} invocations begun")
        self.pace(0)
        self.until(lambda: not self._harmed, "the last faults to mend")

    def until(self, condition, what):
        """Meanwhile it mends what is due and replaces dead processes, as an operator's tools would."""
        deadline, begun = time.monotonic() + _STALL_SECONDS, self.executions.read()
        while not condition():
            self.pace(self._faults_left)
            now = time.monotonic()
            for victim, (due, mend) in list(self._harmed.items()):
                if now > due:
                    mend()
                    del self._harmed[victim]
            self.workers = [w if w.poll() is None else self._farm.worker() for w in self.workers]
            self.coordinators = [c if c.poll() is None else self._farm.coordinator(packs=[]) for c in self.coordinators]
            if len(self.executions.distinct) > begun:
                deadline, begun = now + _STALL_SECONDS, len(self.executions.distinct)
            assert now < deadline, f"The farm stalled while the storm waited for {what}.\n{self._farm.logs()[-9000:]}"
            time.sleep(0.05)

    def _harm(self, victim, seconds, do):
        """Returns False if it cannot be done yet. `do` returns what mends it."""
        if victim is None or victim in self._harmed:
            return False
        mend = do()
        self._harmed[victim] = (time.monotonic() + seconds, mend or (lambda: None))
        return True

    def _harm_worker(self, seconds, do):
        """The one that began an invocation last. `do` takes the worker, its slot's main process and the child."""
        self.executions.read()
        for worker in self.workers:
            with suppress(psutil.NoSuchProcess):
                for process in harm.family(worker):
                    if process.pid == self.executions.latest_pid or (
                        len(self.executions.distinct) == self._invocations and "spawn_main" in str(process.cmdline())
                    ):
                        return self._harm(worker, seconds, lambda w=worker, p=process: do(w, p.parent(), p))
        return False

    def _harm_leader(self, seconds, do):
        leader = max(self.coordinators, key=harm.epoch)
        return harm.epoch(leader) and self._harm(leader, seconds, lambda: do(leader))

    def fault_child_killed(self, _):
        return self._harm_worker(0, lambda worker, slot, child: child.kill())

    def fault_slot_killed(self, _):
        return self._harm_worker(0, lambda worker, slot, child: slot.kill())

    def fault_supervisor_killed(self, _):
        return self._harm_worker(0, lambda worker, slot, child: worker.kill())

    def fault_worker_killed(self, _):
        return self._harm_worker(0, lambda worker, slot, child: harm.kill(worker))

    def fault_worker_frozen(self, seconds):
        return self._harm_worker(seconds, lambda worker, slot, child: harm.freeze(worker))

    def fault_worker_reclaimed(self, _):
        return self._harm_worker(0, lambda worker, slot, child: harm.send(harm.family(worker), signal.SIGTERM))

    def fault_leader_killed(self, _):
        return self._harm_leader(0, harm.kill)

    def fault_leader_stopped(self, _):
        return self._harm_leader(0, lambda leader: leader.terminate())

    def fault_leader_frozen(self, seconds):
        return self._harm_leader(seconds, harm.freeze)

    def fault_redis_restarted_empty(self, seconds):
        valkey = self._farm.valkey
        return self._harm("redis", seconds / 3, lambda: valkey.stop() or valkey.start)

    def fault_redis_full(self, seconds):
        return self._harm("redis", seconds, lambda: harm.fill_redis(self._farm.valkey))

    def fault_redis_frozen(self, seconds):
        return self._harm("redis", seconds, lambda: harm.freeze(self._farm.valkey.process))

    def fault_redis_connections_cut(self, _):
        return "redis" not in self._harmed and harm.cut_redis(self._farm.valkey)

    def fault_postgresql_crashed(self, seconds):
        return self._harm("postgresql", seconds / 3, lambda: self._postgres.stop() or self._postgres.start)

    def fault_postgresql_connections_cut(self, _):
        return "postgresql" not in self._harmed and harm.cut_postgres(self._database)

    def fault_store_failing(self, seconds):
        return self._harm("store", seconds / 2, self._store.whole.spoil)

    def fault_store_refusing_writes(self, seconds):
        return self._harm("store", seconds / 2, self._store.writes.spoil)
