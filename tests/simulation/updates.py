"""Jobs whose rows are edited, moved and regrouped at any moment, among all the other faults."""

import hashlib
from collections import Counter
from unittest import mock

import flowq
from flowq.farm.interface import Submission
from flowq.farm.storage import checks
from flowq.graph.builder import graph_of
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.protocol.errors import Conflict, FarmUnavailable
from flowq.protocol.jobs import JobOptions
from flowq.sdk import registry
from flowq.store import jobs
from simulation import workloads
from simulation.scenario import Scenario

_MODEL = workloads.MODELS[0]
_TRIES = 6


def table(dice):
    """Some of a few rows in any order, so that two tables share most. In groups, their keys have another shape."""
    numbers, group = dice.sample(range(16), dice.randint(1, 14)), dice.choice([0, 0, 3])
    flow = flowq.Workflow()
    if group:
        number = flow.each(flow.each([numbers[start : start + group] for start in range(0, len(numbers), group)]))
    else:
        number = flow.each(numbers)
    image = flow.add(workloads.draw, id="image", number=number, model=_MODEL)
    flow.output("captions", flow.add(workloads.caption, image=image))
    rows = [(divmod(place, group) if group else (place,), number) for place, number in enumerate(numbers)]

    def expected(version):
        bad = [key for key, number in rows if workloads._is_bad(number, _MODEL)]
        good = {key: workloads._content(version, number, _MODEL) for key, number in rows if key not in bad}
        hashes = {key: hashlib.sha256(content).hexdigest() for key, content in good.items()}
        captions = [(key, f"{sha256} of 0") for key, sha256 in hashes.items()]
        return {"captions": captions}, [("image", key) for key in bad], list(hashes.values())

    options = {"window": dice.choice([2, 1000]), "fail_fast": dice.choice(workloads.FAIL_FAST)}
    return workloads.Workload(flow, options | {"cache": dice.random() < 0.3}, expected)


class UpdateScenario(Scenario):
    """At the end each job must be what a new job of its last table would be, and have drawn nothing twice."""

    def __init__(self, seed):
        super().__init__(seed, workload=table)

    def _submit(self, job_id):
        super()._submit(job_id)
        for _ in range(self.dice.randint(1, 3)):
            delay = self.dice.choice([0.1, 1, 4]) * self.dice.random()
            self._note_end(delay + _TRIES)
            self.world.after(delay, self._update, job_id, table(self.dice), _TRIES)

    def _update(self, job_id, workload, tries):
        """As the command does it, which may be killed while it waits, or after it has filed the results."""
        farm = self.farm
        graph, plan = prepare(graph_of(workload.workflow), {}, registry.LocalDescriptors(), LocalFiles(None))
        descriptors = {step.descriptor.type: farm._installed(step.descriptor) for step in plan.steps.values()}
        submission = Submission(job_id, graph, descriptors, JobOptions(**workload.options))
        before = farm.api.job(job_id)
        replacing = mock.Mock(side_effect=InterruptedError) if self.dice.random() < 0.15 else jobs.replace_workflow
        try:
            with mock.patch.object(checks, "label_run"), mock.patch.object(jobs, "replace_workflow", replacing):
                job = farm.api.submit(submission, update=True)
        except (Conflict, FarmUnavailable, InterruptedError):
            farm._changed("cannot yet update", job_id)
            if tries > 1:
                self.world.after(self.dice.random(), self._update, job_id, workload, tries - 1)
            return
        if job.run > before.run:
            self.jobs[job_id], farm.pinned_versions[job_id] = workload, farm.version
            farm._changed("updates", job_id)

    def _lose_blobs(self):
        # A node's new version draws other pictures, so even across an upgrade no output comes twice.
        for job_id in self.jobs:
            events = [event for event in self.farm.events(job_id) if event["type"] == "generation_complete"]
            drawn = Counter(str(event["outputs"]) for event in events if event["worker"])
            assert max(drawn.values(), default=1) == 1, f"An update has had {drawn.most_common(1)} made again."
        super()._lose_blobs()
