"""An operator's commands, routes and clients, on a farm with one host that has a slot and a ComfyUI server."""

import asyncio
import json
import math
import re

import pytest
from prometheus_client.parser import text_string_to_metric_families

import flowq
import operating_nodes
from comfyui_stand_in import StandIn, text_to_image
from commands import Terminal
from deployment_files import grafana_queries
from flowq.protocol.jobs import ACTIVE
from flowq.protocol.values import MSGPACK, unpack
from served_farm import TOKEN, ServedFarm
from servers import wait_for

COMFY = "gpu1-z-0001"
"""A host's name, though it has the form of a worker's."""


@pytest.fixture(scope="module")
def farm(tmp_path_factory):
    farm = ServedFarm(tmp_path_factory.mktemp("operated"))
    farm.packs, farm.comfyui = [operating_nodes.__file__], StandIn()
    farm.comfyui.start()
    try:
        farm.worker("--name", "gpu1", "--tags", "operated", "--price-per-hour", 3600)
        farm.worker("--name", COMFY, "--comfyui", farm.comfyui.url, slots=0)
        farm.serve(slots=0).wait_for_slots(2)
        yield farm
    finally:
        farm.close()
        farm.comfyui.stop()


@pytest.fixture(autouse=True)
def _no_job_is_left_to_block_the_slot(farm):
    yield
    for job in farm.api.jobs():
        if job.status in ACTIVE:
            farm.api.stop(job.id, "cancel")


@pytest.fixture(params=["direct", "remote"])
def terminal(request, farm, tmp_path):
    return Terminal(tmp_path, farm, remote=request.param == "remote")


def using(folder, *values, **inputs):
    flow = flowq.Workflow("using")
    values = flow.each(list(values))
    flow.output("value", flow.add(operating_nodes.use, value=values, model="ink", folder=str(folder), **inputs))
    return flow


def slot(farm, host="gpu1"):
    return next(each for each in farm.client.slots() if each.host == host)


def test_a_drained_host_finishes_its_work_takes_no_more_and_says_when_it_is_safe(farm, terminal, tmp_path):
    running = farm.submit(using(tmp_path, 1, until="gate"))
    wait_for(lambda: slot(farm).job == running, what=farm.logs)

    assert "still working on 1 slot" in terminal.flowq("drain", "gpu1")
    waiting = farm.submit(using(tmp_path, 2))
    (tmp_path / "gate").touch()
    assert "safe to switch off. `flowq drain gpu1 --undo`" in terminal.flowq("drain", "gpu1", "--wait")

    assert farm.values(farm.wait(running).id) == [1]
    assert re.search(r"gpu1-\S+ +drained", terminal.flowq("workers"))
    wait_for(lambda: "`flowq drain gpu1 --undo`" in terminal.flowq("status", waiting))
    assert "as part of gpu1" in terminal.flowq("drain", slot(farm).name, "--undo", status=2)
    assert "no longer drained" in terminal.flowq("drain", "gpu1", "--undo")
    assert farm.wait(waiting).status == "completed"


def test_a_drained_comfyui_slot_finishes_the_image_that_it_draws_and_takes_the_next_off_its_server(farm, tmp_path):
    (file := tmp_path / "flow.json").write_text(json.dumps(text_to_image()))
    flow, server = flowq.Workflow(), farm.comfyui
    steps = flow.each([1, 2, 3, 4, 5])
    flow.add("nodetool.image.TextToImage", model=f"comfyui:{file}", prompt="a heron", num_inference_steps=steps)
    server.allowance = 2
    job = farm.submit(flow)
    wait_for(lambda: farm.api.job(job).assets == 2 and server.running and server.pending, what=farm.logs)

    assert [each.state for each in farm.client.drain(COMFY)] == ["draining"]
    wait_for(lambda: not server.pending, what=farm.logs)
    server.allowance = math.inf
    wait_for(lambda: slot(farm, COMFY).state == "drained", what=farm.logs)
    assert (farm.api.job(job).assets, server.interrupted) == (3, [])

    farm.client.drain(COMFY, undo=True)
    assert (farm.wait(job).status, len(server.ran)) == ("completed", 5)


