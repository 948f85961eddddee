"""A job's user, who submits it, keeps it fed, follows it and gives it orders, each through the product's own client."""

import heapq
import math
import threading
import time
import traceback
from queue import Empty, SimpleQueue

from chaos import audit, workload
from flowq.protocol.errors import FlowqError
from flowq.protocol.jobs import ACTIVE, ENDED

_AHEAD = 200
"""How many invocations are pushed and not yet committed, so that there is always work in flight."""
_PROGRESS = 25
"""How many invocations must be begun and committed, to show that the job goes on."""
_PATIENCE = 6
"""Seconds for which a pause may wait for running work, which a forgotten connection can hold up for half a minute."""


class _Abandoned(BaseException):
    pass


class User:
    """Works on threads of its own, since a server that is away keeps it waiting."""

    def __init__(self, farm, number, swatches, report):
        self._farm, self._api, self._swatches, self._report = farm, farm.api, swatches, report
        self.job_id, self._first = f"chaos-{number}", number * 1_000_000
        self.numbers, self.followed = [], []
        self.pushed_work = self.committed = 0
        self._starts = [0.0] * _PROGRESS
        """A heap of the times at which the latest committed invocations began."""
        self.runs, self.priority = 1, 0
        self.lost = set()
        """The keys of the pictures that the store was made to lose."""
        self.job = self.expected = self.manifest = None
        """Once it has ended, and is audited."""
        self.doing, self.ending, self._abandoned = "submitting", False, False
        self._orders = SimpleQueue()
        self._thread = self._start(self._use)

    def __str__(self):
        return self.job_id

    @property
    def is_done(self):
        return not self._thread.is_alive()

    def has_progressed_since(self, moment):
        return self._starts[0] > moment

    def abandon(self):
        self._abandoned = True

    def _start(self, work):
        def run():
            try:
                work()
            except _Abandoned:
                pass
            except Exception:
                self._report.problem(f"The user of {self} failed while {self.doing}:\n{traceback.format_exc()}")

        (thread := threading.Thread(target=run, daemon=True)).start()
        return thread

    def _patiently(self, call, *arguments, **options):
        """A refusal is tried again, as it asks to be. Any other error would be a traceback for a user."""
        while not self._abandoned:
            try:
                return call(*arguments, **options)
            except (FlowqError, OSError) as error:
                self._report.refusal(f"{self}, while {self.doing}: {error}")
            except Exception as error:
                if not self._abandoned:
                    self._report.problem(f"{self}, while {self.doing}: {error!r:.300}", traceback.format_exc())
            time.sleep(0.5)
        raise _Abandoned

    def _wait_until(self, statuses, seconds=math.inf):
        deadline = time.monotonic() + seconds
        while (job := self._patiently(self._api.job, self.job_id)).status not in statuses or job.run < self.runs:
            if time.monotonic() > deadline:
                return None
            time.sleep(0.2)
        return job

    def _use(self):
        self._patiently(self._farm.submit, workload.workflow(), job_id=self.job_id)
        follower = self._start(lambda: self._patiently(self._follow))
        while not (self.ending and self._orders.empty()):
            self.doing = "pushing"
            self._feed()
            try:
                order, arguments, done = self._orders.get(timeout=0.2)
            except Empty:
                continue
            order(*arguments)
            done.set()
        self.doing = "waiting for the job's end"
        self._patiently(self._api.push, self.job_id, workload.STREAM, [], end=True)
        job = self._wait_until(ENDED)
        self.doing = "waiting for the follower's end"
        follower.join()
        self.doing, expected = "auditing", workload.Expected(self.numbers, self._swatches)
        records = self._patiently(audit.Records.of, self._farm, self.job_id)
        self._report.check(audit.results, records, job, expected, self)
        self._report.check(audit.history, records, job, expected, self)
        self._report.check(audit.assets, records, job, expected)
        self.job, self.expected, self.manifest, self.followed = job, expected, records.manifest, []
        self._report.tell(f"{self} has ended, and is audited: {expected.invocations:,} invocations, {job.run} runs.")

    def _feed(self):
        start, new, work = len(self.numbers), [], self.pushed_work
        while work - self.committed < _AHEAD:
            new.append(self._first + start + len(new))
            work += workload.generations_of(new[-1])
        if new:
            self._patiently(self._api.push, self.job_id, workload.STREAM, new, start=start)
            self.numbers, self.pushed_work = self.numbers + new, work

    def _follow(self):
        """A follower ends when its job is paused, and the next goes on from there."""
        while not self._abandoned:
            for batch in self._api.follow(self.job_id, self.followed[-1]["job_seq"] if self.followed else 0):
                for event in batch:
                    if "job_seq" in event:
                        self.followed.append(event)
                    if event["type"] == "generation_complete":
                        self.committed += not (event["node_id"] == "paint" and event["key"][0] in self.lost)
                        heapq.heappushpop(self._starts, event["started"] or 0)
                if self._abandoned:
                    return
            last = self.followed[-1] if self.followed else {"type": None}
            if last["type"] == "job_update" and last["status"] in ENDED:
                return
            time.sleep(0.1)

    def order(self, order, *arguments):
        """Returns the condition that it has been carried out."""
        self._orders.put((order, arguments, done := threading.Event()))
        return done.is_set

    def pause_and_resume(self, request):
        self.doing = f"waiting for its {request}"
        self._patiently(self._api.stop, self.job_id, request)
        if not self._wait_until({"paused"}, _PATIENCE):
            self._patiently(self._api.stop, self.job_id, "interrupt")
            self._wait_until({"paused"})
        self.doing = "resuming"
        self._patiently(self._api.resume, self.job_id)
        self.runs += 1
        self._wait_until(ACTIVE)

    def lose_a_picture(self):
        """One that has been read, so that no item fails for it. It is removed, or every other time cut short."""
        self.doing = "waiting for a picture to lose"
        while not (read := self._generations("read").keys() - self.lost):
            self._feed()
            time.sleep(0.2)
        self.lost.add(key := min(read))
        [image] = self._generations("paint")[key]["outputs"].values()
        file = self._farm.blob_file(image["sha256"])
        file.unlink() if len(self.lost) % 2 else file.write_bytes(file.read_bytes()[:100])
        self.pause_and_resume("pause")

    def _generations(self, node):
        events = [event for event in self.followed if event["type"] == "generation_complete"]
        return {event["key"][0]: event for event in events if event["node_id"] == node}

    def change_priority(self):
        self.doing, self.priority = "changing the priority", self.priority % 9 + 1
        self._patiently(self._api.resume, self.job_id, {"priority": self.priority})
