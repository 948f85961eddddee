"""One farm, with a slot for images and four for a language-model server."""

import json
import signal
import threading
from contextlib import suppress

import PIL.Image
import psutil
import pytest

import flowq
from commands import Terminal
from farms import read_lines
from flower_client import FlowerClient
from flowq.client.trials import Trials
from flowq.protocol.jobs import ACTIVE
from llm_stand_in import KEY, StandInLlm, fails, lists, refusing, says, user_text
from servers import wait_for

from .shapes import SHAPES, save
from .slot import TYPES

SIX = [f"a {bird} at dawn" for bird in ("wren", "crow", "gull", "lark", "owl", "swan")]
TOKEN = "a-token-for-flower"


@pytest.fixture(scope="module")
def llm():
    server = StandInLlm()
    yield server
    server.stop()


@pytest.fixture(scope="module")
def farm(make_shared_farm, llm):
    farm = make_shared_farm(FLOWQ_TOKEN=TOKEN)
    farm.coordinator()
    farm.flower = farm.start("flower", "--port", 0)
    options = "--llm", llm.url, "--llm-model", "local", "--llm-requests", 4, "--price-per-hour", 2
    farm.own_worker = farm.worker(*options, env={"FLOWQ_LLM_KEY": KEY})
    farm.wait_for_slots(5)
    return farm


def asking(*prompts, **inputs):
    workflow = flowq.Workflow()
    agent = workflow.add(TYPES["Agent"], id="agent", prompt=workflow.each(prompts), **inputs)
    workflow.output("text", agent["text"])
    return workflow, agent


def language_slots(farm):
    return [slot for slot in farm.slots() if "llm-server" in slot.tags]


def test_six_prompts_give_six_images_events_and_assets(farm, llm):
    workflow, hosted = flowq.Workflow(), {"type": "language_model", "provider": "openai", "id": "gpt-4o"}
    prompts = workflow.add(TYPES["ListGenerator"], id="list", prompt=llm.on("Six birds", lists(*SIX)), model=hosted)
    workflow.add(
        "nodetool.image.TextToImage", id="draw", model="procedural", prompt=prompts["item"], width=32, height=32
    )
    job = farm.run(workflow)
    asked, *drawn = farm.events(job.id, "generation_complete")
    assets = list(farm.api.manifest(job.id))
    assert job.status == "completed" and [asset["metadata"]["prompt"] for asset in assets] == SIX
    assert [event["index"] for event in drawn] == list(range(6))
    assert sorted(number for event in drawn for number in event["assets"]) == sorted(a["number"] for a in assets)
    [request] = llm.asked("Six birds")
    assert asked["outputs"]["output"] == SIX
    assert asked["properties"].items() >= {"model": "local-2026", "seed": request["seed"], "prompt_tokens": 11}.items()
    fronting = {slot.name for slot in language_slots(farm)}
    assert asked["worker"] in fronting and fronting.isdisjoint(event["worker"] for event in drawn)


def test_as_many_requests_run_at_once_as_were_asked_for_in_one_process(farm, llm):
    together = threading.Barrier(4, timeout=60)
    llm.on("in step", says("Yes", before=lambda _: together.wait()))
    job = farm.run(asking(*[f"in step {number}" for number in range(4)])[0], retries=0)
    assert farm.values(job.id) == ["Yes"] * 4 and job.cost == 0
    commands = [" ".join(process.cmdline()) for process in psutil.Process(farm.own_worker.pid).children()]
    assert len(language_slots(farm)) == 4 and sum("language" in command for command in commands) == 1


def test_a_slow_answer_holds_up_neither_images_nor_another_jobs_requests(farm, llm):
    released = threading.Event()
    slow = farm.submit(asking(llm.on("ponder", says("Done", before=lambda _: released.wait(100))))[0])
    wait_for(lambda: llm.asked("ponder"))
    llm.on("quick", says("a wren"))
    workflow, agent = asking(*[f"quick {number}" for number in range(12)])
    workflow.add("nodetool.image.TextToImage", model="procedural", prompt=agent["text"], width=16, height=16)
    assert farm.run(workflow).assets == 12 and farm.api.job(slow).status == "running"
    released.set()
    assert farm.wait(slow).status == "completed"


