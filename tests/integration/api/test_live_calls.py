"""What a client can learn of a job while it runs: its unfinished calls, its nodes' times, and its channels."""

import asyncio
import getpass
import json
from pathlib import Path

import pytest

import flowq
import lineage_nodes
from flowq.server.routes import channels
from lineage_nodes import draw, mark, slow, speak, tell, twos
from served_farm import TOKEN, ServedFarm
from servers import wait_for

pytestmark = pytest.mark.slow

PRICE = 3600.0


@pytest.fixture(scope="module")
def farm(tmp_path_factory):
    farm = ServedFarm(tmp_path_factory.mktemp("live-calls"))
    farm.packs.append(Path(lineage_nodes.__file__))
    try:
        farm.serve(0)
        farm.worker("--price-per-hour", PRICE)
        farm.wait_for_slots(1)
        yield farm
    finally:
        farm.close()


def get(farm, path, **query):
    return farm.http.get(f"/api/jobs/{path}", params=query).raise_for_status().json()


def statuses(farm, job, **query):
    return {call["id"]: call["status"] for call in get(farm, f"{job}/calls", **query)["items"]}


def test_calls_are_pending_then_running_and_a_stop_aborts_both_with_their_times_and_who_asked(farm):
    gate = farm.folder / "gate"
    Path(f"{gate}0").touch()
    w = flowq.Workflow()
    w.add(slow, id="slow", prompt=w.each([f"prompt {n}" for n in range(40)]), gate=str(gate))
    job = farm.submit(w)
    wait_for(lambda: [*statuses(farm, job).values()][:2] == ["completed", "running"], 60, lambda: statuses(farm, job))

    done, running, *_, pending = get(farm, f"{job}/calls")["items"]
    assert (len(statuses(farm, job)), pending["status"], pending["inputs"]["prompt"]) == (40, "pending", "prompt 39")
    assert (pending["started_at"], pending["worker"], running["ended_at"]) == (None, None, None)
    assert pending["requested_at"] < done["ended_at"] and running["requested_at"] <= running["started_at"]
    assert running["worker"] == done["worker"] and running["identity"]["id"].startswith(f"{getpass.getuser()}@")
    assert set(statuses(farm, job, status="running").values()) == {"running"}
    assert [need["call"] for need in get(farm, f"{job}/calls/slow@39")["needs"]] == ["foreach@"]
    assert len(get(farm, f"{job}/descendants/foreach@")["calls"]) == 40

    farm.wait(farm.api.stop(job, "cancel").id)
    graph = {node["key"]: node["attributes"] for node in get(farm, f"{job}/call-graph")["nodes"]}
    assert [graph[f"slow@{n}"]["status"] for n in range(40)] == ["completed", *["aborted"] * 39]
    assert graph["slow@1"]["requestedAt"] <= graph["slow@1"]["startedAt"] < graph["slow@1"]["completedAt"]
    assert "startedAt" not in graph["slow@39"] and len(statuses(farm, job, status="aborted")) == 39

    for n in range(40):
        Path(f"{gate}{n}").touch()
    farm.client.job(job).resume()
    farm.wait(job)
    first, *others = get(farm, f"{job}/calls")["items"]
    assert first["identity"]["scopes"] == ["direct"]
    assert {(call["status"], call["identity"]["id"]) for call in others} == {("completed", "token@127.0.0.1")}


@pytest.mark.parametrize("call", ["a@7", "a@0.0", "a@0/x", "if@7", "nobody@0", "a", "a@99999999999", "a@%00"])
def test_a_call_that_was_never_made_is_not_found(farm, call):
    w = flowq.Workflow()
    passed = w.add("nodetool.control.If", id="if", condition=True, value=w.each(range(2)))
    w.add(mark, id="a", value=passed["if_true"])
    job = farm.client.submit(w, job_id="two-calls")
    job.wait()
    assert get(farm, f"{job.id}/calls/if@1")["status"] == "completed"
    for route in ("calls", "descendants"):
        assert farm.http.get(f"/api/jobs/{job.id}/{route}/{call}").status_code == 404


