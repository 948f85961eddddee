"""What runs commit, with no slot or Redis near, on SQLite and on PostgreSQL."""

import os
import threading
from types import SimpleNamespace

import pytest
from sqlalchemy import event

import farm_nodes as nodes
import flowq
from flowq.client.submitting import KnownNodes, prepare_job
from flowq.coordinator import recorder
from flowq.coordinator.context import LeaderContext
from flowq.coordinator.jobs import ActiveJobs
from flowq.coordinator.view import Viewer
from flowq.farm.direct import DirectFarm
from flowq.graph.builder import graph_of
from flowq.protocol.errors import FlowqError, StorageUnavailable
from flowq.protocol.jobs import JobOptions
from flowq.sdk.registry import load_packs
from flowq.settings import Settings
from flowq.store import provenance, statements
from flowq.store.leadership import acquire


class Desk:
    """A coordinator's turns by hand, with no Redis: the test answers for the slots."""

    def __init__(self, farm):
        self.farm = farm
        self.context = LeaderContext(farm.database, farm.blobs, None, threading.Event())
        self.active_jobs, self._lease = ActiveJobs(self.context), acquire(farm.database, "test", 60)

    def submit(self, workflow, job_id="job", **params):
        load_packs()
        prepare_job(graph_of(workflow), params, KnownNodes(dict), job_id=job_id, options=JobOptions()).send(self.farm)
        return self.settle(job_id)

    def settle(self, job_id="job"):
        """Returns the job's run, if it still waits for something."""
        pending, busy = self.context.pending, True
        while busy or pending.changes:
            for run in self.active_jobs.runs.values():
                run.recorder.seal()
            self._lease.commit(pending.changes, "0-0")
            for answer, arguments in pending.answers:
                answer(*arguments)
            pending.clear()
            self.active_jobs.review()
            busy = self.active_jobs.advance(lambda _: None)
        return self.active_jobs.runs.get(job_id)

    def draw(self, run):
        for call in [call for site in run.sites.values() for call in site.calls.values()]:
            image = {"type": "image", "sha256": self.farm.blobs.put(bytes(call.trail)), "size": len(call.trail)}
            run.commit_success(call, {"output": image}, "slot", False)
        self.settle(run.job.id)


@pytest.fixture
def desk(database_url, tmp_path):
    farm = DirectFarm(Settings(home=tmp_path, database_url=database_url))
    yield Desk(farm)
    farm.close()


def drawings(count):
    workflow = flowq.Workflow()
    workflow.add(nodes.cached, number=workflow.each(range(count)), log="")
    return workflow


def test_a_result_too_large_for_a_database_fails_alone(desk, monkeypatch):
    monkeypatch.setattr(recorder, "_LARGEST", 1000)
    workflow = flowq.Workflow()
    workflow.output("text", workflow.each(["small", "x" * 2000, "also small"]))
    desk.submit(workflow)
    assert [record["value"] for record in desk.farm.outputs("job")] == ["small", "also small"]
    (failure,) = desk.farm.failures("job")
    assert (desk.farm.job("job").status, failure["key"]) == ("failed", [1])
    assert "too large" in failure["error"]


def test_a_failure_is_recorded_without_inputs_too_large_for_a_database(desk, monkeypatch):
    monkeypatch.setattr(recorder, "_LARGEST", 1000)
    workflow = flowq.Workflow()
    workflow.add(nodes.touch, value="x" * 2000, path="here")
    run = desk.submit(workflow)
    run.commit_failure(run.sites["touch"].calls[()], "No.", "", "slot")
    desk.settle()
    assert [failure["inputs"] for failure in desk.farm.failures("job")] == [{"value": "(too large)", "path": "here"}]