def test_no_chunk_of_a_cut_or_broken_answer_reaches_the_next_node(farm, llm):
    llm.on("a story", says("WRONG cut", "length"), says("WRONG broken", ending="broken"), says("the whole story"))
    workflow, agent = asking("a story")
    workflow.output("loud", workflow.add("nodetool.text.Concat", a=agent["chunk"], b="!"))
    job = farm.run(workflow)
    assert farm.values(job.id, "loud") == ["the !", "whol!", "e st!", "ory!"]
    assert farm.values(job.id, "text") == ["the whole story"]
    assert len({body["seed"] for body in llm.asked("a story")}) == 3


def test_a_resume_asks_only_what_has_failed(farm, llm):
    llm.on("topic good", lists("a", "b")), llm.on("topic bad", says('{"items": ["c", "d'), lists("e"))
    workflow = flowq.Workflow()
    generator = workflow.add(TYPES["ListGenerator"], prompt=workflow.each(["topic good", "topic bad"]))
    workflow.output("items", generator["item"])
    job = farm.run(workflow, retries=0)
    [failure] = farm.api.failures(job.id)
    assert farm.values(job.id) == ["a", "b"] and "is not valid JSON" in failure["error"]
    assert farm.wait(farm.api.resume(job.id).id).status == "completed" and farm.values(job.id) == ["a", "b", "e"]
    assert sorted(map(user_text, llm.asked("topic"))) == ["topic bad", "topic bad", "topic good"]


def test_each_node_has_the_outputs_that_it_declares_and_may_judge_a_drawn_image(farm, llm):
    llm.on("Invent", says({"scene": "a barn", "takes": 2}))
    llm.on("Find", says({"colours": ["red"]})), llm.on("Judge", says({"category": "good"}))
    llm.on("Rate", says({"score": 0.5})), llm.on("Tabulate", says({"rows": [{"n": 1}, {"n": 2}]}))
    workflow = flowq.Workflow()
    declared = {"scene": "str", "takes": "int"}
    plan = workflow.add(TYPES["StructuredOutputGenerator"], instructions="Invent", dynamic_outputs=declared)
    scenes = workflow.add("nodetool.control.RepeatValue", value=plan["scene"], count=plan["takes"])
    image = workflow.add("nodetool.image.TextToImage", model="procedural", prompt=scenes, width=16, height=16)
    workflow.add(TYPES["Classifier"], id="verdict", text="Judge", image=image, categories=["good", "bad"])
    workflow.add(TYPES["Extractor"], id="found", text="Find", dynamic_outputs={"colours": "list[str]"})
    workflow.output("score", workflow.add(TYPES["Agent"], prompt="Rate", dynamic_outputs={"score": "float"})["score"])
    workflow.output("rows", workflow.add(TYPES["DataGenerator"], prompt="Tabulate", columns={"n": "int"})["record"])
    job = farm.run(workflow)
    assert {name: farm.values(job.id, name) for name in ("verdict", "found", "score", "rows")} == {
        "verdict": ["good", "good"], "found": [["red"]], "score": [0.5], "rows": [{"n": 1}, {"n": 2}],
    }  # fmt: skip
    shown = {body["messages"][-1]["content"][1]["image_url"]["url"] for body in llm.asked("Judge")}
    assert len(shown) == 2 and all(url.startswith("data:image/png;base64,") for url in shown)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_workflow_in_the_shape_of_one_of_nodetools_examples_runs_as_saved(farm, llm, shape, tmp_path):
    nodes, edges, sizes = SHAPES[shape]
    llm.on("", refusing(lambda body: "response_format" in body, lists("a red kite", "a box kite"), says("A plan.")))
    save(tmp_path / "saved.json", nodes, edges)
    PIL.Image.new("RGB", (40, 40), "teal").save(tmp_path / "photo.png")
    said = Terminal(tmp_path, farm).flowq("run", "saved.json", "--model=procedural", "--out=out")
    results = [line["value"] for line in read_lines(tmp_path / "out/outputs.jsonl") if line["name"] == "result"]
    images = [image for value in results for image in (value if isinstance(value, list) else [value])]
    assert [PIL.Image.open(tmp_path / "out" / image["file"]).size for image in images] == sizes
    assert {line.get("prompt") for line in read_lines(tmp_path / "out/manifest.jsonl")} >= {"a red kite", "a box kite"}
    assert "is ignored" not in said and ('its "template" is empty' in said) == ("template is lost" in shape)


