"""Fail-fast and loads that fail, with the real core and model slots."""

import pytest

from slot_simulator import Farm, Stage


def attempts(farm):
    return sum(len(task.keys) for task in farm.tasks)


def not_run(job):
    return sum(error.startswith("Not run") for error in job.errors)


@pytest.mark.parametrize("slots", [1, 8])
@pytest.mark.parametrize("seconds", [0.001, 0.1])
@pytest.mark.parametrize("bad", [range(100), range(280), [*range(130), *range(170, 300)]], ids=["row", "run", "ends"])
def test_bad_items_at_the_start_do_not_condemn_the_good_ones(slots, seconds, bad):
    farm = Farm(slots, load=0.1, fails=set(bad).__contains__, checked=slots > 1)
    job = farm.submit(300, Stage("model", seconds))
    farm.run()
    assert sorted(job.failed) == list(bad)
    assert not_run(job) == 0


def test_good_items_beyond_the_window_are_found():
    farm = Farm(2, fails=lambda key: key < 1000, checked=False)
    job = farm.submit(1100, Stage("model", 0.1), window=200)
    farm.run()
    assert sorted(job.finished) == list(range(1000, 1100))
    assert not_run(job) > 700


def test_good_items_that_trickle_in_after_bad_ones_are_found():
    farm = Farm(1, tags=["first"], checked=False)
    farm.join(2, tags=["second"], fails=lambda key: key < 150)
    job = farm.submit(200, Stage(seconds=1, tags=["first"]), Stage("model", 0.5, tags=["second"]))
    farm.run()
    assert sorted(job.finished) == list(range(150, 200))
    assert not_run(job) > 0


def test_a_node_that_never_works_costs_a_few_items_in_each_window():
    farm = Farm(8, fails=lambda key: True, checked=False)
    job = farm.submit(5000, Stage("model", 2.0), window=1000)
    farm.run()
    assert len(job.failed) == 5000
    assert 25 <= 5000 - not_run(job) <= 65
    assert "It went wrong." in job.errors[-1]
    assert farm.now < 90


def test_a_model_that_fails_does_not_hold_up_the_others():
    farm = Farm(4, fails=lambda key: key % 2, capacity=2, checked=False)
    job = farm.submit(1000, Stage(lambda key: "bad" if key % 2 else "good", 0.5), window=300)
    farm.run()
    assert sorted(job.finished) == list(range(0, 1000, 2))
    assert farm.now < 1.6 * 500 * 0.5 / 4


def test_without_fail_fast_every_item_gets_its_attempts():
    farm = Farm(2, fails=lambda key: True)
    job = farm.submit(100, Stage("model", 0.1), fail_fast=0)
    farm.run()
    assert (len(job.failed), not_run(job), attempts(farm)) == (100, 0, 300)


@pytest.mark.parametrize(("slots", "keys"), [(8, 20_000), (8, 200), (1, 200), (1, 1)])
def test_a_model_that_takes_ten_seconds_to_fail_costs_about_a_minute(slots, keys):
    farm = Farm(slots, load=10, cannot_load={"wrong"}, checked=keys < 1000)
    job = farm.submit(keys, Stage("wrong", 1.0), window=2000)
    farm.run()
    assert len(job.failed) == keys
    assert farm.now < 65
    assert "It went wrong." in job.errors
    assert all('no slot can load the model "wrong"' in error for error in job.errors if error.startswith("Not run"))


@pytest.mark.parametrize("fail_fast", [0, 25])
def test_slots_that_take_turns_to_fail_a_load_do_not_go_on_for_ever(fail_fast):
    farm = Farm(8, load=10, cannot_load={"wrong"})
    job = farm.submit(1, Stage("wrong", 1.0), fail_fast=fail_fast)
    farm.run(limit=200)
    assert job.errors == ["It went wrong."]
    assert farm.loads == 8 + 2


def test_the_one_slot_that_has_the_model_gets_all_its_work():
    farm = Farm(3, load=10, cannot_load={"rare"}, checked=False)
    farm.join()
    job = farm.submit(200, Stage("rare", 2.0))
    farm.run()
    assert len(job.finished) == 200
    assert farm.loads <= 1 + 3 * 3


def test_a_model_that_has_worked_is_waited_for_and_costs_no_item():
    farm = Farm(1, load=1, checked=False)
    job = farm.submit(100, Stage("model", 1.0))
    farm.run(20)
    farm.slots["slot-0"].leave()
    [slot] = farm.join(cannot_load={"model"})
    farm.run(300)
    assert job.waiting_for == ['the model "model", which no slot can load. It went wrong.']
    assert slot.loads < 40
    slot.cannot_load = ()
    farm.run()
    assert len(job.finished) == 100


def test_a_model_that_has_worked_and_stays_away_is_given_up_in_the_end():
    farm = Farm(1, load=1, checked=False)
    job = farm.submit(100, Stage("model", 1.0))
    farm.run(20)
    farm.slots["slot-0"].leave()
    farm.join(cannot_load={"model"})
    farm.run(limit=800)
    assert farm.now > 600
    assert not_run(job) > 70
