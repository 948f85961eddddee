"""Several jobs, pools and faults on simulated slots. Unless a test says otherwise, a load takes 2 s, an item 0.2 s."""

import random
import sys
from collections import Counter

import pytest

from flowq.coordinator.core.lifecycle import retries
from slot_simulator import Farm, Stage


def endless(farm, *stages, **options):
    return farm.submit(100_000, *stages, window=200, **options)


@pytest.fixture
def no_retry_pause(monkeypatch):
    """Any time that a retry then waits is placement's."""
    monkeypatch.setattr(retries, "_FIRST_PAUSE", 0)


def test_a_higher_priority_takes_every_slot_at_its_next_task():
    farm = Farm(4)
    endless(farm, Stage("a"))
    urgent = farm.submit(100, Stage("b"), priority=1, at=5)
    farm.run(urgent)
    assert urgent.seconds < 0.25 + 2 + 100 * 0.2 / 4 + 0.4
    assert not [task for task in farm.tasks if task.job is not urgent and 5.01 < task.began < 11.5]


def test_a_lower_priority_gets_the_slots_that_a_higher_one_cannot_use():
    farm = Farm(1, tags=["gpu"])
    farm.join(2)
    endless(farm, Stage(tags=["gpu"]), priority=1)
    humble = farm.submit(20, Stage())
    farm.run(humble)
    assert humble.seconds < 2.3


@pytest.mark.slow
@pytest.mark.parametrize("models", ["aaa", "abc"])
def test_jobs_get_equal_numbers_of_slots_whatever_their_items_take(models):
    farm = Farm(6)
    seconds = (0.1, 0.5, 2)
    jobs = [
        endless(farm, Stage(model, each), at=3 * n) for n, (model, each) in enumerate(zip(models, seconds, strict=True))
    ]
    farm.run(50)
    for job, each in zip(jobs, seconds, strict=True):
        assert sum(time > 20 for time in job.finished.values()) * each / 30 == pytest.approx(2, rel=0.1)


def test_an_odd_slot_does_not_go_back_and_forth_between_jobs():
    farm = Farm(8)
    for model in "abc":
        endless(farm, Stage(model))
    assert farm.run(20).loads == 8


def test_jobs_that_start_together_divide_the_idle_slots_though_one_takes_longer_to_evaluate():
    farm = Farm(8)
    farm.submit(100, Stage("a"))
    farm.submit(2000, Stage("b"))
    assert Counter(task.model for task in farm.run(1).tasks) == {"a": 4, "b": 4}


def test_a_job_that_takes_long_to_evaluate_keeps_idle_slots_from_another_only_briefly():
    farm = Farm(8, checked=False)
    quick = farm.submit(100, Stage("a"))
    farm.submit(40_000, Stage(tags=["absent"]), window=40_000)
    farm.run(1)
    assert max(quick.begun) < 0.12


def test_one_slot_is_shared_by_time_and_not_by_tasks():
    farm = Farm(1)
    slow, quick = endless(farm, Stage(seconds=5)), endless(farm, Stage(seconds=0.2))
    farm.run(200)
    assert len(slow.finished) * 5 == pytest.approx(len(quick.finished) * 0.2, rel=0.25)


@pytest.mark.slow
def test_jobs_with_their_own_models_take_long_turns_on_one_slot():
    farm = Farm(1, checked=False)
    jobs = [endless(farm, Stage(model)) for model in "abc"]
    farm.run(620)
    assert farm.loads <= 8
    assert all(900 < len(job.finished) < 1200 for job in jobs)


@pytest.mark.parametrize("slots", [1, 8])
@pytest.mark.parametrize("model", ["a", "b"])
@pytest.mark.parametrize("arrival", [20.0, 20.3, 20.6, 20.9])
def test_a_two_image_job_starts_at_the_next_free_slot_behind_a_huge_one(slots, model, arrival):
    farm = Farm(slots, jitter=0.02)
    endless(farm, Stage("a", 1.0))
    small = farm.submit(2, Stage(model, 1.0), at=arrival)
    farm.run(small)
    assert small.begun[0] - min(task.began for task in farm.tasks if task.began > arrival) < 0.05
    assert small.seconds < 5.3


def test_a_stream_of_new_jobs_does_not_starve_an_old_one():
    farm = Farm(1, holding="a")
    old = endless(farm, Stage("a"))
    for number in range(200):
        farm.submit(1, Stage("a"), at=number * 0.2)
    farm.run(40)
    assert sum(time > 20 for time in old.finished.values()) >= 3


