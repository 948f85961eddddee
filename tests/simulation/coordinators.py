"""A coordinator whose threads are simulated. Each group of instructions takes its own time, as in `shell/loop.py`."""

import math
from collections import deque
from itertools import count
from typing import get_args

from flowq.bus.claims import Fenced
from flowq.coordinator.core import instructions as do
from flowq.coordinator.core.context import Leadership
from flowq.coordinator.core.core import Core
from flowq.coordinator.core.events import Evaluated, EvaluationFailed, StopRequested
from flowq.coordinator.evaluation import wire
from flowq.coordinator.evaluation.activity import Activity
from flowq.coordinator.evaluation.evaluator import Evaluator
from flowq.coordinator.evaluation.steps import EvaluatorDied
from flowq.coordinator.shell import sql, store
from flowq.coordinator.shell.redis import LeaderBus
from flowq.protocol.errors import StorageUnavailable
from flowq.protocol.values import unpack
from flowq.store.database import Unavailable
from flowq.store.leadership import Deposed, acquire
from flowq.store.rows import Changes
from simulation.redis import Connection
from simulation.servers import unavailable

_RENEW = object()
_IN_ORDER = {
    kind: name
    for name, kinds in {
        "writer": do.WriterInstruction,
        "tasks": do.TaskInstruction,
        "upkeep": do.UpkeepInstruction,
    }.items()
    for kind in get_args(kinds)
}


class Coordinator:
    """One process. It stands by, leads, and stands by again, until it is killed."""

    def __init__(self, farm, name):
        self.farm, self.world, self.name = farm, farm.world, name
        self.alive, self.term = True, None
        self.frozen_until = self.redis_cut_until = self.sql_cut_until = 0
        self.world.after(0.01, self._stand_by)

    def is_cut_from_redis(self):
        return self.world.now < max(self.redis_cut_until, self.farm.redis_down_until)

    def reach_sql(self):
        if self.world.now < max(self.sql_cut_until, self.farm.sql_down_until) or self.world.strikes("SQL call fails"):
            raise unavailable()

    def after(self, seconds, action, *arguments):
        """As `World.after`, for what a dead or frozen process cannot do."""
        self.world.after(seconds, self._if_running, action, arguments)

    def _if_running(self, action, arguments):
        if self.alive and self.world.now < self.frozen_until:
            self.after(self.frozen_until - self.world.now + self.world.dice.uniform(0, 0.01), action, *arguments)
        elif self.alive:
            action(*arguments)

    def _stand_by(self):
        self.try_to_lead()
        self.after(0.5, self._stand_by)

    def try_to_lead(self):
        if self.term is None and not self.is_cut_from_redis():
            try:
                self.reach_sql()
                if lease := acquire(self.farm.database, self.name, self.farm.lease_seconds, self.farm.redis.epoch):
                    self.term = Term(self, lease)
            except Unavailable:
                pass

    def kill(self):
        self.alive = False
        if self.term:
            self.term.end("killed")