def test_the_client_of_the_first_release_is_told_only_states_that_it_knows(farm):
    farm.client.drain("gpu1")
    try:
        wait_for(lambda: slot(farm).state == "drained", what=farm.logs)
        as_it_asks = unpack(farm.http.get("/api/workers", headers={"Accept": MSGPACK}).content)
        assert as_it_asks["slots"][0]["state"] == "draining"
        assert farm.http.get("/api/workers").json()["slots"][0]["state"] == "drained"
    finally:
        farm.client.drain("gpu1", undo=True)


def test_a_priority_changes_without_resuming_and_status_shows_it(farm, terminal, tmp_path):
    job = farm.submit(using(tmp_path, 1, until="never"))
    assert "next free slot" in terminal.flowq("priority", job, -3)
    wait_for(lambda: "Priority -3. Time left: not known." in terminal.flowq("status", job))
    farm.api.stop(job, "interrupt")
    farm.wait(job)

    assert "It is paused, and stays so" in terminal.flowq("priority", job, 7)

    shown = json.loads(terminal.flowq("status", job, "--json"))
    assert (shown["status"], shown["run"], shown["options"]["priority"]) == ("paused", 1, 7)
    assert shown["progress"]["seconds_left"] is None


def test_bad_input_names_the_cause_and_changes_nothing(farm, terminal):
    for command, said in {
        ("drain", "gpu2"): 'There is no slot or host "gpu2". Did you mean "gpu1"?',
        ("drain", ""): "`flowq workers` lists them",
        ("drain", "gpu2", "--undo"): '"gpu2" is not drained',
        ("drain", "gpu1", "--undo", "--wait"): "Give one of them",
        ("unload", "gpu\0\ud800"): "There is no slot or host",
        ("priority", "nothing", "1"): 'There is no job "nothing"',
        ("priority", "nothing", "1001"): "1000",
        ("timeline", "--hours", "nan"): "hours",
        ("timeline", "--hours", "169"): "168",
        ("cost", "nothing"): 'There is no job "nothing"',
        ("worker", "--exit-when-idle", "nan"): "a finite number",
    }.items():
        assert said in terminal.flowq(*command, status=2), command
    assert farm.api.view().drained == {}


def test_unloading_frees_idle_slots_and_their_servers_and_leaves_a_busy_one(farm, tmp_path):
    terminal, loaded = Terminal(tmp_path, farm), tmp_path / "ink.loaded"
    farm.client.unload("gpu1")
    job = farm.submit(using(tmp_path, 1, until="gate"))
    wait_for(loaded.exists, what=farm.logs)

    assert re.search(rf"gpu1-\S+: is not idle.*\n{COMFY}-\S+: (freed|holds no)", terminal.flowq("unload"))
    assert farm.comfyui.log[-1] == ("freed", {"unload_models": True, "free_memory": True})
    assert loaded.exists()

    (tmp_path / "gate").touch()
    farm.wait(job)
    assert [(each.outcome, each.models) for each in farm.client.unload("gpu1")] == [("unloaded", ["ink"])]
    assert not loaded.exists()
    wait_for(lambda: slot(farm).models == [])
    assert farm.run(using(tmp_path, 2)).status == "completed"
    assert loaded.exists()


def test_the_timeline_and_the_costs_have_a_job_and_its_model(farm, terminal, tmp_path):
    job = farm.run(using(tmp_path, 1, 2))
    assert re.search(rf"{job.id} .*using\n\nMODEL.*\nink ", terminal.flowq("cost", job.id))
    assert json.loads(terminal.flowq("cost", "--limit", 1, "--json"))["cost"] == job.cost > 0

    wait_for(lambda: any(each.jobs for each in farm.client.timeline().slots), what=farm.logs)
    assert re.search(rf"gpu1-\S+ +\|.*\n{COMFY}-\S+ +\|", terminal.flowq("timeline"))
    assert [each["host"] for each in json.loads(terminal.flowq("timeline", "--json"))["slots"]] == ["gpu1", COMFY]


