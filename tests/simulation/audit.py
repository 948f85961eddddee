"""The guarantees of docs/explanation/guarantees.md, checked from outside the core: as things happen, and at the end."""

from collections import Counter, defaultdict
from contextlib import contextmanager

from flowq.coordinator.core import instructions as do
from flowq.kernel.answers import Returned
from flowq.protocol.signals import FailureSignal, ServerSignal, SuccessSignal
from flowq.protocol.values import references_in, unpack
from flowq.store.rows import DONE, RETIRED, decode_trail, encode_trail
from flowq.store.statements import execute
from simulation.workloads import FAILED_LOAD

_HARMLESS = {"pause", "resume", "task repeated", "report repeated", "invocation handed back", "SQL answer lost"}
_HARMLESS |= {"SQL call fails", "node blocks", "store fails", "SQL down", "blob lost", "blob cut short"}
_HARMLESS |= {"options changed", "model cannot be loaded"}
_HARMLESS |= {"server down", "server loses a file", "server dies under an item", "server check late"}

_MODELS = {"draw": 2, "render": 3}
_MOST_RETURNS = 8
"""How often an item may come back from one server in one state."""


def _node_and_model(event):
    return event["node_id"], event["key"][0] % _MODELS[event["node_id"]] if event["node_id"] in _MODELS else None


