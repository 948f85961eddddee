"""A real Flower on a farm with one real slot."""

from pathlib import Path

import pytest

import flowq
from checkout import PACKS
from flower_client import FlowerClient
from flowq.bus.celery_app import make_app
from flowq.bus.queues import queue_key
from flowq.bus.sending import celery_message
from flowq.protocol.jobs import ACTIVE
from flowq.protocol.tasks import Task, TaskInvocation
from servers import wait_for

TOKEN = "flower:s-own,password"
PRIVATE = "marmalade"
PACK = PACKS / "operator_nodes.py"


def painting(*prompts, **settings):
    workflow = flowq.Workflow("painting")
    prompts = workflow.each([f"{prompt} {PRIVATE}" for prompt in prompts])
    workflow.output("picture", workflow.add("ops.Paint", id="paint", prompt=prompts, **settings))
    return workflow


def wait_until_it_hears(farm, flower):
    """A slot reports no task until Flower has asked it to."""
    jobs = []

    def heard():
        jobs.append(farm.run(painting("hello")))
        assert jobs[-1].status == "completed", farm.logs()
        return any(flower.tasks(job.id, "SUCCESS") for job in jobs[-3:])

    wait_for(heard, what=farm.logs)


@pytest.fixture(scope="module")
def farm(make_shared_farm):
    farm = make_shared_farm(packs=[PACK], FLOWQ_TOKEN=TOKEN, FLOWQ_NAMESPACE="studio")
    farm.coordinator()
    farm.worker()
    return farm


@pytest.fixture(scope="module")
def flower(farm):
    others = {"CELERY_BROKER_READ_URL": "memory://", "FLOWER_URL_PREFIX": "other"}
    with FlowerClient(farm.start("flower", "--port", 0, env=others), TOKEN) as flower:
        farm.wait_for_slots(1)
        flower.slot = wait_for(flower.online, what=farm.logs)[0]
        wait_until_it_hears(farm, flower)
        wait_for(lambda: flower.slot in flower.json("/api/workers", refresh=1), what="an inspection")
        yield flower


@pytest.fixture(autouse=True)
def _no_job_is_left_to_block_the_slot(farm):
    yield
    for job in farm.api.jobs(100):
        if job.status in ACTIVE:
            farm.api.stop(job.id, "cancel")


def held(farm, flower, gate, *prompts, **settings):
    """A job, and its task that is running."""
    job = farm.submit(painting(*prompts, until=str(gate), **settings))
    wait_for(Path(f"{gate}.started").exists, what=farm.logs)
    key = f"key=[{prompts.index('slow')}]"
    return job, wait_for(lambda: [t for t in flower.tasks(job, "STARTED") if key in t["args"]], what=farm.logs)[0]


def children(farm):
    return {process.pid for process in farm.processes() if "spawn_main" in " ".join(process.cmdline())}


def test_it_listens_on_loopback_and_wants_the_token(farm, flower):
    assert flower.base_url.host == "127.0.0.1"
    for path in ("/", "/tasks", "/broker", "/metrics", "/api/tasks", "/api/workers", f"/worker/{flower.slot}"):
        assert flower.get(path, auth=None).status_code == 401, path
        assert flower.get(path, auth=("flowq", "wrong")).status_code == 401, path
    assert flower.post("/api/task/revoke/any", auth=None).status_code == 401
    assert flower.get("/healthcheck", auth=None).text == "OK"
    assert "flower_worker_online" in flower.get("/metrics").text
    assert TOKEN not in farm.logs() + str([process.cmdline() for process in farm.processes()])


def test_a_task_shows_its_node_type_job_and_key_and_whether_it_failed(farm, flower):
    good, bad = farm.run(painting("good")), farm.run(painting("bad"))

    [succeeded] = wait_for(lambda: flower.tasks(good.id, "SUCCESS"))
    [failed] = wait_for(lambda: flower.tasks(bad.id, "FAILURE"))
    assert (succeeded["name"], succeeded["args"]) == ("ops.Paint", f"job={good.id} node=paint key=[0]")
    assert "0 done, 1 failed. key=[0]: ValueError: Cannot paint <prompt>" in failed["exception"]
    assert "operator_nodes.py" in failed["traceback"]
    assert PRIVATE in next(iter(farm.api.failures(bad.id)))["error"]
    for path in ("/api/tasks", f"/task/{succeeded['uuid']}", f"/task/{failed['uuid']}"):
        assert PRIVATE not in flower.get(path).raise_for_status().text


def test_the_broker_shows_the_work_that_waits_in_the_coordinator(farm, flower, tmp_path):
    job, _ = held(farm, flower, tmp_path / "gate", "slow", *(f"later {number}" for number in range(49)))

    def lengths():
        return {queue["name"]: queue["messages"] for queue in flower.json("/api/queues/length")["active_queues"]}

    own = f"slot.{flower.slot.removeprefix('flowq@')}"
    wait_for(lambda: lengths() == {"backlog": 50, "backlog.any": 50, own: 0}, what=lengths)
    assert "backlog.any" in flower.get("/broker").text
    (tmp_path / "gate").touch()
    farm.wait(job)
    wait_for(lambda: lengths() == {"backlog": 0, own: 0}, what=lengths)


