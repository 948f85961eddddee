"""Fail-fast must cost neither items nor time when its doubt is unfounded."""

import pytest

from slot_simulator import Farm, Stage


def test_a_call_that_hangs_does_not_hold_up_the_probes():
    farm = Farm(4, fails=lambda key: 0 < key < 50, checked=False)
    job = farm.submit(100, Stage("model", lambda key: 0.3 if key else 1000))
    farm.run(100)
    assert sorted(job.finished) == list(range(50, 100))


@pytest.mark.parametrize(("keys", "retries"), [(20, 2), (100, 0)], ids=["the last item", "no retries"])
def test_a_model_that_has_worked_costs_no_retry_while_it_is_away(keys, retries):
    farm = Farm(1, load=1, jitter=0, checked=False)
    job = farm.submit(keys, Stage("model", 1.0), retries=retries)
    farm.run(20.7)
    assert len(job.finished) == 19
    farm.slots["slot-0"].leave()
    [slot] = farm.join(cannot_load={"model"})
    farm.run(200)
    slot.cannot_load = ()
    farm.run()
    assert len(job.finished) == keys
