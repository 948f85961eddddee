"""The parts of a simulated farm, and what its users do to it."""

from contextlib import suppress
from itertools import count

from flowq.bus.connection import BusError
from flowq.farm.direct import DirectFarm
from flowq.farm.storage import checks
from flowq.graph.builder import graph_of
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.errors import Conflict
from flowq.protocol.jobs import ACTIVE, JobOptions
from flowq.protocol.tasks import DRAINS_CHANGED, WAKE
from flowq.sdk import registry
from flowq.sdk.packs import load_packs
from flowq.settings import Settings
from flowq.store import jobs, operating, pushes, reading
from flowq.store.rows import Pinned
from simulation import fronted
from simulation.audit import Audit
from simulation.coordinators import Coordinator
from simulation.redis import Redis
from simulation.servers import MemoryDatabase, Store
from simulation.slots import Slot
from simulation.workloads import SERVED, VERSIONED
from simulation.world import World


class Farm:
    """Nothing goes wrong in it by itself. `scenario.py` sees to that."""

    def __init__(
        self, seed=0, *, slots=2, coordinators=1, database=None, packs=("simulated.", "random."), closed=False
    ):
        """`packs` are the beginnings of the node types that its slots have. An embedded farm is `closed`."""
        load_packs()
        self.world, self.redis, self.store = World(seed), Redis(), Store()
        self.database = database or MemoryDatabase(self.world)
        self.lease_seconds = 60 if database else 3
        self.api = DirectFarm(Settings(redis_url=None, database_url=None))
        """For reading."""
        self.api.database, self.api.blobs = self.database, self.store
        self.audit = Audit(self)
        self.redis_down_until = self.sql_down_until = 0
        self.unloadable_until = {}
        """By model and slot, or None for every slot."""
        self.version, self.window_bytes, self.node_seconds = 1, None, [0.01]
        self.pinned_versions = {}
        """Of the jobs that use the node which gets upgraded."""
        self._packs, self._names, self._versions = packs, count(), {}
        self.redis.on_task, self.redis.on_report, self.redis.on_events = self._deliver, self._wake, self.audit.on_events
        self.slots, self.coordinators, self.servers = {}, [], {}
        self.closed = closed
        for number in range(slots):
            self.start_slot(f"slot-{number}")
        for _ in range(coordinators):
            self.start_coordinator()

    def start_slot(self, name):
        if name in self.slots:
            self.slots[name].alive = False
        self.servers.setdefault(name, fronted.Server(self.world, len(self.servers)))
        self.slots[name] = Slot(self, name, f"boot-{next(self._names)}")

    def start_coordinator(self):
        self.coordinators = [each for each in self.coordinators if each.alive]
        self.coordinators.append(Coordinator(self, f"coordinator-{next(self._names)}"))

    def terms(self):
        """Of all who believe that they lead."""
        return [coordinator.term for coordinator in self.coordinators if coordinator.term]

    def _wake(self):
        for term in self.terms():
            term.unblock_read()

    def _deliver(self, slot, message):
        def arrive():
            self.redis.queues[slot].append(message)
            if slot in self.slots:
                self.slots[slot].notice_task()

        for _ in range(0 if self.world.strikes("task lost") else 1 + self.world.strikes("task repeated")):
            self.world.after(self.world.latency("task late"), arrive)

    def _installed(self, descriptor):
        if descriptor.type == SERVED:
            return descriptor.model_copy(update={"engine": True})
        if descriptor.type != VERSIONED:
            return descriptor
        if self.version not in self._versions:
            self._versions[self.version] = Descriptor(**descriptor.model_dump() | {"version": str(self.version)})
        return self._versions[self.version]

    def worker_nodes(self):
        found = (each.descriptor for name, each in sorted(registry.definitions.items()) if name.startswith(self._packs))
        return [self._installed(descriptor) for descriptor in found if descriptor.runs_on == "worker"]

    # Users.

    def _changed(self, *what, message=WAKE):
        self.world.tell("user", *what)
        with suppress(BusError):
            if self.world.now >= self.redis_down_until:
                self.redis.send_report(message)

    def submit(self, job_id, workflow, **options):
        graph, plan = prepare(graph_of(workflow), {}, registry.LocalDescriptors(), files := LocalFiles(None))
        files.upload(self.store)
        descriptors = {step.descriptor.type: self._installed(step.descriptor) for step in plan.steps.values()}
        jobs.create(self.database, job_id, job_id, Pinned(graph, descriptors, {}), JobOptions(**options), (), None)
        self.pinned_versions[job_id] = self.version if VERSIONED in descriptors else None
        self._changed("submits", job_id)

    def stop(self, job_id, request):
        with suppress(Conflict):
            jobs.request_stop(self.database, job_id, request)
            self.audit.on_request(job_id, request)
            self._changed("asks to", request, job_id)

    def resume(self, job_id, **changes):
        """With the nodes as they are installed now."""
        job, pinned = self.api.job(job_id), self.api.ask(jobs.pinned, self.api.serial(job_id))
        latest = Pinned(pinned.graph, {name: self._installed(d) for name, d in pinned.descriptors.items()}, {})
        with suppress(Conflict):
            jobs.restart(self.database, job_id, latest, job.options.model_copy(update=changes), None)
            if job.status not in ACTIVE and self.pinned_versions[job_id]:
                self.pinned_versions[job_id] = self.version
            self._changed("resumes", job_id)

    def resume_after_loss(self, job_id):
        """As a real resume does. The others leave the check out, since no job's blob is lost before the end."""
        pinned = self.api.ask(jobs.pinned, self.api.serial(job_id))
        lost = checks.losses_of(self.database, self.store, job_id, pinned).outcomes
        self.audit.on_losses(job_id, lost)
        jobs.restart(self.database, job_id, pinned, self.api.job(job_id).options, None, lost)
        self._changed("resumes", job_id, "without", lost)

    def drain(self, name, undo=False):
        operating.change_drains(self.database, [] if undo else [operating.Drain(name, name, 0)], [name] if undo else [])
        self._changed("undrains" if undo else "drains", name, message=DRAINS_CHANGED)

    def push(self, job_id, node, values, end=False):
        pushes.add(self.database, job_id, node, values, end, None)
        self._changed("pushes", values, "into", job_id)

    def wait(self, *job_ids, seconds=120):
        """Until these jobs, or all, have stopped."""

        def have_stopped():
            return not any(job.id in job_ids or not job_ids for job in self.api.ask(jobs.active))

        stopped = self.world.run(seconds, have_stopped)
        assert stopped, f"These never end: {[job for job in self.api.jobs() if job.status in ACTIVE]}"

    def run(self, job_id, workflow, **options):
        self.submit(job_id, workflow, **options)
        self.wait(job_id)
        return self.api.job(job_id)

    def events(self, job_id):
        return self.api.ask(reading.events, self.api.serial(job_id), 0, 10**6)

    def close(self):
        for coordinator in self.coordinators:
            coordinator.kill()
