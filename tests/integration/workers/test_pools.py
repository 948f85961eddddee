"""Pools on a real farm, whose slots find two cards through a stand-in for NVML."""

import json
import os

import pytest

import flowq
import pool_nodes
from checkout import STAND_INS
from farms import read_lines
from flowq.sdk.context import derive_seed
from pool_nodes import LARGE, SMALL
from servers import wait_for

NO_CARDS = {"PYTHONPATH": f"{STAND_INS / 'fake_nvml'}:{os.environ.get('PYTHONPATH', '')}".rstrip(":")}
CARDS = NO_CARDS | {"FAKE_GPUS": json.dumps([["Tesla T4", 15360], ["NVIDIA A100-SXM4-80GB", 81920]])}


@pytest.fixture(scope="module")
def farm(make_shared_farm):
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        farm = make_shared_farm(packs=[pool_nodes.__file__])
    farm.coordinator(packs=[])
    farm.worker("--tags", "ours", "--name", "cards", slots=None, env=CARDS)
    farm.worker("--tags", "plain", "--name", "plain", "--max-memory-gb", 0.4)
    farm.wait_for_slots(3)
    return farm


def each(node, count, tags=(), **inputs):
    workflow = flowq.Workflow()
    workflow.add(node, id="work", value=workflow.each(range(count)), **inputs).configure(tags=tags)
    return workflow


def results(farm, workflow, **options):
    job = farm.run(workflow, **options)
    assert job.status == "completed", list(farm.api.failures(job.id))
    return farm.values(job.id)


def slot_with(farm, tag):
    return next((slot for slot in farm.slots() if tag in slot.tags), None)


def dismiss(farm, worker):
    worker.terminate()
    wait_for(lambda: len(farm.slots()) == 3, what=farm.logs)


def test_each_card_has_a_tagged_slot(farm):
    assert [(slot.tags, slot.vram_gb, slot.device) for slot in farm.slots()] == [
        (["gpu", "ours", "t4", "tesla-t4"], 15, "cuda"),
        (["a100", "gpu", "nvidia-a100-sxm4-80gb", "ours"], 80, "cuda"),
        (["plain"], None, "cpu"),
    ]


@pytest.mark.parametrize(("tag", "cards"), [("t4", {SMALL}), ("a100", {LARGE}), ("plain", {"none"})])
def test_tagged_work_stays_on_its_pinned_card_while_the_other_pools_are_idle(farm, tag, cards):
    assert {place["card"] for place in results(farm, each(pool_nodes.where, 20, [tag], seconds=0.01))} == cards


def test_work_that_asks_for_vram_runs_only_on_a_card_that_has_it(farm):
    assert results(farm, each(pool_nodes.huge, 20)) == [[LARGE, "cuda"]] * 20


def test_work_that_no_card_is_large_enough_for_waits_and_says_so(farm):
    job = farm.submit(each(pool_nodes.colossal, 1))
    lacks = wait_for(lambda: farm.api.job(job).progress.waiting_for, what=farm.logs)
    assert lacks == ["a slot with 200 GB of VRAM. The largest has 80."]
    farm.api.stop(job, "cancel")


@pytest.mark.slow
def test_work_waits_for_a_missing_pool_whose_slot_joins_and_is_recycled_after_each_second_task(farm):
    each(pool_nodes.where, 4, ["late"], seconds=0.2).save(farm.folder / "late.json")  # Too long to share a task.
    command = farm.start("run", "late.json", "--out", "late")
    advice = "Waiting for a slot tagged late. Start one with `flowq worker --tags late`."
    wait_for(lambda: advice in command.log.read_text(), what=farm.logs)

    worker = farm.worker("--tags", "late", "--max-tasks", 2)

    wait_for(lambda: command.poll() is not None, 120, farm.logs)
    assert command.returncode == 0
    pids = [line["value"]["pid"] for line in farm.lines("late/outputs.jsonl")]
    assert [pids.count(pid) for pid in pids] == [2] * 4
    dismiss(farm, worker)


def test_a_slot_is_recycled_once_it_has_passed_its_memory_limit_and_no_sooner(farm):
    pids = [results(farm, each(pool_nodes.leak, 1, ["plain"], megabytes=size))[0] for size in (1, 420, 1)]
    assert pids[0] == pids[1] != pids[2]