def test_an_inspected_slot_shows_no_prompt_and_drops_a_revoked_task_that_waits(farm, flower, tmp_path):
    gate, bus = tmp_path / "gate", farm.api.bus()
    job, _ = held(farm, flower, gate, "slow")
    # The coordinator lets a task wait only behind one that is about to end, which is too brief to inspect.
    item = TaskInvocation((0,), b"", 1, {"prompt": PRIVATE}, 0, b"")
    names = {"id": "0" * 32, "job": "next", "node": "paint", "node_type": "ops.Paint", "model": ""}
    task = Task(**names, seed=0, roots=None, key_length=1, timeout=None, budget=1, invocations=[item])
    name = flower.slot.removeprefix("flowq@")
    bus.redis.lpush(queue_key(bus, name), celery_message(name, task, "test"))

    def inspected():
        slot = flower.json("/api/workers", refresh=1, workername=flower.slot)[flower.slot]
        return slot.get("active") and slot.get("reserved") and slot

    slot = wait_for(inspected)
    assert [shown["args"] for shown in slot["active"] + slot["reserved"]] == [
        f"job={name} node=paint key=[0]" for name in (job, "next")
    ]
    assert PRIVATE not in str(slot) + flower.get(f"/worker/{flower.slot}").raise_for_status().text

    flower.post(f"/api/task/revoke/{task.id}").raise_for_status()

    wait_for(lambda: flower.tasks("next", "REVOKED"))
    gate.touch()
    assert farm.wait(job).status == "completed"


@pytest.mark.parametrize("how", [{}, {"terminate": "true", "signal": "SIGKILL"}], ids=["revoke", "terminate"])
def test_a_revoke_fails_the_unfinished_items_and_resume_completes_them(farm, flower, tmp_path, how):
    gate, before = tmp_path / "gate", children(farm)
    job, task = held(farm, flower, gate, "quick", "slow")

    flower.post(f"/api/task/revoke/{task['uuid']}", data=how).raise_for_status()

    assert farm.wait(job).status == "failed"
    assert [(failure["key"], "revoked" in failure["error"]) for failure in farm.api.failures(job)] == [([1], True)]
    gate.touch()
    farm.flowq("resume", job)
    assert farm.values(job) == [f"quick {PRIVATE}", f"slow {PRIVATE}"]
    assert flower.json(f"/api/task/info/{task['uuid']}")["state"] == "REVOKED"
    assert children(farm) == before != set(), "The slot is to keep its process, and so its models."


@pytest.mark.slow
def test_a_revoked_node_that_does_not_listen_is_killed(farm, flower, tmp_path):
    job, task = held(farm, flower, tmp_path / "never", "slow", stubborn=True)

    flower.post(f"/api/task/revoke/{task['uuid']}", data={"terminate": "true"}).raise_for_status()

    assert farm.wait(job).status == "failed"
    assert farm.run(painting("next")).status == "completed"
    assert flower.json(f"/api/task/info/{task['uuid']}")["state"] == "REVOKED"


def test_controls_that_would_harm_a_slot_are_refused(farm, flower):
    control, slot = make_app(farm.api.bus()).control, flower.slot
    commands = {
        "pool_grow": {"n": 1},
        "pool_shrink": {"n": 1},
        "autoscale": {"min": 1, "max": 4},
        "add_consumer": {"queue": "other"},
        "cancel_consumer": {"queue": f"slot.{slot.removeprefix('flowq@')}"},
        "rate_limit": {"task_name": "flowq.invoke", "rate_limit": "1/h"},
        "time_limit": {"task_name": "flowq.invoke", "hard": 0.001},
    }
    for command, arguments in commands.items():
        [answer] = control.broadcast(command, arguments, destination=[slot], reply=True, timeout=60)
        assert "Start or stop workers instead" in answer[slot]["error"], command
    assert flower.post("/api/task/send-task/flowq.invoke", json={}).status_code == 405

    assert farm.run(painting("one", "two")).status == "completed"
    assert len(children(farm)) == 1


def test_shutdown_lets_the_running_item_finish_and_the_slot_comes_back(farm, flower, tmp_path):
    gate, before = tmp_path / "gate", children(farm)
    job, _ = held(farm, flower, gate, "slow", "after")

    flower.post(f"/api/worker/shutdown/{flower.slot}").raise_for_status()

    wait_for(lambda: [slot.state for slot in farm.slots()] == ["draining"], what=farm.logs)
    gate.touch()
    assert farm.wait(job).status == "completed"
    assert not children(farm) & before


def test_both_reconnect_when_redis_cuts_them_off(farm, flower):
    farm.valkey.client.client_kill_filter(_type="pubsub")

    wait_until_it_hears(farm, flower)
    assert "DeprecationWarning" not in farm.logs()


@pytest.mark.slow
def test_it_follows_the_embedded_farm_and_ends_with_it(shell):
    assert "flowq up" in shell.flowq("flower", status=2).stderr
    up = shell.start("up", "--workers", 1, "--port", 0)
    wait_for(lambda: "API: " in up.log.read_text(), 120, shell.logs)
    token = (shell.folder / ".flowq/token").read_text().strip()

    with FlowerClient(shell.start("flower", "--port", 0, "--read-only"), token) as flower:
        assert wait_for(flower.online, 120, shell.logs)[0].startswith("flowq@local-")
        assert flower.post("/api/task/revoke/any").status_code == 403
    up.terminate()

    assert flower.process.wait(60) == 0
    assert token not in shell.logs()
