"""What runs commit, on SQLite and on PostgreSQL. The real core runs in the simulator's farm, with no faults."""

import os

import pytest
from sqlalchemy import event

import farm_nodes as nodes
import flowq
from flowq.coordinator.core.recording import recorder
from flowq.farm.direct import DirectFarm
from flowq.protocol.errors import FlowqError
from flowq.settings import Settings
from flowq.store import provenance, statements
from flowq.store.database import Database
from simulation.farm import Farm


@pytest.fixture
def farm(database_url):
    database = Database(database_url).prepare()
    farm = Farm(database=database, packs=("farm.",))
    yield farm
    farm.close()
    database.close()


def drawings(count):
    workflow = flowq.Workflow()
    workflow.add(nodes.cached, number=workflow.each(range(count)), log=os.devnull)
    return workflow


def values(farm, job_id="job"):
    return [record["value"] for record in farm.api.outputs(job_id)]


def test_a_result_too_large_for_a_database_fails_alone(farm, monkeypatch):
    monkeypatch.setattr(recorder, "_LARGEST", 1000)
    workflow = flowq.Workflow()
    workflow.output("text", workflow.each(["small", "x" * 2000, "also small"]))
    job = farm.run("job", workflow)
    assert values(farm) == ["small", "also small"]
    (failure,) = farm.api.failures("job")
    assert (job.status, failure["key"]) == ("failed", [1])
    assert "too large" in failure["error"]


def test_a_failure_is_recorded_without_inputs_too_large_for_a_database(farm, monkeypatch):
    monkeypatch.setattr(recorder, "_LARGEST", 1000)
    workflow = flowq.Workflow()
    workflow.add(nodes.touch, value="x" * 2000, path="/no/folder")
    farm.run("job", workflow)
    assert [failure["inputs"] for failure in farm.api.failures("job")] == [
        {"value": "(too large)", "path": "/no/folder"}
    ]


def test_large_values_in_one_commit_are_spread_over_statements(farm, monkeypatch):
    monkeypatch.setattr(statements, "_STATEMENT_BYTES", 2500)
    sizes = []

    @event.listens_for(farm.database.engine, "before_cursor_execute")
    def measure(_connection, _cursor, sql, parameters, *_):
        if sql.startswith("INSERT INTO results SELECT"):
            sizes.append(sum(map(len, parameters[-1])))

    workflow, texts = flowq.Workflow(), [letter * 1000 for letter in "abcdefg"]
    workflow.output("text", workflow.each(texts))
    farm.run("job", workflow)
    assert values(farm) == texts
    assert farm.database.is_sqlite or max(sizes) <= 2500


def test_a_model_whose_path_is_not_utf8_can_be_reported(farm):
    model, workflow = os.fsdecode(b"caf\xe9.safetensors"), flowq.Workflow()
    workflow.add(nodes.logged, value=1, log="", model=model).configure(tags=[model])
    farm.submit("job", workflow)
    farm.world.run(2)
    assert '"model":"caf?.safetensors"' in farm.redis.view
    assert farm.api.job("job").progress.waiting_for[0].startswith("a slot tagged caf?.safetensors.")


def test_an_image_that_an_earlier_job_saved_is_saved_by_the_job_that_it_is_given_to(farm):
    farm.run("job", drawings(1))
    (image,) = values(farm)
    workflow = flowq.Workflow()
    workflow.output("given", workflow.each([image]))
    workflow.output("pushed", workflow.add("flowq.input.Stream", id="images", name="images"))
    farm.submit("next", workflow)
    farm.push("next", "images", [image], end=True)
    farm.wait("next")
    assert sorted(asset["result"] for asset in farm.api.manifest("next")) == ["given", "pushed"]


def test_cache_hits_wait_for_a_store_that_is_down_and_say_so(farm, monkeypatch):
    farm.run("job", drawings(100))
    asked, touch = [], farm.store.touch
    monkeypatch.setattr(farm.store, "touch", lambda blob, _size: asked.append(blob) or touch(blob))
    farm.store.down = True

    farm.submit("next", drawings(100))
    farm.world.run(5)

    assert farm.api.job("next").progress.waiting_for[0].startswith("the blob store. ")
    assert 0 < len(asked) <= 3
    farm.store.down = False
    farm.wait("next")
    assert [asset["worker"] for asset in farm.api.manifest("next")] == [None] * 100


def test_a_host_that_has_the_store_but_not_the_database_cannot_prune_it(tmp_path):
    worker_host = DirectFarm(Settings(home=tmp_path / "elsewhere", storage_url=str(tmp_path / "blobs")))
    path = worker_host.blobs.backend.path(worker_host.blobs.backend.put(b"another host's image"))
    os.utime(path, (0, 0))
    with pytest.raises(FlowqError, match="FLOWQ_DATABASE_URL"):
        worker_host.prune(None)
    worker_host.close()
    assert path.exists()


def test_a_run_that_a_failure_cut_short_does_not_cost_the_work_that_came_after_it(farm):
    workflow = flowq.Workflow()
    refused = workflow.add(nodes.refuse, value=workflow.each([1]), bad=1)
    number = workflow.add(nodes.add, a=workflow.add("nodetool.control.Count", input_item=refused))
    workflow.add(nodes.cached, number=number, log=os.devnull)

    def again(policy):
        farm.resume("job", on_error=policy)
        farm.wait("job")

    farm.run("job", workflow)
    again("skip")
    (drawn,) = farm.api.manifest("job")

    again("continue")
    assert (list(farm.api.manifest("job")), values(farm)) == ([], [])
    assert farm.api.ask(provenance.outcomes, farm.api.serial("job"), "add", (), (), 10) == []

    again("skip")
    assert [(asset["sha256"], asset["worker"]) for asset in farm.api.manifest("job")] == [(drawn["sha256"], None)]
    assert not farm.audit.wasted_tasks


def test_a_cancel_that_comes_while_a_pause_is_being_committed_takes_effect(farm):
    workflow = flowq.Workflow()
    workflow.add(nodes.add, a=1).configure(tags=["absent"])
    farm.submit("job", workflow)
    farm.world.run(1)
    on_instruction = farm.audit.on_instruction

    def cancel_behind_the_pause(lease, instruction):
        on_instruction(lease, instruction)
        if "'status': 'paused'" in repr(instruction):
            farm.stop("job", "cancel")

    farm.audit.on_instruction = cancel_behind_the_pause
    farm.stop("job", "pause")
    farm.wait("job")

    statuses = [event["status"] for event in farm.events("job") if event["type"] == "job_update"]
    assert (statuses, farm.api.job("job").request) == (["queued", "running", "paused", "cancelled"], None)