def test_many_equal_jobs_do_not_push_out_each_others_models():
    farm = Farm(4, checked=False)
    for number in range(60):
        farm.submit(10, Stage(f"model-{number}"))
    assert farm.run().loads <= 60 + 4


def test_a_paused_job_gets_no_more_slots():
    farm = Farm(2)
    stopped, other = endless(farm, Stage()), farm.submit(100, Stage())
    farm.run(2).pause(stopped)
    farm.run(other)
    assert max(stopped.begun) < 2.3


@pytest.mark.parametrize("scarce", [{"tags": ["gpu"]}, {"vram_gb": 80}])
def test_work_that_few_slots_can_take_is_not_starved_by_a_later_stage_that_any_can(scarce):
    farm = Farm(6)
    farm.join(2, **scarce)
    job = farm.submit(200, Stage("a", **scarce), Stage(seconds=0.5))
    farm.run()
    assert job.seconds < 1.06 * (2 + 200 * 0.2 / 2 + 0.5)
    assert job.first < 3


def test_a_scarce_later_stage_gets_its_slots_back_from_an_earlier_one():
    farm = Farm(6)
    farm.join(2, tags=["gpu"])
    job = farm.submit(300, Stage(seconds=0.3), Stage("a", tags=["gpu"]))
    farm.run()
    assert job.seconds < 1.06 * (0.3 + 2 + 300 * 0.2 / 2)


def test_a_tagged_job_gets_its_slots_from_an_untagged_one():
    farm = Farm(2, tags=["gpu"])
    farm.join(6)
    endless(farm, Stage())
    tagged = farm.submit(100, Stage("a", tags=["gpu"]), at=1)
    farm.run(tagged)
    assert tagged.seconds < 1.06 * (2 + 100 * 0.2 / 2)


def test_untagged_work_leaves_the_better_slot_free():
    farm = Farm(1, tags=["gpu"], vram_gb=80)
    [plain] = farm.join(vram_gb=0)
    farm.submit(1, Stage())
    assert [task.slot for task in farm.run().tasks] == [plain]


def test_work_that_no_slot_can_take_waits_for_one_and_holds_up_nothing():
    farm = Farm(2)
    waiting, other = farm.submit(4, Stage(tags=["gpu"]), priority=1), farm.submit(10, Stage())
    farm.run(30)
    assert (len(waiting.begun), len(other.finished)) == (0, 10)
    farm.join(tags=["gpu"])
    assert len(farm.run().jobs[0].finished) == 4


def test_a_retry_goes_to_another_slot_even_if_that_must_load(no_retry_pause):
    farm = Farm(1, holding="a", fails=lambda key: True)
    [sound] = farm.join()
    job = farm.submit(1, Stage("a"))
    farm.run()
    assert [task.slot is sound for task in farm.tasks] == [False, True]
    assert job.seconds < 2.6


def test_a_slot_that_fails_everything_costs_no_item():
    farm = Farm(1, fails=lambda key: True)
    farm.join()
    job = farm.submit(300, Stage())
    farm.run()
    assert (len(job.finished), job.failed) == (300, [])


@pytest.mark.parametrize("slots", [1, 2])
def test_an_item_that_fails_everywhere_uses_up_its_retries_at_once(slots, no_retry_pause):
    farm = Farm(slots, fails=lambda key: key == 0)
    job = farm.submit(1, Stage())
    farm.run()
    assert (job.failed, len({task.slot for task in farm.tasks})) == ([0], slots)
    assert farm.now < 1


@pytest.mark.parametrize("slots", [1, 2])
def test_a_retry_waits_for_its_pause_and_at_most_a_tick_longer(slots):
    farm = Farm(slots, jitter=0, fails=lambda key: True)
    job = farm.submit(1, Stage())
    farm.run()
    first, second, third = job.begun
    assert 0.25 < second - first - 0.2 < 0.25 + 0.06
    assert 1 < third - second - 0.2 < 1 + 0.06


def test_a_retry_returns_to_its_slot_when_the_only_other_is_taken_for_hours():
    farm = Farm(1)
    farm.submit(1, Stage(seconds=10_000))
    failures = iter([True])
    farm.run(1).join(fails=lambda key: next(failures, False))
    job = farm.submit(1, Stage(), Stage())
    farm.run(job, limit=20_000)
    assert job.seconds < 20_000 / 50


