"""Jobs whose images are rejected and redone, and whose failures are retried by group, among all the other faults."""

import hashlib
from collections import Counter, defaultdict
from contextlib import suppress
from unittest import mock

import flowq
from flowq.farm.storage import checks
from flowq.protocol.errors import Conflict, FarmUnavailable, NotFound
from flowq.sdk.context import derive_seed
from simulation import workloads
from simulation.scenario import Scenario

_TRIES = 8


class RedoScenario(Scenario):
    """At the end no job has an image that was redone, each other image is its first, and none was drawn twice."""

    def __init__(self, seed):
        super().__init__(seed, workload=self._pictures)
        self.rejected = defaultdict(set)
        """By job and number, the seeds of the images that a redo has taken on."""

    def _pictures(self, dice):
        flow, numbers, job_id = flowq.Workflow(), range(dice.randint(1, 14)), f"job-{len(self.jobs)}"
        image = flow.add(workloads.seeded, id="image", number=flow.each(numbers))
        flow.output("captions", flow.add(workloads.caption, image=image))

        def expected(_version):
            now = {asset["key"][0]: asset["metadata"]["seed"] for asset in self.farm.api.manifest(job_id)}
            hashes = {}
            for number in (number for number in numbers if not workloads.is_unlucky(number)):
                rejected = self.rejected[job_id, number]
                assert now.get(number) not in rejected, f"A rejected image of {job_id} {number} has come back."
                seed = now.get(number) if rejected else derive_seed(0, "image", (number,), None)
                hashes[number] = hashlib.sha256(workloads.seeded_content(seed)).hexdigest()
            captions = [((number,), f"{sha256} of 0") for number, sha256 in hashes.items()]
            return (
                {"captions": captions},
                [("image", (n,)) for n in numbers if workloads.is_unlucky(n)],
                list(hashes.values()),
            )

        options = {"window": dice.choice([2, 1000]), "fail_fast": dice.choice(workloads.FAIL_FAST)}
        return workloads.Workload(flow, options | {"cache": dice.random() < 0.5}, expected)

    def _submit(self, job_id):
        super()._submit(job_id)
        for _ in range(self.dice.randint(1, 4)):
            delay = self.dice.choice([0.5, 2, 6]) * self.dice.random()
            self._note_end(delay + _TRIES)
            self.world.after(delay, self._rerun, job_id, self.dice.choice([self._redo] * 3 + [self._retry]), _TRIES)

    def _rerun(self, job_id, start, tries):
        with suppress(Conflict, NotFound, FarmUnavailable), mock.patch.object(checks, "label_run"):
            start(job_id)
            self.farm._changed("runs part of", job_id)
            return
        if tries > 1:
            self.world.after(self.dice.random(), self._rerun, job_id, start, tries - 1)

    def _redo(self, job_id):
        api = self.farm.api
        if some := [asset["number"] for asset in api.manifest(job_id) if self.dice.random() < 0.4]:
            api.review.mark(job_id, "rejected", images=some)
        rejected = [asset for asset in api.manifest(job_id) if asset.get("mark") == "rejected"]
        assert api.reruns.redo(job_id).redrawn == len(rejected)
        for asset in rejected:
            self.rejected[job_id, asset["key"][0]].add(asset["metadata"]["seed"])

    def _retry(self, job_id):
        groups = [group["id"] for group in self.farm.api.reruns.failure_groups(job_id)]
        self.farm.api.reruns.retry(job_id, [self.dice.choice(groups or ["none"])])

    def _lose_blobs(self):
        for job_id in self.jobs:
            events = [event for event in self.farm.events(job_id) if event["type"] == "generation_complete"]
            drawn = Counter(str(event["outputs"]) for event in events if event["worker"])
            assert max(drawn.values(), default=1) == 1, f"A redo has had {drawn.most_common(1)} made again."
        super()._lose_blobs()