class Term:
    def __init__(self, process, lease):
        self.process, self.farm, self.world, self.lease = process, process.farm, process.world, lease
        self.who = f"epoch {lease.epoch}"
        self.world.tell(self.who, "leads, as", process.name)
        self.farm.audit.on_new_leader(lease)
        prefix = f"{lease.epoch:016}"
        leadership = Leadership(
            process.name,
            lease.epoch,
            lease.cursor,
            lease.seconds,
            prefix,
            lease.follows_failure,
            closed=self.farm.closed,
        )
        self.core = Core(leadership, self.world.now)

        def client(**renamed):
            return Connection(self.world, self.farm.redis, process.is_cut_from_redis, **renamed)

        self._bus = LeaderBus(
            lease.epoch,
            claims=client(remove="remove_claims"),
            reports=client(),
            heartbeats=client(remove="remove_heartbeats", clean_up="clean_up_catalogs"),
            events=client(),
            channels=client(remove="remove_channels"),
            sender=client(send="send_tasks", clean_up="clean_up_queues"),
            obstacles=None,
        )
        self.ended = False
        self._inbox, self._turn_at, self._queues, self._evaluators, self._blocked_read = [], math.inf, {}, {}, None
        self._wake(0)
        self._after(lease.seconds / 10, self._renew)

    def end(self, why):
        if not self.ended:
            self.world.tell(self.who, "ends:", why)
            self.ended, self.process.term = True, None
            for evaluator, _ in self._evaluators.values():
                evaluator.close()

    def _after(self, seconds, action, *arguments):
        self.process.after(seconds, lambda: self.ended or action(*arguments))

    def _renew(self):
        if _RENEW not in self._queues.get("writer", ()):
            self._enqueue("writer", _RENEW)
        self._after(self.lease.seconds / 3, self._renew)

    # The loop.

    def post(self, event):
        self._inbox.append(event)
        self._wake(self.world.dice.uniform(0, 0.002))

    def stop(self):
        self.post(StopRequested())

    def _wake(self, seconds):
        if (time := self.world.now + seconds) < self._turn_at:
            self._turn_at = time
            self._after(seconds, self._turn, time)

    def _turn(self, time):
        if time != self._turn_at:
            return
        world, events = self.world, self._inbox
        self._inbox, self._turn_at = [], math.inf
        for event in events:
            world.tell(self.who, "<-", event)
        for instruction in self.core.handle(events, world.now, world.wall):
            world.tell(self.who, "->", instruction)
            self.farm.audit.on_instruction(self.lease, instruction)
            self._route(instruction)
        self.core.check_invariants()
        if self.core.has_stopped:
            self.lease.release()
            self.process.kill()
        # Later than asked, as a busy process would be, and so that idle time is quick to simulate.
        self._wake(max(self.core.wake_at - world.now, 0) * 3 + 0.001)

    def _route(self, instruction):
        if isinstance(instruction, do.Log):
            assert instruction.error is None, f"The core raised {instruction.error!r}."
        elif isinstance(instruction, do.StepDown):
            self.end("Redis has a later epoch")
        elif isinstance(instruction, do.StartEvaluation):
            self._start_evaluation(instruction)
        elif isinstance(instruction, do.CloseEvaluation):
            self._evaluators.pop(instruction.evaluation)[0].close()
        elif group := _IN_ORDER.get(type(instruction)):
            self._enqueue(group, instruction)
        else:
            self._begin(None, instruction)

    # The threads.

    def _enqueue(self, group, work):
        queue = self._queues.setdefault(group, deque())
        queue.append(work)
        if len(queue) == 1:
            self._begin(group, work)

    def _begin(self, group, work):
        """Once it is on its way, it takes effect whatever becomes of the process."""
        blocked = isinstance(work, do.Evaluate) and self.world.strikes("node blocks")
        self.world.after(
            self.world.dice.uniform(0, 6) if blocked else self.world.latency("request late"), self._arrive, group, work
        )

    def _arrive(self, group, work):
        if isinstance(work, do.ReadReports) and not self.ended and not self.farm.redis.has_reports(work.cursor):
            self._blocked_read = work
            self.world.after(0.25, self.unblock_read, work)
        else:
            self._take_effect(group, work)

    def unblock_read(self, only=None):
        if (work := self._blocked_read) and (only is None or only is work):
            self._blocked_read = None
            self._take_effect(None, work)

    def _take_effect(self, group, work):
        try:
            answer = self._carry_out(work)
        except Unavailable:
            self._after(0.1, self._begin, group, work)
        except (Deposed, Fenced) as error:
            self._after(self.world.latency("answer late"), self.end, type(error).__name__)
        else:
            self._after(self.world.latency("answer late"), self._answer, group, answer)

    def _answer(self, group, answer):
        if answer is not None:
            self.post(answer)
        if group:
            queue = self._queues[group]
            queue.popleft()
            if queue:
                self._begin(group, queue[0])

    def _carry_out(self, work):
        farm = self.farm
        if work is _RENEW or isinstance(work, do.Commit):
            return self._commit(work)
        if isinstance(work, do.ListJobs):
            self.process.reach_sql()
            return sql.write(self.lease, work)
        if isinstance(work, do.LookUpInstruction):
            self.process.reach_sql()
            return sql.look_up(farm.database, work)
        if isinstance(work, do.StoreInstruction):
            return store.carry_out(farm.store, work)
        if isinstance(work, do.Evaluate):
            return self._step(work)
        return self._bus.carry_out(work)

    def _commit(self, work):
        self.process.reach_sql()
        changes = Changes() if work is _RENEW else work.changes
        with self.farm.audit.committing(self.lease, changes):
            self.farm.database.loses_answer = self.world.strikes("SQL answer lost")
            if work is not _RENEW:
                return sql.write(self.lease, work)
            self.lease.commit(changes, self.lease.cursor)
            return None

    def _start_evaluation(self, start):
        """Each look at its clock takes a while, so that steps end at all sorts of places."""
        dice, spec = self.world.dice, start.spec
        clock = count(0, dice.choice([1e-5, 1e-4, 1e-3])).__next__
        evaluator = Evaluator(spec, self.farm.store, None, Activity(spec.plan), clock, self.farm.window_bytes)
        self._evaluators[start.evaluation] = evaluator, spec.suspect

    def _step(self, work):
        if self.ended or work.evaluation not in self._evaluators:
            return None
        if self.world.strikes("evaluator dies"):
            return EvaluationFailed(work.evaluation, EvaluatorDied("The process that evaluates the job died."))
        if self.farm.store.down and self.world.strikes("node meets a failing store"):
            return EvaluationFailed(work.evaluation, StorageUnavailable("The blob store is failing."))
        evaluator, in_process = self._evaluators[work.evaluation]
        if not in_process:
            return Evaluated(work.evaluation, evaluator.step(work.request))
        result = evaluator.step(wire.decode_request(wire.encode_request(work.request)))
        return Evaluated(work.evaluation, wire.decode_result(wire.encode_result(result), unpack))
