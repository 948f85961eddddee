"""One seed's jobs, users and faults, and the audit that follows them."""

import re
from contextlib import ExitStack
from unittest import mock

from flowq.coordinator.core import context
from flowq.coordinator.core.invocations import fail_fast
from flowq.coordinator.core.lifecycle import answers, reuse
from flowq.protocol.jobs import ACTIVE
from flowq.sdk.engines import plugin as engines
from flowq.store import jobs, stale_rows
from simulation import fronted, workloads
from simulation.farm import Farm

_MESSAGE_FAULTS = {
    "task lost": 0.1,
    "task repeated": 0.3,
    "task late": 0.4,
    "report lost": 0.05,
    "report repeated": 0.3,
    "report late": 0.3,
    "report spilled": 0.3,
    "upload slow": 0.6,
    "heartbeat lost": 0.5,
    "request late": 0.3,
    "answer late": 0.3,
    "Redis call fails": 0.1,
    "Redis answer lost": 0.1,
    "SQL call fails": 0.2,
    "SQL answer lost": 0.3,
    "invocation handed back": 0.3,
    "model fails to load": 0.1,
    "server dies under an item": 0.2,
    "server check late": 0.7,
    "node blocks": 0.02,
    "evaluator dies": 0.01,
    "node meets a failing store": 0.5,
}
"""The most likely that each can be."""

_MOST_JOBS = 8
_CUT_SHORT = re.compile("died|was lost|Not run|policy is abort|went away|out of memory")

_LIMITS = [
    (reuse, "_FIRST_PAGE", 1),
    (reuse, "_LARGEST_PAGE", 3),
    (reuse, "_BLOBS_PER_CHECK", 2),
    (reuse, "_PAGE_BYTES", 500),
    (answers, "_MOST_BYTES", 100),
    (context, "_MOST_PENDING_ROWS", 4),
    (fail_fast, "_GIVEN_UP_PER_TURN", 1),
    (fail_fast, "_PROVEN_LOAD_PATIENCE", 1),
    (fail_fast, "_LOAD_PATIENCE", 0),
]
"""Some seeds lower these, so that small jobs reach what is there for large ones."""


