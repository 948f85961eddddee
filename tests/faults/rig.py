"""A farm for fault tests, and a job on it whose every execution is on record."""

import signal
from collections import Counter
from pathlib import Path

import psutil

import flowq
from farms import LiveFarm, read_lines
from faults import harm
from flowq.bus.reports import Reports
from flowq.protocol.tasks import START
from flowq.store import reading
from servers import wait_for

PACK = Path(__file__).with_name("nodes.py")
LEASE = 3


def doubling(count, **settings):
    flow = flowq.Workflow()
    flow.output("doubled", flow.add("fault.Double", id="double", number=flow.each(range(count)), **settings))
    return flow


class Log:
    """What the nodes of one job have noted: lines of what, key, process and attempt."""

    def __init__(self, folder, job_id):
        self._path, self._gate = Path(folder, f"{job_id}.executions"), Path(folder, f"{job_id}.gate")
        self._path.touch()

    def lines(self, what):
        return [line for line in read_lines(self._path) if line[0] == what]

    def executions(self, what="double"):
        """How often each item was begun."""
        return Counter(key[0] if key else None for _, key, *_ in self.lines(what))

    def repeated(self, what="double"):
        return {item: count for item, count in self.executions(what).items() if count > 1}

    def running(self, item, times=1, what="double"):
        """The process that began the item, once it has been begun that often."""
        key = [] if item is None else [item]
        found = wait_for(
            lambda: [line for line in self.lines(what) if line[1] == key][times - 1 :], what=f"{what} {key}"
        )
        return psutil.Process(found[0][2])

    def open_gate(self):
        self._gate.touch()


class Job(Log):
    def __init__(self, farm, workflow, **options):
        self.farm, self.id = farm, farm.submit(workflow, **options)
        super().__init__(farm.folder, self.id)

    def generations(self, node="double"):
        events = self.farm.api.ask(reading.events, self.farm.api.serial(self.id), 0, 10_000, "generation_complete")
        return [event for event in events if event["node_id"] == node]

    def committed(self, at_least, node="double"):
        """The items whose results are in SQL, once there are that many."""
        wait_for(lambda: len(self.generations(node)) >= at_least, what=self.farm.logs)
        return {event["key"][0] for event in self.generations(node)}

    def is_reported(self, item):
        """Waits until the item's result is in Redis, where no leader has read it."""

        def trails():
            reports = Reports(self.farm.api.bus()).read(START, 0, 1000)[1]
            return [signal.trail for report in reports if report.job == self.id for signal in report.signals]

        wait_for(lambda: (item,) in trails(), what=self.farm.logs)

    def end(self):
        """The job once it has stopped, having checked what every job's history must keep to."""
        job = self.farm.wait(self.id)
        events = self.farm.events(self.id)
        assert [event["job_seq"] for event in events] == list(range(1, job.last_seq + 1))
        for node in {event.get("node_id") for event in events}:
            generations = self.generations(node)
            assert [event["index"] for event in generations] == list(range(len(generations)))
            assert len({tuple(event["key"]) for event in generations}) == len(generations)
        return job

    def values(self, name=None):
        return self.farm.values(self.id, name)

    def failures(self):
        return list(self.farm.api.failures(self.id))

    def ends_undisturbed(self, count):
        """For a `doubling` workflow."""
        self.open_gate()
        assert self.end().status == "completed", self.failures()
        assert self.values() == [number * 2 for number in range(count)]

    def attempts(self):
        return {event["attempt"] for event in self.generations()}


class Rig(LiveFarm):
    def __init__(self, folder, database=None, workers=2, coordinators=1, worker_options=(), more_packs=(), **env):
        env = {"FLOWQ_LEASE_SECONDS": str(LEASE), "FAULTS_FOLDER": str(folder)} | env
        super().__init__(folder, database, [PACK, *more_packs], **env)
        self.workers, self.coordinators = [], []
        self._wanted, self._worker_options = (workers, coordinators), worker_options

    def mend(self):
        """Replace what an earlier test has killed, and wait until every slot is idle."""
        workers, coordinators = self._wanted
        for process in self.workers + self.coordinators:
            if process.poll() is None:
                harm.send(harm.family(process), signal.SIGCONT)
        for job in self.api.jobs(5):
            if job.status == "running":
                self.api.stop(job.id, "cancel")
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        self.coordinators = [coordinator for coordinator in self.coordinators if coordinator.poll() is None]
        self.coordinators += [self.coordinator() for _ in range(coordinators - len(self.coordinators))]
        self.workers += [self.worker(*self._worker_options) for _ in range(workers - len(self.workers))]

        def is_whole():
            names = {process.cmdline()[-1] for worker in self.workers for process in harm.family(worker)[1:2]}
            return len(names) == workers and {s.name: s.state for s in self.slots()} == dict.fromkeys(names, "idle")

        wait_for(lambda: _unless_one_dies(is_whole), 120, self.logs)
        return self

    def worker_of(self, process):
        return next(worker for worker in self.workers if process in harm.family(worker))

    def leader(self):
        return max(self.coordinators, key=harm.epoch)

    def counter(self, name):
        return wait_for(self.api.view).counters.get(name, 0)


def _unless_one_dies(look):
    try:
        return look()
    except (psutil.NoSuchProcess, IndexError):
        return False


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
