"""Lets faults loose on a farm, in bursts. Between two bursts, new work must be begun and committed."""

import random
import threading
import time
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import psutil

from chaos.executions import Executions
from chaos.farm import LEASE
from chaos.kinds import JOB, KINDS, LEADER, WORKER, Kind
from chaos.user import User
from faults import harm

_LONG_SECONDS = 21, 35
"""Past the timeouts of Redis, SQL and S3, and past the 20 s after which an idle slot starts afresh."""
_LARGEST_BURST = 7
_CALM_EVERY = 50
_EXPLAIN_SECONDS, _STALL_SECONDS = 45, 240


class Stalled(Exception):
    pass


class Fault(NamedTuple):
    kind: Kind
    seconds: float
    gap: float
    """Until the next of its burst."""
    starts_burst: bool


def kinds_for(options):
    return [k for k in KINDS if k.store in (None, options.store) and k.name in (options.only or [k.name])]


def _planned(options):
    """Shuffled decks, so that even a short run has many kinds."""
    dice, kinds, plan = random.Random(options.seed), kinds_for(options), []
    long_in = {kind: dice.randrange(options.long_every or 1) for kind in kinds if kind.may_be_long}
    for deck in range(options.faults // len(kinds) + 1):
        for kind in dice.sample(kinds, len(kinds)):
            is_long = options.long_every and deck % options.long_every == long_in.get(kind)
            seconds = dice.uniform(*_LONG_SECONDS) if is_long else dice.uniform(0.3, 1.7) * LEASE
            plan.append(Fault(kind, seconds, dice.uniform(0, 0.6), dice.random() > 0.2))
    return plan[: options.faults]


class Storm:
    """A burst is one fault or a few. While the run is behind its pace, they are as large as they may be."""

    def __init__(self, farm, options, report, swatches):
        self._farm, self._options, self._report, self._swatches = farm, options, report, swatches
        self.executions = Executions(farm.folder / "executions")
        self.users = []
        self._holding = {}
        """By victim: the fault's name, its further steps, and the condition for the next."""
        self.landed, self.counts = Counter(), Counter()
        self._landed_at = 0.0
        self._killed = set()
        """The ids of the nodes' processes that a fault is ending."""

    def rage(self):
        options, plan, began, burst = self._options, _planned(self._options), time.monotonic(), 0
        for number in range(options.faults):
            if number and number % _CALM_EVERY == 0:
                self._calm()
            if number % options.faults_per_job == 0:
                self._next_job()
            due = began + number * options.seconds_per_fault
            is_behind = time.monotonic() > due + _LARGEST_BURST * options.seconds_per_fault / 2
            if number % _CALM_EVERY == 0 or burst >= _LARGEST_BURST or (plan[0].starts_burst and not is_behind):
                self.until(self._has_progressed, "work to go on")
                self.until(lambda due=due: time.monotonic() > due, "the next fault's time")
                self.counts["bursts of faults"], burst = self.counts["bursts of faults"] + 1, 0
            fault = self.until(lambda: self._land_one_of(plan), "a fault to find its victim and work in flight")
            burst += 1
            self.until(_after(fault.gap), "the next of the burst")
        self._calm()
        self.users[-1].ending = True
        self.until(lambda: all(user.is_done for user in self.users), "the jobs to end")

    def _next_job(self):
        """The last one ends among the faults, beside it."""
        if self.users:
            self.users[-1].ending = True
        self.users.append(User(self._farm, len(self.users) + 1, self._swatches, self._report))

    def _has_progressed(self):
        return any(user.has_progressed_since(self._landed_at) for user in self.users)

    def _calm(self):
        """Otherwise the others would cover for a worker that never recovers, until a fault happened to kill it."""
        self.until(lambda: not self._holding, "the faults to mend")
        since = time.monotonic()
        for host in self._farm.workers:
            self.until(lambda host=host: self._child_of(host)[0] > since, f"{host} to work again")
        self.until(self._has_progressed, "work to go on")

    def _child_of(self, host):
        """When the process that runs its nodes last began one, and that process."""
        latest = self.executions.latest
        living = [process for process in harm.family(host.process) if process.pid not in self._killed]
        found = [(latest[process.pid], process) for process in living if process.pid in latest]
        return max(found, key=lambda pair: pair[0], default=(0, None))

    def _victim(self, target):
        if target == WORKER:
            free = [(*self._child_of(host), host) for host in self._farm.workers if host not in self._holding]
            _, child, host = max(free, key=lambda each: each[0], default=(0, None, None))
            if child:
                host.child = child
            return child and host
        if target == LEADER:
            host = max(self._farm.coordinators, key=lambda host: harm.epoch(host.process))
            return host if harm.epoch(host.process) else None
        return self.users[-1] if target == JOB else target

    def _has_work_in_flight(self):
        """Of a job that has begun, some is not committed yet."""
        return any(0 < user.committed < user.pushed_work for user in self.users)

    def _land_one_of(self, plan):
        """The first of the next few whose victim is there, and is not harmed already."""
        for place, fault in enumerate(plan[:4] if self._has_work_in_flight() else []):
            if not (victim := self._victim(fault.kind.target)) or victim in self._holding:
                continue
            try:
                steps = fault.kind.do(self._farm, victim, fault.seconds)
                wait = next(steps) if steps else None
            except psutil.NoSuchProcess:
                continue
            except Exception:
                self._restore(victim, fault.kind.name)
                plan.append(plan.pop(place))
                return None
            if fault.kind.kills:
                victim.was_killed |= fault.kind.kills == "all"
                self._killed |= {victim.child.pid} if victim.child else set()
            self._count(plan.pop(place), victim, wait)
            if steps:
                self._holding[victim] = fault.kind.name, steps, _after(wait)
            return fault
        return None

    def _count(self, fault, victim, wait):
        seconds = wait if isinstance(wait, float) else 0
        self._landed_at = time.time()
        self.landed[fault.kind.name] += 1
        self.counts["faults within 1 s of a node's start"] += self.executions.seconds_since_any() < 1
        self.counts["faults that kill a node's process"] += bool(fault.kind.kills) and fault.kind.target == WORKER
        self.counts["faults while another held"] += bool(self._holding)
        self.counts["faults held longer than the lease"] += seconds > LEASE
        self.counts[f"faults held for {_LONG_SECONDS[0]} s or more"] += seconds >= _LONG_SECONDS[0]
        what = f"{fault.kind.name} ({victim}{f', {seconds:.1f} s' if seconds else ''})"
        self._report.tell(f"{self.landed.total():4} {what}, with {sum(u.committed for u in self.users):,} committed")

    def _restore(self, victim, name):
        self._report.own_error(name)

        def steps():
            for _ in range(20):
                with suppress(Exception):
                    return self._farm.restore(victim)
                yield 1.0
            return self._farm.restore(victim)

        self._holding[victim] = f"restoring {victim}", steps(), _after(0)

    def _tend(self):
        """Takes the faults' next steps, and replaces dead processes."""
        for victim, (name, steps, is_due) in list(self._holding.items()):
            if is_due():
                try:
                    self._holding[victim] = name, steps, _after(next(steps))
                except StopIteration:
                    del self._holding[victim]
                except Exception:
                    self._restore(victim, name)
        self._notice_deaths()

    def _notice_deaths(self):
        """No process may end, and so no model be lost, but by a fault that kills."""
        for host in (host for host in self._farm.hosts if host.process.poll() is not None):
            if not host.has_started:
                self.counts["starts refused for a server's fault"] += 1
            elif not host.was_killed:
                self._report.problem(f"{host} ended by itself. See {host.process.log.name}.")
            host.start_again()
        for pid, had_model in self.executions.read().items():
            if had_model and pid not in self._killed:
                self._report.problem(f"The process {pid} ended with its model loaded, and no fault had killed it.")
            self._killed.discard(pid)

    def until(self, condition, what):
        began, explained = time.monotonic(), 0
        while True:
            self._tend()
            if value := condition():
                return value
            if (waited := time.monotonic() - began) > (explained + 1) * _EXPLAIN_SECONDS:
                explained += 1
                # On a thread, since it asks servers that may not answer.
                threading.Thread(
                    target=self._explain, args=(f"Waited {waited:.0f} s for {what}.",), daemon=True
                ).start()
            if waited > _STALL_SECONDS:
                raise Stalled(f"The farm stalled: the storm waited {_STALL_SECONDS} s for {what}.")
            time.sleep(0.05)

    def _explain(self, heading):
        api, lines = self._farm.api, [heading]
        lines += [f"{name} holds on {victim}." for victim, (name, *_) in list(self._holding.items())]
        lines += [f"{host}: process {host.process.pid}, {host.process.log.name}" for host in self._farm.hosts]
        try:
            for user in (user for user in self.users if not user.is_done):
                lines.append(
                    f"The user of {user} is {user.doing}, and saw {user.committed} of {user.pushed_work} done."
                )
                job = api.job(user.job_id)
                lines.append(f"It is {job.status}, and says that it waits for: {job.progress.waiting_for or 'nothing'}")
            lines.append(f"The leader is {view.leader}." if (view := api.view()) else "No leader has published a view.")
            lines += [f"{slot.name} is {slot.state}. {' '.join(slot.notes)}" for slot in (view.slots if view else [])]
        except Exception as error:
            lines.append(f"The farm cannot be asked: {error!r:.300}")
        self._report.tell("\n            ".join(lines))

    def abandon(self):
        for user in self.users:
            user.abandon()
        for _, steps, _ in self._holding.values():
            with suppress(Exception):
                steps.close()


def _after(wait):
    """A condition, from one or from seconds."""
    if callable(wait):
        return wait
    due = time.monotonic() + wait
    return lambda: time.monotonic() >= due