def test_large_values_in_one_commit_are_spread_over_statements(desk, monkeypatch):
    monkeypatch.setattr(statements, "_STATEMENT_BYTES", 2500)
    sizes = []

    @event.listens_for(desk.farm.database.engine, "before_cursor_execute")
    def measure(_connection, _cursor, sql, parameters, *_):
        if sql.startswith("INSERT INTO results SELECT"):
            sizes.append(sum(map(len, parameters[-1])))

    workflow, texts = flowq.Workflow(), [letter * 1000 for letter in "abcdefg"]
    workflow.output("text", workflow.each(texts))
    desk.submit(workflow)
    assert [record["value"] for record in desk.farm.outputs("job")] == texts
    assert desk.farm.database.is_sqlite or max(sizes) <= 2500


def test_a_model_whose_path_is_not_utf8_can_be_reported(desk):
    model, workflow = os.fsdecode(b"caf\xe9.safetensors"), flowq.Workflow()
    workflow.add(nodes.logged, value=1, log="", model=model)
    run = desk.submit(workflow)
    viewer = Viewer("test", desk.context, SimpleNamespace(slots={}), SimpleNamespace(deliveries={}))
    assert "caf?.safetensors" in viewer.view([run]).model_dump_json()
    run.reporter.report([f"a slot to recover. It could not load {model}."])
    desk.settle()
    assert desk.farm.job("job").progress.waiting_for == ["a slot to recover. It could not load caf?.safetensors."]


def test_an_image_that_an_earlier_job_saved_is_saved_by_the_job_that_it_is_given_to(desk):
    desk.draw(desk.submit(drawings(1)))
    (image,) = (record["value"] for record in desk.farm.outputs("job"))
    workflow = flowq.Workflow()
    workflow.output("given", workflow.each([image]))
    workflow.output("pushed", workflow.add("flowq.input.Stream", name="images"))
    desk.submit(workflow, "next")
    desk.farm.push("next", "images", [image], end=True)
    desk.settle("next")
    assert sorted(asset["result"] for asset in desk.farm.manifest("next")) == ["given", "pushed"]


def test_a_blob_store_that_is_down_is_not_waited_for_once_for_each_cache_hit(desk):
    desk.draw(desk.submit(drawings(100)))
    asked = []

    def touch(blob):
        asked.append(blob)
        raise StorageUnavailable("It is down.")

    desk.context.blobs = SimpleNamespace(touch=touch)
    assert len(desk.submit(drawings(100), "next").sites["cached"].calls) == 100
    assert 0 < len(asked) <= 32


def test_a_host_that_has_the_store_but_not_the_database_cannot_prune_it(desk, tmp_path):
    desk.draw(desk.submit(drawings(1)))
    path = desk.farm.blobs.path(next(desk.farm.manifest("job"))["sha256"])
    os.utime(path, (0, 0))
    worker_host = DirectFarm(Settings(home=tmp_path / "elsewhere", storage_url=desk.farm.settings.storage))
    with pytest.raises(FlowqError, match="FLOWQ_DATABASE_URL"):
        worker_host.prune(None)
    worker_host.close()
    assert path.exists()


def test_a_run_that_a_failure_cut_short_does_not_cost_the_work_that_came_after_it(desk):
    workflow = flowq.Workflow()
    refused = workflow.add(nodes.refuse, value=workflow.each([1]), bad=1)
    number = workflow.add(nodes.add, a=workflow.add("nodetool.control.Count", input_item=refused))
    workflow.add(nodes.cached, number=number, log="")

    def refuse(run):
        run.commit_failure(run.sites["refuse"].calls[0,], "No.", "", "slot")
        return desk.settle()

    def again(policy):
        desk.farm.resume("job", {"on_error": policy})
        return refuse(desk.settle())

    refuse(desk.submit(workflow))
    run = again("skip")
    run.commit_success(run.sites["add"].calls[()], {"output": 0}, "slot", False)
    desk.draw(desk.settle())
    (drawn,) = desk.farm.manifest("job")

    again("continue")
    assert (list(desk.farm.manifest("job")), list(desk.farm.outputs("job"))) == ([], [])
    assert desk.farm.ask(provenance.outcomes, desk.farm.serial("job"), "add", (), (), 10) == []

    assert again("skip") is None
    assert [asset["sha256"] for asset in desk.farm.manifest("job")] == [drawn["sha256"]]
