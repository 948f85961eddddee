"""Slots that front a server, as real Celery workers."""

from collections import Counter

import pytest

import file_server
import flowq
from farms import Shell
from file_server import FileServer
from flowq.protocol.jobs import ACTIVE
from servers import wait_for

pytestmark = pytest.mark.slow

PLENTY = {"up": True, "holds": False, "styles": False}


@pytest.fixture(scope="module")
def shared(make_shared_farm, tmp_path_factory):
    """Its worker starts while Redis and the server are both away."""
    folder = tmp_path_factory.mktemp("servers")
    farm = make_shared_farm(packs=["file_server"], PYTHONPATH=file_server.install(folder))
    farm.small, farm.large = FileServer(folder / "small"), FileServer(folder / "large")
    farm.valkey.stop()
    farm.first = farm.worker("--tags", "filed", "--name", "small", env={"FILE_SERVER": str(farm.small.path)})
    wait_for(lambda: "Waiting for it." in farm.first.log.read_text(), what=farm.logs)
    farm.valkey.start()
    farm.leader = farm.coordinator()
    farm.worker("--tags", "filed", "--name", "large", env={"FILE_SERVER": str(farm.large.path)})
    wait_for(lambda: [slot.state for slot in farm.slots()] == ["paused"] * 2, 120, farm.logs)
    return farm


@pytest.fixture
def farm(shared):
    shared.small.set(**PLENTY, checkpoints=["a", "both"], vram_gb=8)
    shared.large.set(**PLENTY, checkpoints=["b", "both"], vram_gb=48)
    shared.wait_for_slots(2)
    return shared


def slot(farm, name):
    return next(each for each in farm.slots() if each.name.startswith(name))


def drawing(prompts, **policy):
    flow = flowq.Workflow()
    flow.add("nodetool.image.TextToImage", id="draw", model="filed", prompt=flow.each(prompts)).configure(**policy)
    return flow


def submit(farm, prompts, **policy):
    """With no retry to spend, and the least patience."""
    return farm.submit(drawing(prompts, **policy), retries=0, fail_fast=1, cache=False)


def workers_of(farm, job):
    events = sorted(farm.events(job, "generation_complete"), key=lambda event: event["key"])
    assert {event["attempt"] for event in events} == {1}
    return [event["worker"].partition("-")[0] for event in events]


def waits_for(farm, job, words):
    def reason():
        found = farm.api.job(job)
        assert found.status in ACTIVE, list(farm.api.failures(job))
        return next((reason for reason in found.progress.waiting_for if words in reason), None)

    return wait_for(reason, what=lambda: farm.api.job(job).progress)


def test_a_worker_that_started_without_redis_and_its_server_joins_when_they_come(farm):
    assert farm.first.poll() is None
    assert [(each.state, each.vram_gb) for each in farm.slots()] == [("idle", 48), ("idle", 8)]


def test_a_server_that_goes_pauses_its_slot_which_says_so_runs_other_work_and_comes_back(farm, tmp_path):
    farm.small.set(holds=True)
    job = submit(farm, ["a 0 slow", *(f"a {number}" for number in range(1, 40))])
    wait_for(lambda: slot(farm, "small").state == "busy", what=farm.slots)
    farm.small.set(up=False, holds=False)

    reason = waits_for(farm, job, "which is paused")
    assert reason.endswith("The server small does not answer.")
    assert f"Waiting for {reason}" in farm.flowq("status", job).stdout
    wait_for(lambda: slot(farm, "small").state == "paused", what=farm.slots)
    assert slot(farm, "small").notes[0] == "It is paused until its server is back. The server small does not answer."
    other = flowq.Workflow()
    node = other.add(file_server.lengths, text="abc", log=str(tmp_path / "log"), blames=False)
    other.output("length", node.configure(tags=[f"slot:{slot(farm, 'small').name}"]))
    assert farm.values(farm.run(other).id) == [3]

    farm.small.set(up=True)
    assert farm.wait(job).status == "completed"
    assert workers_of(farm, job) == ["small"] * 40
    for log in (farm.first.log, farm.leader.log):
        assert "Paused until its server is back." in log.read_text() and "Its server is back." in log.read_text()