class Audit:
    def __init__(self, farm):
        self._farm, self._epoch = farm, 0
        self._serials, self._last_seq, self._cancelled = {}, Counter(), {}
        self._done = {}
        """By job, node and trail: the hash of the inputs with which it has a committed success."""
        self._published = defaultdict(dict)
        self._sent, self._own_faults, self._crashes = Counter(), Counter(), Counter()
        self._outages, self._returns = Counter(), Counter()
        self._succeeded_in, self.wasted_tasks = {}, set()

    def _query(self, sql, *parameters):
        if raw := getattr(self._farm.database, "raw", None):
            return raw.execute(sql, parameters).fetchall()
        with self._farm.database.read() as connection:
            return execute(connection, sql, parameters).all()

    def _serial(self, job_id):
        if job_id not in self._serials:
            self._serials[job_id] = self._farm.api.serial(job_id)
        return self._serials[job_id]

    # As things happen.

    def on_new_leader(self, lease):
        assert lease.epoch > self._epoch, "Guarantee 6: an epoch was given out twice."
        self._epoch, self._jobs_of = lease.epoch, {}

    def on_instruction(self, lease, instruction):
        if lease.epoch != self._epoch:
            return
        if isinstance(instruction, do.StartEvaluation):
            self._jobs_of[instruction.evaluation] = self._serial(instruction.spec.job)
        elif isinstance(instruction, do.Evaluate):
            for answer in instruction.request.answers:
                place = self._jobs_of[instruction.evaluation], answer.node, encode_trail(answer.trail)
                early = isinstance(answer, Returned) and place not in self._done
                assert not early, f"Guarantee 1: {answer} flows on before it is committed."
        elif isinstance(instruction, do.SendTasks):
            for _, task in instruction.tasks:
                for invocation in task.invocations:
                    place = self._serial(task.job), task.node, encode_trail(invocation.trail)
                    self._sent[task.job, task.node, invocation.trail] += 1
                    again = self._done.get(place) == invocation.input_hash and not self._is_retired(place)
                    assert not again, f"Guarantee 2: {task.node} {invocation.trail} is committed, and is sent again."

    def _is_retired(self, place):
        return self._query("SELECT run FROM outcomes WHERE job = ? AND node = ? AND trail = ?", *place) == [(RETIRED,)]

    @contextmanager
    def committing(self, lease, changes):
        """What counts is whether SQL has changed, whatever the leader is told."""
        ((before,),) = self._query("SELECT commits FROM leader")
        try:
            yield
        finally:
            if self._query("SELECT commits FROM leader") != [(before,)]:
                assert lease.epoch == self._epoch, f"Guarantee 6: epoch {lease.epoch} commits after it was replaced."
                self._on_committed(changes)

    def _on_committed(self, changes):
        for place in changes.superseded:
            self._done.pop(place, None)
        for job, node, trail, input_hash, _, state, *_ in changes.outcomes:
            assert (job, node, trail) not in self._done, f"Guarantee 1: {node} {trail.hex()} is committed twice."
            if state == DONE:
                self._done[job, node, trail] = input_hash
        for job, seq, *_ in changes.events:
            self._last_seq[job] = seq
        for *_, record in changes.assets:
            assert self._farm.store.has_whole(unpack(record)["sha256"]), "Guarantee 5: an asset has no blob."
        for job, columns in changes.jobs.items():
            if "status" in columns:
                self._check_cancel(job)

    def on_losses(self, job_id, outcomes):
        """These may run again, and Guarantee 2 goes on holding for all others."""
        row = "job = ? AND node = ? AND trail = ?"
        event = f"SELECT payload FROM events WHERE (job, seq) IN (SELECT job, seq FROM outcomes WHERE {row})"
        for place in outcomes:
            rows = self._query(f"{event} UNION ALL SELECT payload FROM frames WHERE {row}", *place, *place)
            blobs = [found["sha256"] for found in references_in([unpack(payload) for (payload,) in rows])]
            assert not all(map(self._farm.store.has_whole, blobs)), f"Guarantee 2: {place} has lost nothing."
            self._succeeded_in.pop((job_id, place[1], decode_trail(place[2]), self._done.pop(place, None)), None)

    def on_request(self, job_id, request):
        if request == "cancel":
            self._cancelled[self._serial(job_id)] = self._farm.api.job(job_id).run
            self._check_cancel(self._serial(job_id))

    def _check_cancel(self, job):
        ((status, run),) = self._query("SELECT status, run FROM jobs WHERE serial = ?", job)
        assert (status, run) != ("paused", self._cancelled.get(job)), "A cancel was accepted, and the job is paused."

    def on_events(self, events):
        for job_id, packed in events.items():
            for data in packed:
                if seq := unpack(data).get("job_seq"):
                    assert seq <= self._last_seq[self._serial(job_id)], "Guarantee 1: an event is told too early."
                    assert self._published[job_id].setdefault(seq, data) == data, "Guarantee 4: a job_seq is reused."

    def on_crash(self, task):
        """Whichever invocation is then the only one without an answer is rightly charged."""
        self._crashes.update((task.job, task.node, invocation.trail) for invocation in task.invocations)

    def on_signals(self, slot, task, signals):
        for signal in signals:
            place = task.job, task.node, signal.trail
            if isinstance(signal, FailureSignal) and signal.cause != "storage":
                self._own_faults[place] += 1
            elif isinstance(signal, ServerSignal):
                self._outages[place] += bool(signal.involvement)
                self._returns[again := (*place, slot, signal.incident)] += 1
                assert self._returns[again] <= _MOST_RETURNS, f"{place} keeps going to a server that cannot run it."
            elif isinstance(signal, SuccessSignal):
                if earlier := self._succeeded_in.get((*place, signal.input_hash)):
                    self.wasted_tasks.add(earlier)
                self._succeeded_in[*place, signal.input_hash] = task.id

    # At the end.

    def check_history(self, job_id):
        """Guarantees 4 and 7, over all of the job's runs."""
        api, serial = self._farm.api, self._serial(job_id)
        job, events = api.job(job_id), self._farm.events(job_id)
        assert [event["job_seq"] for event in events] == list(range(1, job.last_seq + 1)), "Guarantee 4: job_seq."
        for seq, data in self._published[job_id].items():
            assert unpack(data) == events[seq - 1], "Guarantee 4: a client was told another event than SQL has."
        numbers = [number for (number,) in self._query("SELECT number FROM assets WHERE job = ? ORDER BY 1", serial)]
        assert numbers == list(range(1, job.assets + 1)), "Guarantee 4: asset numbers."
        indexes, told, proven = Counter(), Counter(), set()
        for event in events:
            if event["type"] == "generation_complete":
                assert event["index"] == indexes[event["node_id"]], "Guarantee 4: index."
                indexes[event["node_id"]] += 1
                self._check_attempts(job_id, event, event["attempt"] - 1)
                proven.add(_node_and_model(event))
            elif event["type"] == "item_failed" and (first := event.get("kept_from")):
                assert event["error"] == events[first - 1]["error"], f"{event} is not the failure that was to stand."
            elif event["type"] == "item_failed" and event.get("worker"):
                self._check_failure(job_id, event)
            elif event["type"] == "item_failed" and "never succeeded" in event["error"]:
                assert _node_and_model(event) not in proven, f"Guarantee 7: {event} is given up after a success."
            elif event["type"] in ("node_update", "job_update"):
                told[event.get("node_id"), event["run"], event["status"]] += 1
        assert max(told.values()) == 1, f"A status is announced twice in a run: {told.most_common(1)}"

    def _place(self, job_id, event):
        return job_id, event["node_id"], (*event["key"], *([event["chunk"]] if "chunk" in event else []))

    def _check_attempts(self, job_id, event, spent):
        place = self._place(job_id, event)
        assert spent <= self._own_faults[place] + self._crashes[place], (
            f"Guarantee 7: {event} paid for another's fault."
        )

    def _check_failure(self, job_id, event):
        place, error = self._place(job_id, event), event["error"]
        if "was lost" in error:
            assert self._sent[place] >= 10, f"Guarantee 7: {event} was given up too soon."
            return
        if "went away" in error:
            assert self._outages[place] >= 2, f"Guarantee 7: {event} is blamed for its server too soon."
            return
        self._check_attempts(job_id, event, event["attempt"])
        # A probe of a model that no slot can load is charged only for its last load.
        assert event["attempt"] >= (1 if error == FAILED_LOAD else 3), f"Guarantee 7: {event} did not get its retries."
        assert event["attempt"] <= 5, f"Guarantee 7: {event} got too many attempts."

    def check_outputs(self, job_id, results, failures, assets):
        """Guarantees 1, 3 and 5, for a job whose last run has ended by itself."""
        api = self._farm.api
        job, found = api.job(job_id), defaultdict(list)
        for record in api.outputs(job_id):
            found[record["name"]].append((self._place(job_id, record | {"node_id": ""})[2], record["value"]))
        assert {name: found[name] for name in results} == results, f"Guarantee 3: {job_id} has other results."
        failed = sorted(
            self._place(job_id, record | {"node_id": record["node"]})[1:] for record in api.failures(job_id)
        )
        assert failed == failures, f"Guarantee 3: {job_id} has the failures {failed}, and not {failures}."
        assert (job.status, job.failures) == ("failed" if failures else "completed", len(failures)), job
        saved = [asset["sha256"] for asset in api.manifest(job_id)]
        assert saved == assets, f"Guarantee 1: {job_id} has the assets {saved}, and not {assets}."

    def check_blobs(self, job_id):
        lost = [asset for asset in self._farm.api.manifest(job_id) if not self._farm.store.has_whole(asset["sha256"])]
        assert not lost, f"A resume has left {job_id} without the blobs of {lost}."

    def check_redone_work(self):
        """Guarantee 2: a fault costs each slot two tasks at most."""
        faults = sum(times for kind, times in self._farm.world.faults.items() if kind not in _HARMLESS)
        allowed = 2 * len(self._farm.slots) * faults
        assert len(self.wasted_tasks) <= allowed, f"Guarantee 2: {self.wasted_tasks} were done again."