def test_a_model_is_not_tried_on_the_slots_of_a_language_model_server(farm):
    [outcome] = Trials(farm.api, "procedural", {"width": 16, "height": 16}, print).run()
    assert not outcome.error and outcome.slot.name not in {slot.name for slot in language_slots(farm)}


def test_a_rate_limit_costs_neither_a_retry_nor_the_items_time(farm, llm):
    workflow, agent = asking(llm.on("limited", *[fails(429, "Slow down", Retry_After="0.8")] * 3, says("Thanks")))
    agent.configure(timeout=2)
    assert farm.values(farm.run(workflow, retries=0).id) == ["Thanks"]


def test_a_server_that_dies_in_mid_answer_costs_no_retry_and_the_job_says_what_it_waits_for(farm, llm):
    llm.on("fragile", says("Half", before=lambda _: llm.stop()), says("Whole"))
    job = farm.submit(asking("fragile")[0], retries=0)
    try:
        wait_for(lambda: f"{llm.url} does not answer" in str(farm.api.job(job).progress), 60, farm.logs)
    finally:
        llm.start()
    assert farm.wait(job).status == "completed" and farm.values(job) == ["Whole"]


@pytest.mark.parametrize("ending", ["cancel", "timeout"])
def test_a_request_is_interrupted_and_its_slot_lives_on(farm, llm, ending):
    closed, before = threading.Event(), {child.pid for child in psutil.Process(farm.own_worker.pid).children()}
    workflow, agent = asking(llm.on(ending, lambda handler, _: (handler.wait_for_hang_up(), closed.set())))
    agent.configure(timeout=1 if ending == "timeout" else None)
    job = farm.submit(workflow, retries=0)
    wait_for(lambda: llm.asked(ending))
    if ending == "cancel":
        farm.api.stop(job, "cancel")
    assert closed.wait(60) and farm.wait(job).status == {"cancel": "cancelled", "timeout": "failed"}[ending]
    assert [failure["error"] for failure in farm.api.failures(job)] == ["Timed out after 1 s."] * (ending == "timeout")
    assert {child.pid for child in psutil.Process(farm.own_worker.pid).children()} == before


def test_a_revoke_in_flower_ends_one_request_and_spares_the_others_of_its_process(farm, llm):
    flower, closed, released = FlowerClient(farm.flower, TOKEN), threading.Event(), threading.Event()
    llm.on("heard", says("Yes"))
    wait_for(lambda: flower.tasks(farm.run(asking("heard")[0]).id), what=farm.logs)
    llm.on("unwanted", lambda handler, _: (handler.wait_for_hang_up(), closed.set()))
    spared = farm.submit(asking(llm.on("spared", says("Whole", before=lambda _: released.wait(100))))[0], retries=0)
    revoked = farm.submit(asking("unwanted")[0])
    [task] = wait_for(lambda: llm.asked("spared") and llm.asked("unwanted") and flower.tasks(revoked, "STARTED"))
    flower.post(f"/api/task/revoke/{task['uuid']}", data={"terminate": "true"}).raise_for_status()
    assert closed.wait(60) and farm.wait(revoked).status == "failed"
    released.set()
    assert farm.values(farm.wait(spared).id) == ["Whole"] and len(llm.asked("spared")) == 1
    assert "revoked" in next(iter(farm.api.failures(revoked)))["error"]


