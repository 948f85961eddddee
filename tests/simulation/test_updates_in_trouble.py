"""A few seeds of updates among faults, and proof that they can fail. `python -m simulation --updates` runs more."""

import pytest

from flowq.store import results_by_inputs
from simulation.updates import UpdateScenario

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(4))
def test_an_update_gives_what_a_new_job_would_and_draws_nothing_twice(seed):
    scenario = UpdateScenario(seed)
    try:
        scenario.run()
    except Exception:
        print(*scenario.world.story()[-200:], sep="\n")
        raise


def test_it_catches_an_update_that_relies_on_the_cache(monkeypatch):
    monkeypatch.setattr(results_by_inputs, "add", lambda *_: None)
    with pytest.raises(AssertionError, match="again"):
        for seed in range(20):
            UpdateScenario(seed).run()