def test_the_chain_of_a_regrouped_item_evaluates_nothing_again_and_an_earlier_job_gives_the_same(farm):
    w, runs = flowq.Workflow(), farm.folder / "runs"
    w.add(draw, value=w.add(twos, item=w.add(mark, id="a", value=w.each(range(6))), runs=str(runs)))
    job = farm.run(w)
    (last,) = [asset["number"] for asset in farm.api.manifest(job.id) if asset["key"] == [2]]

    calls = get(farm, f"{job.id}/assets/{last}/chain")["calls"]
    assert ([call["id"] for call in calls if call["node"] == "a"], runs.read_text()) == (["a@4", "a@5"], "run\n")

    with farm.api.database.write() as connection:
        connection.exec_driver_sql("DELETE FROM pairings")
    told = farm.flowq("chain", job.id, last, "--json", "--nodes", lineage_nodes.__file__).stdout
    assert ([json.loads(line) for line in told.splitlines()], runs.read_text()) == (calls[::-1], "run\nrun\n")


def test_the_operation_graph_has_the_packs_of_the_workers(farm):
    graph = farm.http.get("/api/operation-graph").raise_for_status().json()
    assert "lineage.Draw->nodetool.image.ImageToImage" in {edge["key"] for edge in graph["edges"]}


def test_a_node_update_gives_settings_result_time_and_cost_and_an_output_its_type(farm):
    w = flowq.Workflow()
    items = w.add("nodetool.constant.List", id="items", value=[0, 1, 2])
    w.output("picture", w.add(draw, value=w.add(mark, id="a", value=w.each(items), other=7)))
    w.add(speak, id="speak")
    w.add("nodetool.list.ListRange", id="long", stop=5000)
    events = list(farm.client.submit(w).events())

    updates = {(each["node_id"], each["status"]): each for each in events if each["type"] == "node_update"}
    began, ended = updates["a", "running"], updates["a", "completed"]
    seconds = sum(
        each["seconds"] for each in events if each["type"] == "generation_complete" and each["node_id"] == "a"
    )
    assert (began["properties"], ended["result"]) == ({"other": 7}, {"output": ["a@2"]})
    assert ended["duration"] == pytest.approx(ended["time"] - began["time"])
    assert ended["seconds"] == pytest.approx(seconds) and ended["cost"] == pytest.approx(seconds * PRICE / 3600)
    assert (updates["items", "completed"]["result"], updates["long", "completed"]["result"]) == (None, {})
    shown = [each for each in events if each["type"] == "output_update"]
    assert {each["output_type"] for each in shown if each["output_name"] == "picture"} == {"image"}
    chunks = [{"chunk_group_id": "speak@/word", "chunk_index": n} for n in range(3)]
    assert [each["metadata"] for each in shown if each["node_id"] == "speak"][:3] == chunks


@pytest.mark.parametrize("channel", ["news", "a/../b?c#d é", ".."])
def test_a_subscriber_gets_each_message_as_it_comes_and_the_last_of_a_job_that_has_ended(farm, channel, tmp_path):
    w = flowq.Workflow()
    w.add(tell, channel=channel, gate=str(gate := tmp_path / "gate"))
    job = farm.client.submit(w)
    messages = job.subscribe(channel)
    assert next(messages) == {"step": 2**70}
    gate.touch()
    job.wait()
    assert [image.to_pil().size for image in messages] == [(3, 2)]
    assert list(job.subscribe("another")) == []


def test_an_async_subscription_ends_when_its_channel_is_closed_though_the_job_goes_on(farm, monkeypatch):
    w = flowq.Workflow()
    w.add(tell, channel="news", close=True)
    w.output("pushed", w.add("flowq.input.Stream", id="open"))

    async def listen():
        async with flowq.AsyncClient(farm.url, TOKEN) as client:
            job = await client.submit(w)
            messages = [message async for message in job.subscribe("news")]
            return job.id, len(messages), (await job.state()).status

    job, *seen = asyncio.run(listen())
    assert seen == [2, "running"]
    lost = farm.http.get(f"/api/jobs/{job}/channels/news", params={"after": 9})
    assert (lost.status_code, "no longer has" in lost.json()["error"]) == (409, True)

    farm.wait(farm.api.stop(job, "pause").id)
    monkeypatch.setattr(channels, "LINGER_SECONDS", -1)
    with pytest.raises(flowq.FlowqError, match="no longer has"):
        channels._page(farm.api, job, "expired", None, 0)