def test_the_asynchronous_client_does_the_same(farm, tmp_path):
    async def operate(job_id):
        async with flowq.AsyncClient(farm.url, TOKEN) as client:
            await (await client.job(job_id)).set_priority(4)
            [drained] = await client.drain(slot(farm, COMFY).name)
            assert [each.state for each in await client.slots() if each.host == COMFY] == ["drained"]
            await client.drain(COMFY)
            with pytest.raises(flowq.NotFound):
                await client.drain("gpu1-z", undo=True)
            assert [each.outcome for each in await client.unload(COMFY)] == ["unloaded"]
            assert [each.state for each in await client.drain(COMFY, undo=True)] == ["idle"]
            assert isinstance(await client.timeline(1), flowq.Timeline)
            return drained.drained_by == drained.name and (await client.costs(1)).jobs[0].id == job_id

    job = farm.run(using(tmp_path, 1))
    assert asyncio.run(operate(job.id))
    assert farm.api.job(job.id).options.priority == 4


def test_the_metrics_have_time_and_failures_by_node_and_model_and_all_that_grafana_asks_for(farm, tmp_path):
    def samples():
        families = text_string_to_metric_families(farm.http.get("/metrics").text)
        return [sample for family in families for sample in family.samples]

    def of_ink():
        return {each.name: each.value for each in samples() if each.labels == {"node": "operating.Use", "model": "ink"}}

    farm.run(using(tmp_path, 1, -1))
    held = farm.submit(using(tmp_path, 1, until="gate"))
    wait_for(lambda: of_ink().get("flowq_node_failures_total") == 1 and slot(farm).job == held, what=of_ink)
    assert of_ink()["flowq_node_busy_seconds_total"] > 0 < of_ink()["flowq_node_run_seconds_count"]
    labels = {sample.name: {"job", *sample.labels} for sample in samples()}
    for query, legend in grafana_queries():
        asked = re.findall(r"(?:by \(([^)]*)\) \((?:rate\()?)?(flowq_\w+)(\{.*?\})?", query)
        assert asked, query
        for grouped, name, selected in asked:
            assert {*re.findall(r"\w+", grouped), *re.findall(r"(\w+)=", selected)} <= labels[name], query
        assert set(re.findall(r"\{\{(\w+)\}\}", legend)) <= set(re.findall(r"\w+", asked[0][0])), query
    (tmp_path / "gate").touch()
    farm.wait(held)


@pytest.mark.slow
def test_a_worker_stays_while_work_may_come_or_no_coordinator_leads_and_then_exits_with_0(make_farm, tmp_path):
    farm, flow = make_farm(packs=[operating_nodes.__file__]), flowq.Workflow()
    values = flow.add("flowq.input.Stream", id="values")
    flow.output("value", flow.add(operating_nodes.use, value=values, model="ink", folder=str(tmp_path)))
    job = farm.submit(flow)
    # It has been idle for longer than it may by the time that a coordinator has started.
    needed = farm.worker("--tags", "operated", "--exit-when-idle", 0.6)
    spare = farm.worker("--exit-when-idle", 1.5)
    wait_for(lambda: farm.valkey.client.hlen(farm.api.bus().key("slots")) == 2, 120, farm.logs)
    farm.coordinator()

    assert spare.wait(120) == 0
    assert needed.poll() is None
    farm.api.push(job, "values", [1], end=True)
    assert needed.wait(120) == 0
    assert farm.values(job) == [1]
    assert "No work has come or waited for 0.6 s, so the worker exits." in needed.log.read_text()
