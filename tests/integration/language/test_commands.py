"""--llm on the embedded farm."""

import threading

import pytest

import flowq
from flowq.embedded.language import read_llm
from flowq.protocol.errors import FlowqError
from flowq.protocol.workers import WorkerSetup
from flowq_worker.host import layout
from llm_stand_in import KEY, lists, says
from servers import wait_for

from .slot import TYPES

URL = "http://127.0.0.1:8080/v1"


@pytest.mark.slow
def test_after_a_kill_the_same_six_prompts_are_drawn_and_nothing_is_asked_twice(shell, llm):
    six, released = [f"bird {number}" for number in range(6)], threading.Event()
    llm.on("Six", lists(*six), lists("another", "list"))
    llm.on("bird", says("a small bird")), llm.on("bird 5", says("the last", before=lambda _: released.wait(200)))
    workflow = flowq.Workflow()
    prompts = workflow.add(TYPES["ListGenerator"], prompt="Six")["item"]
    notes = workflow.add(TYPES["Agent"], prompt=prompts)["text"]
    size = {"width": 32, "height": 32}
    workflow.add("nodetool.image.TextToImage", id="draw", prompt=prompts, negative_prompt=notes, **size)
    workflow.save(shell.folder / "birds.json")
    command = "run", "birds.json", "--model=procedural", "--workers=1", "--job-id=birds", "--out=out"

    refusal = shell.flowq(*command, status=2).stderr
    assert f"ListGenerator needs a language model. Add --llm {URL}" in refusal and not (shell.folder / "out").exists()

    shell.env["FLOWQ_LLM_KEY"] = KEY
    shell.start(*command, "--llm", llm.url, "--llm-requests=2")
    wait_for(lambda: len(list(shell.folder.glob("out/images/*.png"))) == 5 and llm.asked("bird 5"), 120, shell.logs)
    shell.close()  # By SIGKILL, every process of the farm.
    released.set()
    events = shell.flowq("resume", "birds", "--json").stdout
    assert [line["prompt"] for line in shell.lines("out/manifest.jsonl")] == six
    assert len(list(shell.folder.glob("out/images/*.png"))) == 6
    assert [len(llm.asked(words)) for words in ("Six", *six)] == [1, 1, 1, 1, 1, 1, 2]
    assert KEY not in events
    assert not [file for file in shell.folder.rglob("*") if file.is_file() and KEY.encode() in file.read_bytes()]


@pytest.mark.parametrize(
    ("options", "error"),
    [
        (([], "qwen", None), "--llm-model is for the server in --llm"),
        (([URL], None, 0), "from 1 to 64"),
        (([KEY], None, None), "no http or https address"),
        ((["http://127.0.0.1:port/v1"], None, None), "no http or https address"),
        (([f"http://me:{KEY}@127.0.0.1/v1"], None, None), "the key in FLOWQ_LLM_KEY"),
        (([f"{URL}?key={KEY}"], None, None), "the key in FLOWQ_LLM_KEY"),
    ],
)
def test_a_bad_option_is_refused_without_being_shown(options, error):
    with pytest.raises(FlowqError, match=error) as refusal:
        read_llm(*options)
    assert KEY not in str(refusal.value)


def test_a_key_that_no_header_can_carry_is_refused(monkeypatch):
    monkeypatch.setenv("FLOWQ_LLM_KEY", f"{KEY}\nmore")
    with pytest.raises(FlowqError, match="Set it to the key alone"):
        read_llm([URL], None, None)


def test_a_resume_keeps_the_options_that_it_does_not_give():
    earlier = read_llm([f"{URL}/chat/completions"], "qwen", 3)
    assert read_llm([], "llama", None, earlier) == {"urls": [URL], "model": "llama", "requests": 3}


def test_a_host_without_a_gpu_may_front_servers_alone_and_each_counts_as_one_slot_for_its_price(monkeypatch):
    monkeypatch.setattr(layout, "find_gpus", lambda _: [])
    servers = read_llm([URL, "http://127.0.0.1:8081/v1"], None, 4)
    plans = layout.plan_slots(WorkerSetup("", "", "", llm=servers, price_per_hour=2))
    assert [(plan.setup.llm["urls"], plan.setup.peers, plan.setup.price_per_hour) for plan in plans] == [
        ([url], 8, 0.5) for url in servers["urls"]
    ]
    assert len({name for plan in plans for name in plan.setup.thread_slots}) == 8


def test_the_slots_that_run_users_nodes_do_not_get_the_key():
    for_nodes, for_server = layout.plan_slots(WorkerSetup("", "", "", slots=1, llm=read_llm([URL], None, None)))
    assert for_nodes.environment["FLOWQ_LLM_KEY"] == "" and "FLOWQ_LLM_KEY" not in for_server.environment
