"""One job's models and stages on simulated slots. Unless a test says otherwise, a load takes 2 s and an item 0.2 s."""

from collections import Counter

import pytest

from slot_simulator import Farm, Stage, shuffled

FOUR = dict.fromkeys("abcd", 100)
SKEWED = {"common": 280} | {f"rare-{number}": 6 for number in range(20)}
TWO_STAGES = (Stage("generate"), Stage("upscale"))


def first_models(farm):
    return Counter(next(task.model for task in farm.tasks if task.slot is slot) for slot in farm.slots.values())


@pytest.mark.parametrize("seed", range(4))
def test_four_shuffled_models_on_eight_slots_cost_one_load_a_slot(seed):
    farm = Farm(8, seed=seed)
    job = farm.submit(400, Stage(shuffled(FOUR, seed)))
    farm.run()
    assert farm.loads == 8
    assert job.seconds < 1.05 * 12


def test_slots_are_divided_among_models_by_backlog():
    farm = Farm(8)
    farm.submit(800, Stage(shuffled({"a": 500, "b": 200, "c": 100}, 0)))
    farm.run(1)
    assert first_models(farm) == {"a": 5, "b": 2, "c": 1}


def test_slots_are_divided_only_when_a_job_listed_model_by_model_is_all_in_sight():
    farm = Farm(8)
    farm.submit(8000, Stage(lambda key: "abcd"[key // 2000]))
    farm.run(1)
    assert first_models(farm) == dict.fromkeys("abcd", 2)


def test_rare_models_are_loaded_once_each_beside_a_common_one():
    farm = Farm(8)
    job = farm.submit(400, Stage(shuffled(SKEWED, 0)))
    farm.run()
    assert farm.loads == 20 + 4
    assert job.seconds < 1.05 * 16


@pytest.mark.parametrize(("items", "loads"), [(5, 0), (400, 7)])
def test_another_copy_is_loaded_only_when_that_ends_the_work_sooner(items, loads):
    farm = Farm(1)
    farm.submit(3, Stage("a"))
    farm.run().join(7)
    farm.submit(items, Stage("a"))
    assert farm.run().loads == 1 + loads


@pytest.mark.parametrize(("running_seconds", "slots"), [(1, 1), (60, 2)])
def test_the_time_that_the_holder_still_needs_counts(running_seconds, slots):
    farm = Farm(1)
    farm.submit(1, Stage("a", running_seconds))
    farm.run().join()
    farm.submit(1, Stage("a", running_seconds))
    job = farm.submit(1, Stage("a"), at=farm.now + 0.1)
    farm.run()
    assert len({task.slot for task in farm.tasks}) == slots
    assert job.seconds < 2.5


def test_a_holder_that_is_still_loading_does_not_keep_slow_items_from_an_idle_slot():
    farm = Farm(2)
    job = farm.submit(2, Stage("a", 10))
    farm.run()
    assert job.seconds < 13


def test_many_small_jobs_on_one_model_add_up_to_a_load():
    farm = Farm(1)
    farm.submit(3, Stage("a"))
    farm.run().join(3)
    jobs = [farm.submit(2, Stage("a")) for _ in range(40)]
    farm.run()
    assert max(job.seconds for job in jobs) < 6


def test_a_load_that_hides_in_the_first_item_is_counted_as_a_load():
    """As with ComfyUI, whose engine loads at once, and whose server then reads the checkpoint."""
    farm = Farm(1, load=0.001)
    latest = {}

    def seconds(key):
        changed, latest["model"] = latest.get("model") != key % 2, key % 2
        return 0.2 + 2 * changed

    job = farm.submit(1000, Stage(lambda key: "ab"[key % 2], seconds))
    farm.run()
    assert job.seconds < 1.07 * 200


def test_an_empty_slot_is_used_before_a_warm_one_is_emptied():
    farm = Farm(3, holding=["earlier"])
    [empty] = farm.join()
    farm.submit(1, Stage("a"))
    assert [task.slot for task in farm.run().tasks] == [empty]


def test_a_spare_copy_is_pushed_out_before_a_last_one():
    farm = Farm(1, holding=["only"])
    spare = farm.join(2, holding=["doubled"])
    farm.submit(1, Stage("a"))
    assert farm.run().tasks[0].slot in spare


def test_one_slot_loads_twenty_shuffled_models_once_each():
    farm = Farm(1)
    farm.submit(400, Stage(shuffled({f"model-{number}": 20 for number in range(20)}, 0)))
    assert farm.run().loads == 20


@pytest.mark.slow
def test_one_slot_neither_thrashes_nor_starves_twenty_models_that_the_window_keeps_refilling():
    farm = Farm(1, load=0.1, checked=False)
    job = farm.submit(3000, Stage(lambda key: f"model-{key % 20}", 0.1), window=1000)
    farm.run()
    assert job.seconds < 1.06 * 300
    assert len({task.model for task in farm.tasks if task.began < job.seconds / 2}) == 20


def test_the_rare_model_whose_key_blocks_a_stream_node_does_not_wait_for_the_common_one_to_end():
    farm = Farm(2, checked=False)
    job = farm.submit(100_000, Stage(lambda key: "rare" if key == 3 else "common"), window=2000)
    farm.run(120)
    assert 3 in job.finished
    assert farm.loads == 4


def test_a_slot_that_holds_several_models_goes_in_key_order():
    farm = Farm(1, capacity=3, holding="abc")
    job = farm.submit(60, Stage(shuffled(dict.fromkeys("abc", 20), 0)))
    farm.run()
    assert (list(job.finished), farm.loads) == (list(range(60)), 0)


@pytest.mark.slow
@pytest.mark.parametrize(("slots", "first"), [(1, 10), (4, 5)])
def test_two_stages_with_their_own_models_finish_images_from_the_start_without_thrashing(slots, first):
    farm = Farm(slots, checked=False)
    job = farm.submit(500 * slots, *TWO_STAGES)
    farm.run()
    assert job.first < first
    assert sum(time < job.seconds / 2 for time in job.finished.values()) > job.keys / 4
    assert job.seconds < 1.08 * (200 + 4)


@pytest.mark.slow
@pytest.mark.parametrize("upscale_seconds", [0.01, 2.0])
def test_two_stages_of_very_different_lengths_do_not_thrash(upscale_seconds):
    farm = Farm(4, checked=False)
    job = farm.submit(1500, Stage("generate"), Stage("upscale", upscale_seconds))
    farm.run()
    assert job.first < 7
    assert job.seconds < 1.08 * (1500 * (0.2 + upscale_seconds) / 4 + 2)


def test_a_short_first_stage_is_finished_before_its_model_is_pushed_out():
    farm = Farm(1)
    farm.submit(20, *TWO_STAGES)
    assert farm.run().loads == 2


def test_slots_with_room_for_both_stages_never_load_either_twice():
    farm = Farm(4, capacity=2)
    farm.submit(400, *TWO_STAGES)
    farm.run()
    assert max(slot.loads for slot in farm.slots.values()) == 2


def test_later_stages_go_first():
    farm = Farm(2)
    job = farm.submit(100, Stage(), Stage(), Stage())
    farm.run()
    assert job.first < 1
    assert sum(time < job.seconds / 2 for time in job.finished.values()) > 45


def test_a_later_stage_waits_for_a_full_batch_while_there_is_other_work():
    farm = Farm(2)
    job = farm.submit(400, Stage(), Stage(batch=8, gain=0.8))
    farm.run()
    assert job.first < 1
    assert sum(task.stage == 1 for task in farm.tasks) <= 400 / 8 + 6


def test_batches_are_full_and_of_one_kind():
    farm = Farm(2, holding="a")
    farm.submit(240, Stage("a", batch=8, kind=lambda key: key % 3))
    farm.run()
    assert all(len({key % 3 for key in task.keys}) == 1 for task in farm.tasks)
    assert Counter(len(task.keys) for task in farm.tasks)[8] >= 28


@pytest.mark.parametrize("holding", ["a", ""])
def test_the_last_batches_are_spread_over_idle_slots(holding):
    farm = Farm(8, holding=holding)
    farm.submit(16, Stage("a", 5, batch=8))
    assert [len(task.keys) for task in farm.run().tasks] == [2] * 8


def test_a_batch_is_not_split_for_slots_that_would_have_to_load_longer_than_it_runs():
    farm = Farm(1, load=20)
    farm.submit(1, Stage("a", batch=8))
    farm.run().join(7)
    farm.submit(16, Stage("a", batch=8))
    farm.run()
    assert farm.loads == 1
    # A new job's first task is small, since its items may take far longer than the last job's.
    assert [len(task.keys) for task in farm.tasks[1:]] == [2, 8, 6]


def test_eight_slots_on_short_tasks_are_busy_despite_a_slow_coordinator():
    farm = Farm(8, latency=0.02, jitter=0.2)
    job = farm.submit(1000, Stage(seconds=0.1))
    farm.run()
    assert sum(slot.busy for slot in farm.slots.values()) / 8 / job.seconds > 0.97


def test_tiny_items_share_tasks():
    farm = Farm(2, checked=False)
    farm.submit(10_000, Stage(seconds=0.0001))
    assert len(farm.run().tasks) < 40


def test_slow_items_share_no_task():
    farm = Farm(2)
    farm.submit(40, Stage(seconds=0.5))
    assert len(farm.run().tasks) == 40


def test_nothing_waits_behind_an_item_that_turns_out_slow():
    farm = Farm(2)
    job = farm.submit(4000, Stage(seconds=lambda key: 60 if key == 1000 else 0.001))
    farm.run()
    assert max(time for key, time in job.finished.items() if key != 1000) < 4
    overtaken = [key for key, time in job.finished.items() if key < 1500 and time > 2]
    assert overtaken == [1000]


def test_a_task_that_waits_behind_another_moves_to_a_slot_that_has_become_idle():
    farm = Farm(1, jitter=0)
    job = farm.submit(4, Stage(seconds=0.25))
    farm.run(0.55)
    [joined] = farm.join()
    farm.run()
    assert [task.keys for task in farm.tasks if task.slot is joined] == [[3]]
    assert job.seconds < 0.9


def test_slots_that_come_and_go_lose_no_work_and_little_time():
    farm = Farm(8)
    job = farm.submit(800, Stage(shuffled(dict.fromkeys("abcd", 200), 0)))
    for number, slot in enumerate(list(farm.slots.values())[:4]):
        farm.at(5 + number, slot.leave)
        farm.at(5 + number, farm.join)
    farm.run()
    assert len(job.finished) == 800
    assert job.seconds < 1.08 * (800 * 0.2 + 12 * 2) / 8
