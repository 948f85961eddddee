"""A job that makes no progress says why, with the real core and model slots."""

import pytest

from slot_simulator import Farm, Stage


def test_a_job_whose_calls_take_their_usual_time_says_nothing():
    farm = Farm(2, checked=False)
    job = farm.submit(8, Stage(seconds=50))
    for second in range(1, 190, 3):
        assert farm.run(second).jobs[0].waiting_for == [], second
    assert job.finished


@pytest.mark.slow
def test_a_call_that_hangs_is_named_with_its_slot_and_its_time():
    farm = Farm(1, checked=False)
    job = farm.submit(5, Stage(seconds=lambda key: 700 if key == 3 else 1))
    farm.run(50)
    assert job.waiting_for == []
    farm.run(80)
    assert job.waiting_for == ['slot-0, which has been running node "0" for over a minute.']
    farm.run(620)
    assert job.waiting_for == ['slot-0, which has been running node "0" for over ten minutes.']
    farm.run()
    assert job.waiting_for == []


def test_a_job_behind_a_more_urgent_one_says_so():
    farm = Farm(2, checked=False)
    urgent = farm.submit(100, Stage(seconds=1), priority=5)
    job = farm.submit(2, Stage(seconds=1), at=1)
    farm.run(20)
    assert urgent.waiting_for == []
    assert job.waiting_for == ['a slot. All that can run node "0" are working for jobs with a higher priority.']


@pytest.mark.slow
def test_each_of_hundreds_of_jobs_says_why_it_waits():
    farm = Farm(1, checked=False)
    jobs = [farm.submit(1, Stage(tags=["gpu"])) for _ in range(200)]
    farm.run(5)
    assert all(job.waiting_for[0].startswith("a slot tagged gpu.") for job in jobs)
