"""A few seeds of redos among faults, and proof that they can fail. `python -m simulation --redos` runs more."""

import pytest

from flowq.store import reuse
from simulation.redos import RedoScenario


@pytest.mark.parametrize("seed", range(3))
def test_a_redo_replaces_the_rejected_images_for_good_and_no_others(seed):
    scenario = RedoScenario(seed)
    try:
        scenario.run()
    except Exception:
        print(*scenario.world.story()[-200:], sep="\n")
        raise
    assert any(scenario.rejected.values())


def test_it_catches_a_leader_that_forgets_the_new_seeds(monkeypatch):
    monkeypatch.setattr(reuse, "redraws", lambda *_: {})
    with pytest.raises(AssertionError, match="has come back"):
        for seed in range(10):
            RedoScenario(seed).run()
