"""Carries out the core's instructions in memory. Nothing fails, and each kind takes a small, fixed time."""

import json
from collections import deque

from flowq.coordinator.core import events, instructions
from flowq.coordinator.evaluation.activity import Activity
from flowq.coordinator.evaluation.evaluator import Evaluator
from flowq.protocol.jobs import ACTIVE
from flowq.protocol.tasks import WAKE
from flowq.protocol.values import unpack
from flowq.store.rows import ActiveJob, decode_trail
from slot_simulator.jobs import catalog

CATALOG = "staged"
STORE = "store"
EPOCH = 1

_SQL_SECONDS = 0.001
_REDIS_SECONDS = 0.0002
_READ_SECONDS = 0.25
_MESSAGE_SECONDS = 5e-6


class Database:
    """Keeps of each commit only which keys and jobs have ended, and how."""

    def __init__(self, clock, post):
        self._clock, self._post = clock, post
        self.active = {}

    def carry_out(self, instruction):
        # Jobs that are listed together are not loaded at the same moment.
        turns = 1 + 4 * (int(instruction.job) % 4) if isinstance(instruction, instructions.LoadJob) else 1
        self._clock.after(turns * _SQL_SECONDS, lambda: self._post(self._answer(instruction)))

    def _answer(self, instruction):
        match instruction:
            case instructions.Commit(changes):
                self._commit(changes)
                return events.Committed()
            case instructions.ListJobs():
                listed = [ActiveJob(job.serial, job.id, job.request, None) for job in self.active.values()]
                return events.JobsListed(listed, {})
            case instructions.LoadJob(job):
                return events.JobLoaded(job, self.active[int(job)].stored())
        raise AssertionError(f"Nothing is cached or resumed here, yet the core asks: {instruction}")

    def _commit(self, changes):
        for serial, node, trail, *_ in changes.outcomes:
            job, [key] = self.active[serial], decode_trail(trail)
            if int(node) == len(job.stages) - 1:
                assert key not in job.finished, f"Key {key} has finished twice."
                job.finished[key] = self._clock.now
        for serial, _, kind, packed in changes.events:
            if kind == "item_failed":
                self.active[serial].errors.append(unpack(packed)["error"])
        for serial, _, trail, *_, final_event in changes.failures:
            if final_event is not None:
                self.active[serial].failed += decode_trail(trail)
        for serial, columns in changes.jobs.items():
            job = self.active[serial]
            if "progress" in columns:
                job.waiting_for = json.loads(columns["progress"])["waiting_for"]
            job.status = columns.get("status", job.status)
            if job.status not in ACTIVE:
                assert job.request or job.settled == job.keys, f"The job ended early: {columns['error']}"
                del self.active[serial]


class Redis:
    """The claims, the heartbeats and the stream of reports. A task takes `latency`, and its slot's distance."""

    def __init__(self, clock, post, latency):
        self._clock, self._post, self._latency = clock, post, latency
        self.heartbeats, self.queues, self.distances = {}, {}, {}
        self._epoch, self._offered, self._claimed = 0, set(), set()
        self._unread, self._cursor, self._reader = deque(), 0, None

    def claim(self, task):
        if offered := task in self._offered:
            self._offered.remove(task)
            self._claimed.add(task)
        return offered

    def add_report(self, report):
        self._unread.append(report)
        if self._reader:
            self._clock.after(_REDIS_SECONDS, self._end_read, self._reader)

    def wake_leader(self):
        self.add_report(WAKE)

    def carry_out(self, instruction):
        if isinstance(instruction, instructions.ReadReports):
            self._reader = instruction
            self._clock.after(_REDIS_SECONDS if self._unread else _READ_SECONDS, self._end_read, instruction)
        elif isinstance(instruction, instructions.SendTasks):
            for claim, task in instruction.tasks:
                self._offered.add(task.id)
                self._clock.after(self._latency + self.distances[claim.slot], self.queues[claim.slot], task)
        else:
            self._clock.after(_REDIS_SECONDS, lambda: self._post(self._answer(instruction)))

    def _end_read(self, read):
        if self._reader is read:
            reports = [self._unread.popleft() for _ in range(min(read.count, len(self._unread)))]
            self._reader, self._cursor = None, self._cursor + len(reports)
            self._post(events.ReportsRead(f"{self._cursor}-0", reports, len(reports) < read.count, 0))

    def _answer(self, instruction):
        match instruction:
            case instructions.Survey(_, catalogs):
                return events.Surveyed(
                    self._epoch, dict(self.heartbeats), {name: catalog() for name in catalogs}, False
                )
            case instructions.Establish():
                self._epoch = EPOCH
                return events.Established({})
            case instructions.Withdraw(unclaimed, regardless):
                claimed = self._claimed.intersection(unclaimed + regardless)
                self._offered.difference_update(unclaimed)
                self._remove_claims(regardless)
                return events.Withdrawn(frozenset(claimed))
            case instructions.Trim(_, tasks):
                self._remove_claims(tasks)
            case instructions.CleanUp(gone):
                for name in gone:
                    self.heartbeats.pop(name, None)
        return events.RedisDone(instruction)

    def _remove_claims(self, tasks):
        self._offered.difference_update(tasks)
        self._claimed.difference_update(tasks)


class Evaluators:
    """Real evaluators. A kernel reads its clock once for each message, so each reading stands for a message's time."""

    def __init__(self, clock, post):
        self._clock, self._post = clock, post
        self._evaluators, self._readings = {}, 0

    def _read_clock(self):
        self._readings += 1
        return self._readings * _MESSAGE_SECONDS

    def carry_out(self, instruction):
        match instruction:
            case instructions.StartEvaluation(evaluation, spec):
                self._evaluators[evaluation] = Evaluator(spec, None, None, Activity(spec.plan), self._read_clock)
            case instructions.Evaluate(evaluation, request):
                began, result = self._read_clock(), self._evaluators[evaluation].step(request)
                self._clock.after(self._read_clock() - began, self._post, events.Evaluated(evaluation, result))
            case instructions.CloseEvaluation(evaluation):
                self._evaluators.pop(evaluation).close()
