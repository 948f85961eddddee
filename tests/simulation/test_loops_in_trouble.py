"""Jobs with Loops under the simulator's faults. `make simulate ARGS=--loops` runs more of them."""

import pytest

from flowq.coordinator.core.invocations import invocation
from flowq.sdk.context import derive_seed
from loop_faults import plant
from simulation.scenario import Scenario
from simulation.workloads import looping, redrawn


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_the_guarantees_hold_for_loops(seed):
    Scenario(seed, workload=looping).run()


def run_seeds(workload):
    for seed in range(100):
        Scenario(seed, workload=workload).run()


@pytest.mark.slow
def test_it_catches_a_loop_that_makes_one_pass_too_many(monkeypatch):
    plant(monkeypatch, "one pass too many")
    with pytest.raises(AssertionError, match=r"Guarantee [13]"):
        run_seeds(looping)


@pytest.mark.slow
def test_it_catches_a_cache_key_that_leaves_out_the_pass(monkeypatch):
    monkeypatch.setattr(
        invocation, "derive_seed", lambda seed, node, key, chunk: derive_seed(seed, node, key[:1], chunk)
    )
    with pytest.raises(AssertionError, match=r"Guarantee [13]"):
        run_seeds(redrawn)
