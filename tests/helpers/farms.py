"""The product as its users start it: the `flowq` command in a folder, and a farm of separate processes."""

import json
import math
import os
import re
import shutil
import subprocess
import sys
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from flowq.client.submitting import KnownNodes, prepare_job
from flowq.farm.direct import DirectFarm
from flowq.farm.interface import checked_job_id
from flowq.graph.builder import folder_of, graph_of
from flowq.protocol.errors import Conflict
from flowq.protocol.jobs import ACTIVE, ENDED, JobOptions
from flowq.sdk.packs import load_packs
from flowq.settings import Settings
from flowq.store import tables
from flowq_worker.slot.shared_state import clean_up_slot
from servers import Valkey, wait_for

FLOWQ = str(Path(sys.executable).with_name("flowq"))
_MARK = "STARTED_BY_TEST"


def url_of(process):
    """Of the API that a started `coordinator` or `up` serves."""
    return wait_for(lambda: re.search(r"API: (http://\S+)", process.log.read_text()), 120, process.log.read_text)[1]


def read_lines(path):
    return [json.loads(line) for line in Path(path).read_bytes().splitlines()]


@contextmanager
def slot_files_removed(processes):
    """A worker that is killed whole has no process left to tidy up after it."""
    folders = set()
    for process in processes:
        with suppress(psutil.Error, KeyError):
            folders.add(json.loads(process.environ()["FLOWQ_WORKER_SETUP"])["folder"])
    yield
    for folder in filter(None, folders):
        clean_up_slot(folder)