def test_a_slot_that_fails_work_that_others_complete_is_set_aside_and_costs_no_item(farm):
    worker = farm.worker("--tags", "ours,broken", env={"BROKEN_CARD": "1"})
    farm.wait_for_slots(4)

    assert results(farm, each(pool_nodes.fussy, 40, ["ours"]), retries=1) == list(range(40))

    wait_for(lambda: slot_with(farm, "broken").state == "set aside", what=farm.slots)
    assert "fails work that other slots complete" in slot_with(farm, "broken").notes[0]
    dismiss(farm, worker)


def test_a_slot_that_cannot_load_a_model_costs_no_item_and_no_retry(farm):
    workflow = each(pool_nodes.load, 20, ["gpu"], model=f"not on {SMALL}")
    assert results(farm, workflow, retries=0) == [LARGE] * 20
    wait_for(lambda: any("the disk is full" in note for note in slot_with(farm, "t4").notes), what=farm.slots)


def test_out_of_memory_frees_the_cache_and_then_halves_the_batch(farm, tmp_path):
    results(farm, each(pool_nodes.load, 1, ["t4"], model="idle"))
    workflow = each(pool_nodes.draw, 8, ["t4"], model="tight", diary=str(diary := tmp_path / "diary"), fits=2)

    assert [result["value"] for result in results(farm, workflow)] == list(range(8))

    first, *later = read_lines(diary)
    assert {"idle", "tight"} <= set(first["held"])
    assert all(call["held"] == ["tight"] for call in later)
    assert [len(call["values"]) for call in (first, *later)] == [8, 8, 4, 2, 2, 2, 2]


def test_an_item_that_does_not_fit_alone_goes_to_a_larger_card_at_no_cost_in_retries(farm, tmp_path):
    workflow = each(pool_nodes.draw, 4, ["gpu"], model="wide", diary=str(diary := tmp_path / "diary"), fits=0)

    assert [result["value"] for result in results(farm, workflow)] == list(range(4))

    calls = read_lines(diary)
    assert any(call["card"] == SMALL and len(call["values"]) == 1 for call in calls)
    assert sorted(value for call in calls if call["card"] == LARGE for value in call["values"]) == list(range(4))


def test_a_batch_holds_items_of_one_setting_and_each_keeps_its_own_seed_and_result(farm, tmp_path):
    workflow, steps = flowq.Workflow(), [20 + 10 * (number % 2) for number in range(32)]
    value, setting = workflow.zip(range(32), steps)
    inputs = {"value": value, "steps": setting, "model": "mixed", "diary": str(diary := tmp_path / "diary")}
    workflow.add(pool_nodes.draw, id="work", **inputs).configure(tags=["gpu"])

    assert results(farm, workflow, seed=7) == [
        {"value": number, "steps": steps[number], "seed": derive_seed(7, "work", (number,), None)}
        for number in range(32)
    ]

    batches = [call["values"] for call in read_lines(diary)]
    assert max(map(len, batches)) == 8
    assert all(len({steps[number] for number in batch}) == 1 for batch in batches)


def test_a_batch_that_fails_is_split_until_only_the_bad_item_fails(farm, tmp_path):
    job = farm.run(each(pool_nodes.draw, 8, ["a100"], model="picky", diary=str(diary := tmp_path / "diary"), bad=5))

    assert [failure["key"] for failure in farm.api.failures(job.id)] == [[5]]
    assert [result["value"] for result in farm.values(job.id)] == [0, 1, 2, 3, 4, 6, 7]
    assert [len(call["values"]) for call in read_lines(diary) if 5 in call["values"]] == [8, 4, 2, 1]


@pytest.mark.slow
@pytest.mark.parametrize(("env", "place"), [(CARDS, [LARGE, "cuda"]), (NO_CARDS, ["none", "cpu"])], ids=["gpu", "cpu"])
def test_the_embedded_farm_uses_the_cards_or_says_that_gpu_work_runs_on_the_cpu(shell, env, place):
    shell.env.pop("CUDA_VISIBLE_DEVICES", None)
    each(pool_nodes.huge, 2).save(shell.folder / "huge.json")
    workers = () if env is CARDS else ("--workers", 1)

    done = shell.flowq("run", "huge.json", "--nodes", pool_nodes.__file__, "--out", "out", *workers, env=env)

    assert [line["value"] for line in shell.lines("out/outputs.jsonl")] == [place] * 2
    assert ("runs on the CPU" in done.stdout + done.stderr) == (env is NO_CARDS)