def test_a_slot_that_cannot_load_a_model_costs_no_item_and_still_does_other_work():
    farm = Farm(1, cannot_load=("a",))
    farm.join()
    job = farm.submit(100, Stage(lambda key: "ab"[key % 2]))
    farm.run()
    assert len(job.finished) == 100
    assert {task.model for task in farm.tasks if task.keys and task.slot.cannot_load} == {"b"}


def test_items_fail_when_no_slot_can_load_their_model():
    farm = Farm(3, cannot_load=("a",))
    job = farm.submit(3, Stage("a"))
    farm.run()
    assert sorted(job.failed) == [0, 1, 2]


@pytest.mark.parametrize("seed", range(20))
def test_any_mix_of_jobs_slots_and_faults_ends_with_every_key_settled_once(seed):
    dice = random.Random(seed)
    farm = Farm(1, tags=["gpu"], vram_gb=80, seed=seed, jitter=dice.choice([0, 0.1, 1]), load=dice.choice([0.01, 1]))

    def stage():
        models, kinds = dice.choice([[""], ["a"], ["a", "b", "c"]]), dice.randint(1, 3)
        batch = dice.choice([1, 4])
        return Stage(
            lambda key: models[key % len(models)],
            dice.choice([0.001, 0.05, 0.5]),
            tags=dice.choice([(), ("gpu",)]),
            vram_gb=dice.choice([0, 0, 40]),
            batch=batch,
            kind=(lambda key: key % kinds) if batch > 1 else None,
        )

    for _ in range(dice.randint(0, 6)):
        [slot] = farm.join(
            tags=dice.choice([(), ("gpu",)]),
            capacity=dice.randint(1, 3),
            fails=dice.choice([lambda key: False, lambda key: key % 5 == 0]),
            cannot_load=dice.choice([(), (), ("b",)]),
        )
        if dice.random() < 0.4:
            farm.at(dice.uniform(0, 5), dice.choice([slot.leave, slot.die]))
    for _ in range(dice.randint(1, 4)):
        stages = [stage() for _ in range(dice.randint(1, 3))]
        farm.submit(dice.randint(1, 40), *stages, priority=dice.randint(0, 1), at=dice.uniform(0, 4), window=16)
    farm.run(limit=1000)
    for job in farm.jobs:
        assert sorted([*job.finished, *job.failed]) == list(range(job.keys))


def calls_in_placement(action):
    """A count of function calls, which is a cost that does not depend on the machine."""
    calls = Counter()
    sys.setprofile(lambda frame, event, _: calls.update([(event, frame.f_globals.get("__package__"))]))
    try:
        action()
    finally:
        sys.setprofile(None)
    return calls["call", "flowq.placement"]


def test_a_turn_in_which_nothing_changed_costs_nothing():
    farm = Farm(50, checked=False)
    farm.submit(1000, Stage(lambda key: f"model-{key % 20}", tags=["absent"]))
    scheduler, now = farm.run(2).scheduler, farm.now + 1
    scheduler.place(now)
    assert calls_in_placement(lambda: (scheduler.place(now + 0.001), scheduler.recalls(now + 0.001))) == 2


def cost_per_item(slots):
    farm = Farm(slots, checked=False)
    job = farm.submit(100_000, Stage(lambda key: f"model-{key % 5}", 1.0), window=2000)
    before = len(farm.run(6).tasks)
    calls = calls_in_placement(lambda: farm.run(8))
    assert job.finished
    return calls / (len(farm.tasks) - before)


@pytest.mark.slow
def test_the_cost_of_placing_an_item_does_not_grow_with_the_slots():
    assert cost_per_item(200) < 1.2 * cost_per_item(10)


def test_the_empty_queues_of_a_long_graph_cost_nothing():
    def cost(stages):
        farm = Farm(2, checked=False)
        farm.submit(1, *[Stage(seconds=0.001)] * stages)
        return calls_in_placement(farm.run) / stages

    assert cost(200) < 1.2 * cost(10)


@pytest.mark.parametrize("each", [20, 21, 22])
def test_a_jobs_last_items_are_shared_evenly_although_three_would_fit_in_a_task(each):
    farm = Farm(8)
    farm.run(farm.submit(8 * each, Stage(seconds=0.1)))
    assert list(Counter(id(task.slot) for task in farm.tasks for _ in task.keys).values()) == [each] * 8