def test_an_update_asks_only_where_a_keys_inputs_have_changed_and_a_redo_asks_nothing(farm, llm, tmp_path):
    llm.on("row", lambda handler, body: says(f"{user_text(body)} by {body['seed']}")(handler, body))
    terminal = Terminal(tmp_path, farm)
    for rows in (["row a", "row a", "row b"], ["row a", "row a", "row c", "row d"]):
        workflow, agent = asking(*rows)
        workflow.add("nodetool.image.TextToImage", id="draw", prompt=agent["text"], width=16, height=16)
        workflow.save(tmp_path / "rows.json")
        terminal.flowq("run", "rows.json", "--model=procedural", "--job-id=rows", "--update", "--out=out")
    before = read_lines(tmp_path / "out/manifest.jsonl")
    terminal.flowq("mark", "rows", "rejected", before[0]["file"]), terminal.flowq("redo", "rows")
    after = read_lines(tmp_path / "out/manifest.jsonl")
    assert [line["prompt"] for line in after] == [line["prompt"] for line in before]
    assert len({line["prompt"] for line in after}) == 4 and after[0]["seed"] != before[0]["seed"]
    assert sorted(map(user_text, llm.asked("row "))) == ["row a", "row a", "row b", "row c", "row d"]


def test_a_spent_quota_is_said_plainly_and_the_key_that_it_quotes_is_nowhere(farm, llm):
    flower, jobs = FlowerClient(farm.flower, TOKEN), []
    spent = {"error": {"message": f"The key {KEY} has run out", "code": "insufficient_quota"}}
    llm.on("costly", fails(429, spent))

    def is_in_flower():
        jobs.append(farm.run(asking("costly")[0]))
        return [task for job in jobs for task in flower.tasks(job.id, "FAILURE")]

    tasks = wait_for(is_in_flower, what=farm.logs)
    [failure] = farm.api.failures(jobs[-1].id)
    assert "your quota is spent (429: The key *** has run out" in failure["error"] and failure["attempts"] == 1
    seen = [json.dumps(tasks), flower.get("/api/workers", params={"refresh": 1}).text, flower.get("/workers").text]
    for process in farm.processes():
        with suppress(psutil.Error):
            seen += process.cmdline()
    assert KEY not in "".join(seen)
    assert not [file for file in farm.folder.rglob("*") if file.is_file() and KEY.encode() in file.read_bytes()]


def test_a_killed_process_is_replaced_and_its_request_is_made_again_for_free(farm, llm):
    [process] = [each for each in psutil.Process(farm.own_worker.pid).children() if "language" in str(each.cmdline())]
    llm.on("doomed", says("Half", before=lambda _: process.kill()), says("Whole"))
    assert farm.values(farm.run(asking("doomed")[0], retries=0).id) == ["Whole"]
    farm.wait_for_slots(5)


def test_a_worker_that_is_told_to_stop_first_lets_its_requests_finish(farm, llm):
    """After all that need the worker, since it ends that."""
    released = threading.Event()
    llm.on("last words", says("Goodbye", before=lambda _: released.wait(100)))
    job = farm.submit(asking("last words")[0])
    wait_for(lambda: llm.asked("last words"))
    farm.own_worker.send_signal(signal.SIGTERM)
    wait_for(lambda: [slot.state for slot in language_slots(farm)] == ["draining"], 60, farm.slots)
    assert farm.api.job(job).status in ACTIVE
    released.set()
    assert farm.own_worker.wait(60) == 0 and farm.values(farm.wait(job).id) == ["Goodbye"]


def test_a_killed_workers_slots_leave_no_files(farm, llm, tmp_path):
    worker = farm.worker("--llm", llm.url, "--llm-requests", 2, "--name", "brief", env={"TMPDIR": str(tmp_path)})
    wait_for(lambda: sum(slot.name.startswith("brief") for slot in language_slots(farm)) == 2, 60, farm.logs)
    assert list(tmp_path.glob("flowq-slot-*/brief-*"))
    worker.kill()
    wait_for(lambda: not list(tmp_path.glob("flowq-slot-*")), 30)