def test_a_timeout_while_the_server_hangs_costs_no_retry(farm):
    farm.small.set(holds=True)
    job = submit(farm, ["a 0 hang"], timeout=0.3)
    waits_for(farm, job, "which is paused")
    wait_for(lambda: slot(farm, "small").job is None, what=farm.slots)
    farm.small.set(**PLENTY)
    assert farm.wait(job).status == "completed"


def test_work_goes_only_where_it_can_run_and_the_rest_waits_for_what_is_named(farm):
    job = submit(farm, [*(f"{'ab'[number % 2]} {number}" for number in range(20)), "new 20", "both 21 styled"])
    waits_for(farm, job, 'a filed server that has the checkpoint "new" and the style "ink".')
    wait_for(lambda: farm.api.job(job).assets == 20, what=farm.logs)
    assert any('lacks the checkpoint "' in note for note in slot(farm, "small").notes)

    farm.small.set(checkpoints=["a", "both", "new"], styles=True)
    assert farm.wait(job).status == "completed"
    assert workers_of(farm, job) == ["small", "large"] * 10 + ["small"] * 2


def test_an_item_that_runs_out_of_memory_waits_for_the_larger_server_even_if_that_is_away(farm):
    farm.large.set(up=False)
    wait_for(lambda: slot(farm, "large").state == "paused", what=farm.slots)
    job = submit(farm, ["both 0 huge"])
    wait_for(lambda: "ran out of memory" in farm.first.log.read_text(), what=farm.logs)
    waits_for(farm, job, "which is paused")
    farm.large.set(up=True)
    assert farm.wait(job).status == "completed"
    assert workers_of(farm, job) == ["large"]


def test_an_item_that_kills_every_server_fails_by_name_and_alone(farm):
    prompts = [f"both {number}{' crash' * (number == 3)}" for number in range(30)]
    job = farm.wait(farm.submit(drawing(prompts), retries=0, cache=False))
    [failure] = farm.api.failures(job.id)
    assert (list(failure["key"]), job.assets) == ([3], 29)
    assert failure["error"].startswith("Its server went away each of the")


@pytest.mark.parametrize("blames", [True, False])
def test_what_a_batch_has_finished_is_not_run_again_when_a_later_item_fails(farm, tmp_path, blames):
    flow, log, texts = flowq.Workflow(), tmp_path / "log", [*"abc", "bad", *"defg"]
    node = flow.add(file_server.lengths, text=flow.each(texts), log=str(log), blames=blames)
    flow.output("lengths", node.configure(tags=[f"slot:{slot(farm, 'small').name}"]))
    job = farm.run(flow)
    assert (farm.values(job.id), job.failures) == ([1] * 7, 1)
    calls = [line.split() for line in log.read_text().splitlines()]
    assert calls[0] == ["a", "8"]
    assert Counter(text for text, _ in calls) == dict.fromkeys(texts, 1) | {"bad": 1 if blames else 4}


def test_an_embedded_farm_refuses_what_its_server_lacks_and_draws_the_rest(shared, tmp_path):
    (server := FileServer(tmp_path / "own")).set(**PLENTY, checkpoints=["sdxl/juggernaut"], vram_gb=8)
    shell = Shell(tmp_path, PYTHONPATH=shared.env["PYTHONPATH"], FILE_SERVER=str(server.path))
    (tmp_path / "prompts.txt").write_text("jugernaut 0\nsdxl/juggernaut 1\n")
    try:
        options = ("--model", "filed", "--workers", 1, "--tags", "filed", "--job-id", "j", "--out", "out")
        shell.flowq("generate", "prompts.txt", *options, status=1)
    finally:
        shell.close()
    assert [line["error"] for line in shell.lines("out/failures.jsonl")] == [
        'Not run, since no filed server has the checkpoint "jugernaut". The nearest is "sdxl/juggernaut". '
        "Install what is missing, then `flowq resume j`."
    ]
    assert server.drawn == ["sdxl/juggernaut 1"]


def test_a_worker_whose_redis_wants_a_password_does_not_wait(shell, valkey):
    valkey.client.config_set("requirepass", "hush")
    said = shell.flowq("worker", "--slots", 1, env={"FLOWQ_REDIS_URL": valkey.url}, status=2).stderr
    assert "wants a password" in said