class Scenario:
    """Each seed has its own mix: from no kind of fault to all of them. That finds more than any one mix does."""

    def __init__(self, seed, servers=False, workload=workloads.any_workload):
        """With `servers`, all its jobs need the slots' servers, which come to much more harm than anything else."""
        self._workload = workloads.renders if servers else workload
        self._of_servers, self._retired_per_commit = servers, 3 if seed % 3 == 0 else 1000
        self.farm = Farm(seed, slots=1 + seed % 4, coordinators=2, closed=seed % 3 == 2)
        self.world, self.dice = self.farm.world, self.farm.world.dice
        self.jobs, self._rates, self._mishaps = {}, {}, []
        self._quiet_at = 0
        """When the last mishap, and all that users do about it, will be over."""

    def run(self):
        farm, dice = self.farm, self.dice
        farm.window_bytes = dice.choice([None, 100, 400])
        farm.node_seconds = dice.choice([[0.002], [0.002, 0.05], [0.01, 0.1, 0.6]])
        with ExitStack() as stack:
            stack.enter_context(mock.patch.object(engines, "_installed", [fronted.Plugin()]))
            stack.enter_context(mock.patch.object(stale_rows, "_ROWS_PER_COMMIT", self._retired_per_commit))
            stack.callback(farm.close)
            for module, name, value in _LIMITS:
                if dice.random() < 0.25:
                    stack.enter_context(mock.patch.object(module, name, value))
            self._leave_a_cache()
            self._make_trouble()
            self._recover()
            self._audit()
            self._lose_blobs()
            if dice.random() < 0.25:
                self._lose_every_slot()
        return self

    def _leave_a_cache(self):
        """An earlier job's pictures, of which some are being pruned."""
        if self.dice.random() < 0.3:
            earlier = workloads.pictures(self.dice, 6)
            self.farm.run("earlier", earlier.workflow, fail_fast=0)
            self.farm.store.shielded.clear()

    def _make_trouble(self):
        dice, world = self.dice, self.world
        share, seconds = dice.choice([(0, 2), (0.1, 5), (0.3, 10), (0.6, 20), (0.9, 30), (1, 40)])
        share, seconds = (share / 4, 15) if self._of_servers else (share, seconds)
        rates = {kind: most * dice.uniform(0.3, 1) for kind, most in _MESSAGE_FAULTS.items() if dice.random() < share}
        mishaps = [kind for kind in sorted(_MISHAPS) if dice.random() < share]
        if self._of_servers:
            rates["server dies under an item"] = dice.uniform(0, 0.4)
            mishaps += ["server down", "server loses a file"] * 4
        self._rates, self._mishaps = rates, mishaps
        world.rates, at_once, end = rates, dice.randint(1, 3), world.now + seconds
        for _ in range(int(seconds * dice.choice([0.2, 0.5, 1.5])) if mishaps else 0):
            world.after(dice.uniform(0, seconds), self._strike, dice.choice(mishaps))
        # There is always work, so that the faults have something to hit.
        while world.now < end:
            if len(self.jobs) < _MOST_JOBS and len(self._ids(active=True)) < at_once:
                self._submit(f"job-{len(self.jobs)}")
            world.run(min(dice.uniform(0.1, 1), end - world.now))

    def _submit(self, job_id):
        workload = self.jobs[job_id] = self._workload(self.dice)
        self.farm.submit(job_id, workload.workflow, priority=self.dice.choice([0, 0, 1]), **workload.options)
        if "model cannot be loaded" in self._mishaps and self.dice.random() < 0.5:
            self._strike("model cannot be loaded")
        delay = 0
        for values in workload.pushes:
            delay += self.dice.uniform(0, 0.5)
            self._note_end(delay)
            self.world.after(delay, self.farm.push, job_id, "in", values or [], values is None)

    def _strike(self, kind):
        if target := _MISHAPS[kind](self):
            self.world.fault(kind, target)

    def _recover(self):
        """Guarantee 8: once the faults stop, every job ends. Those that a user or a fault has stopped are resumed."""
        farm, world = self.farm, self.world
        world.rates = {}
        world.tell("faults", "stop")
        world.run(self._quiet_at - world.now + 0.1)
        for job_id in self.jobs:
            if self._is_outdated(job_id):
                farm.stop(job_id, "pause")
        farm.wait(seconds=1000)
        for job_id in self.jobs:
            if self._is_outdated(job_id) or not self._ended_by_itself(job_id):
                farm.resume(job_id, fail_fast=0, on_error=self.jobs[job_id].final_policy)
        farm.wait(seconds=1000)

    def _is_outdated(self, job_id):
        return self.farm.pinned_versions.get(job_id) not in (None, self.farm.version)

    def _ended_by_itself(self, job_id):
        job = self.farm.api.job(job_id)
        errors = [job.error or "", *(failure["error"] for failure in self.farm.api.failures(job_id))]
        return job.status in ("completed", "failed") and not any(map(_CUT_SHORT.search, errors))

    def _audit(self):
        farm = self.farm
        for job_id, workload in self.jobs.items():
            farm.audit.check_history(job_id)
            farm.audit.check_outputs(job_id, *workload.expected(farm.version))
        farm.audit.check_redone_work()
        is_clean = self.world.run(40, lambda: not (farm.redis.claims or farm.redis.stream))
        assert is_clean, f"Redis still holds {farm.redis.claims} and {len(farm.redis.stream)} reports."

    def _lose_blobs(self):
        """Some of a finished job's images go or are cut short. Its resume meets the same faults as all before it."""
        farm, dice, world = self.farm, self.dice, self.world
        saved = {job_id: sorted({asset["sha256"] for asset in farm.api.manifest(job_id)}) for job_id in self.jobs}
        if (job_id := dice.choice([job_id for job_id in saved if saved[job_id]] or [None])) is None:
            return
        for blob in dice.sample(saved[job_id], dice.choice([1, dice.randint(1, len(saved[job_id]))])):
            content = farm.store.content.pop(blob)
            if is_cut := dice.random() < 0.5:
                farm.store.content[blob] = content[: len(content) // 2]
            world.fault("blob cut short" if is_cut else "blob lost", blob)
        farm.resume_after_loss(job_id)
        world.rates = self._rates
        for _ in range(3 if self._mishaps else 0):
            world.after(dice.uniform(0, 1), self._strike, dice.choice(self._mishaps))
        world.run(1.1)
        self._recover()
        self._audit()
        farm.audit.check_blobs(job_id)

    def _lose_every_slot(self):
        """The rest of guarantee 8: a job that cannot go on says why, and no longer says so once it has ended."""
        farm, world, workload = self.farm, self.world, workloads.pictures(self.dice)
        farm.submit("stranded", workload.workflow, cache=False, fail_fast=0)
        world.run(self.dice.choice([0, 0.05, 0.5]) * self.dice.random())
        for slot in farm.slots.values():
            slot.alive = False
            world.fault("slot killed", slot.name)

        def has_ended_or_said_why():
            job = farm.api.job("stranded")
            return job.status not in ACTIVE or any("a slot" in reason for reason in job.progress.waiting_for)

        assert world.run(15, has_ended_or_said_why), "Guarantee 8: a job has no slot, and does not say so."
        for name in list(farm.slots):
            farm.start_slot(name)
        farm.wait()
        assert not farm.api.job("stranded").progress.waiting_for, "Guarantee 8: a job that has ended says it waits."
        farm.audit.check_history("stranded")
        farm.audit.check_outputs("stranded", *workload.expected(farm.version))

    # Each mishap returns what it has hit, if there was anything to hit.

    def _duration(self):
        """Up to two leases."""
        return self._note_end(self.dice.choice([0.3, 1, 6]) * self.dice.random())

    def _note_end(self, seconds):
        self._quiet_at = max(self._quiet_at, self.world.now + seconds)
        return seconds

    def _slot(self):
        return self.dice.choice(
            [slot for slot in self.farm.slots.values() if slot.alive and not slot.draining] or [None]
        )

    def _leader(self):
        return self.dice.choice([term.process for term in self.farm.terms()] or [None])

    def _ids(self, active):
        listed = {job.id for job in self.farm.api.ask(jobs.active)}
        return [job_id for job_id in self.jobs if (job_id in listed) == active]

    def _job(self, active=True):
        return self.dice.choice(self._ids(active) or [None])

    def _hold(self, target, until):
        if target:
            setattr(target, until, max(getattr(target, until), self.world.now + self._duration()))
        return target and getattr(target, "name", "all")

    def _end_slot(self, how):
        if slot := self._slot():
            seconds = self._duration() / 2
            slot.drain(seconds) if how == "drain" else setattr(slot, "alive", False)
            self.world.after(self._note_end(seconds + 0.01 + self._duration() / 2), self.farm.start_slot, slot.name)
        return slot and slot.name

    def _drain_by_order(self):
        if slot := self._slot():
            self.farm.drain(slot.name)
            self.world.after(self._duration(), self.farm.drain, slot.name, True)
        return slot and slot.name

    def _crash_child(self):
        if slot := self.dice.choice([slot for slot in self.farm.slots.values() if slot.running] or [None]):
            slot.crash_child()
        return slot and slot.name

    def _end_leader(self, how):
        if leader := self._leader():
            leader.term.stop() if how == "stop" else leader.kill()
            self.world.after(self._duration(), self.farm.start_coordinator)
        return leader and leader.name

    def _depose_leader(self):
        """The database's clock jumps, so a leader that is hard at work is replaced."""
        if leader := self._leader():
            self.farm.database.raw.execute("UPDATE leader SET expires = 1")
            for other in self.farm.coordinators:
                other.after(0, other.try_to_lead)
        return leader and leader.name

    def _wipe_redis(self):
        self.farm.redis.wipe(slower_clock=self.dice.random() < 0.3)
        return self._hold(self.farm, "redis_down_until")

    def _switch_on(self, target, flag):
        setattr(target, flag, True)
        self.world.after(self._duration(), setattr, target, flag, False)
        return "all"

    def _prune_a_blob(self):
        store = self.farm.store
        if blob := self.dice.choice(sorted(store.content.keys() - store.shielded) or [None]):
            del store.content[blob]
        return blob

    def _ask(self, *requests):
        """The later ones follow within moments."""
        if job_id := self._job():
            self.farm.stop(job_id, requests[0])
            for request in requests[1:]:
                self.world.after(
                    self._note_end(self.dice.choice([0.01, 0.05, 0.5]) * self.dice.random()),
                    self.farm.stop,
                    job_id,
                    request,
                )
            if self.dice.random() < 0.7:
                self.world.after(self._duration(), self.farm.resume, job_id)
        return job_id

    def _resume(self):
        if job_id := self._job(active=False):
            self.farm.resume(job_id)
        return job_id

    def _change_options(self):
        if job_id := self._job():
            dice = self.dice
            options = {
                "priority": dice.randint(-2, 2),
                "window": dice.choice([1, 2, 7, 1000]),
                "cache": dice.random() < 0.5,
                "fail_fast": dice.choice(workloads.FAIL_FAST),
            }
            self.farm.resume(job_id, **dict(dice.sample(sorted(options.items()), dice.randint(1, len(options)))))
        return job_id

    def _hide_model(self):
        """From one slot or from all, and from those too that have it loaded."""
        model, slot = self.dice.choice(workloads.MODELS), self.dice.choice([None, None, *self.farm.slots])
        self.farm.unloadable_until[model, slot] = self.world.now + self._note_end(self.dice.choice([1, 4, 12]))
        return f"{model} on {slot or 'all'}"

    def _server(self):
        return self.dice.choice(list(self.farm.servers.values()))

    def _hide_file(self):
        server, need = self._server(), self.dice.choice(fronted.THINGS)
        server.missing_until[need] = max(server.missing_until.get(need, 0), self.world.now + self._duration())
        self._note_end(self._quiet_at - self.world.now + fronted.REFUSAL_SECONDS + 2)
        return f"{need.name} on {server.name}"

    def _upgrade(self):
        """A node gets a new version, which draws other pictures."""
        self.farm.version += 1
        for name in self.farm.slots:
            self.farm.start_slot(name)
        for job_id in filter(self._is_outdated, self._ids(active=True)):
            self.farm.stop(job_id, "pause")
            self.world.after(self._duration(), self.farm.resume, job_id)
        return self.farm.version


_MISHAPS = {
    "slot killed": lambda self: self._end_slot("kill"),
    "slot drained": lambda self: self._end_slot("drain"),
    "slot drained by an operator": Scenario._drain_by_order,
    "models unloaded": lambda self: (slot := self._slot()) and slot.unload(),
    "slot frozen": lambda self: self._hold(self._slot(), "frozen_until"),
    "slot cut off": lambda self: self._hold(self._slot(), "cut_until"),
    "node's process dies": Scenario._crash_child,
    "leader killed": lambda self: self._end_leader("kill"),
    "leader stopped": lambda self: self._end_leader("stop"),
    "leader frozen": lambda self: self._hold(self._leader(), "frozen_until"),
    "leader cut from Redis": lambda self: self._hold(self._leader(), "redis_cut_until"),
    "leader cut from SQL": lambda self: self._hold(self._leader(), "sql_cut_until"),
    "leader deposed": Scenario._depose_leader,
    "Redis wiped": Scenario._wipe_redis,
    "Redis down": lambda self: self._hold(self.farm, "redis_down_until"),
    "Redis full": lambda self: self._switch_on(self.farm.redis, "full"),
    "SQL down": lambda self: self._hold(self.farm, "sql_down_until"),
    "store fails": lambda self: self._switch_on(self.farm.store, "down"),
    "blob pruned": Scenario._prune_a_blob,
    "pause": lambda self: self._ask("pause"),
    "interrupt": lambda self: self._ask("interrupt"),
    "cancel": lambda self: self._ask("cancel"),
    "pause, then cancel": lambda self: self._ask("pause", "cancel"),
    "resume": Scenario._resume,
    "options changed": Scenario._change_options,
    "model cannot be loaded": Scenario._hide_model,
    "server down": lambda self: self._hold(self._server(), "away_until"),
    "server loses a file": Scenario._hide_file,
    "node upgraded": Scenario._upgrade,
}