class Shell:
    """Runs `flowq` in a folder. With no FLOWQ_* variables in `env`, that is the embedded farm."""

    def __init__(self, folder, **env):
        self.folder, self._mark, self._started = Path(folder), uuid.uuid4().hex, []
        self.folder.mkdir(parents=True, exist_ok=True)
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("FLOWQ_")}
        self.env = inherited | {_MARK: self._mark} | env

    def flowq(self, *arguments, status=0, env=None, input=None):
        """The finished process. `status` is the exit status that it must have, or None for any."""
        command = [FLOWQ, *map(str, arguments)]
        done = subprocess.run(
            command, cwd=self.folder, env=self.env | (env or {}), input=input, capture_output=True, text=True
        )
        assert status in (None, done.returncode), f"{done.stdout[-2000:]}\n{done.stderr[-2000:]}\n{self.logs()}"
        assert "Traceback (most" not in done.stderr
        return done

    def start(self, *arguments, env=None):
        """A running process. What it prints goes to the file `process.log`."""
        log = self.folder / f"{arguments[0]}-{len(self._started)}.log"
        with log.open("wb") as file:
            process = subprocess.Popen(
                [FLOWQ, *map(str, arguments)],
                cwd=self.folder,
                env=self.env | (env or {}),
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )
        process.log = log
        self._started.append(process)
        return process

    def lines(self, name):
        return read_lines(self.folder / name)

    def logs(self):
        logs = sorted([*self.folder.glob("*.log"), *self.folder.glob(".flowq/*.log")])
        return "\n".join(f"--- {log.name}\n{log.read_text(errors='replace')[-3000:]}" for log in logs)

    def processes(self):
        """Every living process that descends from this shell's commands, wherever it has been reparented."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                # Valkey overwrites its environment with its title, so it is known by its watcher.
                if process.environ().get(_MARK) == self._mark and process.status() != psutil.STATUS_ZOMBIE:
                    parent = process.parent()
                    found += [process, *([parent] if parent and parent.name().startswith("valkey") else [])]
        return list(dict.fromkeys(found))

    def close(self):
        with slot_files_removed(self.processes()):
            for process in self._started:
                process.kill()
                process.wait()
            while left := self.processes():
                for process in left:
                    with suppress(psutil.Error):
                        process.kill()


class LiveFarm(Shell):
    """Its own Valkey, SQLite or a PostgreSQL URL, and a blob folder. Start a `coordinator` and `worker`s on it.

    `api` is a DirectFarm in this process, which is much quicker than the command for submitting and reading.
    """

    def __init__(self, folder, database=None, packs=(), **env):
        self.valkey, self.packs = Valkey(), [str(pack) for pack in packs]
        farm = {"FLOWQ_HOME": str(Path(folder) / "home"), "FLOWQ_REDIS_URL": self.valkey.url}
        super().__init__(folder, **farm | ({"FLOWQ_DATABASE_URL": database} if database else {}) | env)
        fields = {name[6:].lower(): value for name, value in self.env.items() if name.startswith("FLOWQ_")}
        self.api = DirectFarm(Settings(**{name: v for name, v in fields.items() if name in Settings.model_fields}))
        load_packs(self.packs)

    def _nodes(self, packs):
        return [part for pack in (self.packs if packs is None else packs) for part in ("--nodes", pack)]

    def coordinator(self, *options, packs=None, env=None):
        """It serves HTTP only when `options` name a --port, since starting the server takes time."""
        options = options if "--port" in options else (*options, "--no-api")
        return self.start("coordinator", *self._nodes(packs), *options, env=env)

    def worker(self, *options, slots=1, packs=None, env=None):
        return self.start("worker", *(("--slots", slots) if slots else ()), *self._nodes(packs), *options, env=env)

    def started(self, slots=1):
        """Itself, once it has a coordinator and a worker with that many slots."""
        self.coordinator()
        self.worker(slots=slots)
        self.wait_for_slots(slots)
        return self

    def slots(self):
        return view.slots if (view := self.api.view()) else []

    def _ready_slots(self):
        return sum(slot.state in ("idle", "busy") for slot in self.slots())

    def wait_for_slots(self, count):
        wait_for(lambda: self._ready_slots() == count, 120, self.logs)

    def submit(self, workflow, params=None, *, job_id=None, **options):
        """Returns the job's id. `options` are those of JobOptions."""
        prepared = prepare_job(
            graph_of(workflow),
            params or {},
            KnownNodes(self.api.descriptors),
            job_id=checked_job_id(job_id),
            options=JobOptions(**options),
            beside=folder_of(workflow),
        )
        return prepared.send(self.api).id

    def wait(self, job_id, seconds=120):
        """The job, once it has stopped."""
        return wait_for(lambda: (job := self.api.job(job_id)).status not in ACTIVE and job, seconds, self.logs)

    def run(self, workflow, params=None, **options):
        return self.wait(self.submit(workflow, params, **options))

    def values(self, job_id, name=None):
        return [record["value"] for record in self.api.outputs(job_id) if name in (None, record["name"])]

    def events(self, job_id, kind=None):
        """The durable events of a job that has stopped."""
        events = [event for batch in self.api.follow(job_id) for event in batch if "job_seq" in event]
        return [event for event in events if kind in (None, event["type"])]

    @contextmanager
    def lent(self):
        """For a farm that outlasts a module: whatever the module leaves on it is gone afterwards."""
        files = {*self.folder.iterdir(), *self.folder.glob("root/*")}
        env, packs, started, slots = dict(self.env), self.packs[:], len(self._started), self._ready_slots()
        yield self
        self.env, self.packs = env, packs
        for process in self._started[started:]:
            process.terminate()
            process.wait()
        self._remove_jobs()
        for entry in self.api.blobs.entries():
            self.api.blobs.remove(entry.sha256, math.inf)
        for path in {*self.folder.iterdir(), *self.folder.glob("root/*")} - files:
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(missing_ok=True)
        # A drained host comes before its slots, which cannot be undone while it is drained.
        while drained := wait_for(self.api.view, what=self.logs).drained:
            self.api.operator.drain(min(drained, key=len), undo=True)
        self.wait_for_slots(slots)
        self.api.operator.unload()
        with self.api.database.write() as connection:
            connection.execute(tables.timeline.delete())

    def _remove_jobs(self):
        """With their cache entries, marks and notifications, and the events that linger in Redis."""
        jobs = self.api.jobs(1_000_000)
        for job in (job for job in jobs if job.status not in ENDED):
            with suppress(Conflict):  # It has ended meanwhile.
                self.api.stop(job.id, "cancel")
            self.wait(job.id)
        self.api.prune(None, [job.id for job in jobs], keep_blobs=True)
        for key in (key for kind in ("events", "channels") for key in self.valkey.client.keys(f"*{kind}:*")):
            self.valkey.client.delete(key)

    def close(self):
        self.api.close()
        super().close()
        self.valkey.stop()
