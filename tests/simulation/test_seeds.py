"""A few seconds of the simulator, and proof that it can fail. `make simulate` runs it for longer."""

import os
import subprocess
import sys

import pytest

from flowq.coordinator.core.invocations import invocation
from flowq.coordinator.core.runs.progress import ProgressReporter
from flowq.protocol import identity
from flowq.store import jobs, leadership
from flowq.store.statements import change
from simulation.scenario import Scenario

SEEDS = 16
SEARCHED = 400


@pytest.mark.parametrize("seed", range(SEEDS))
def test_the_guarantees_hold(seed):
    scenario = Scenario(seed)
    try:
        scenario.run()
    except Exception:
        print(*scenario.world.story()[-200:], sep="\n")
        raise


@pytest.mark.slow
def test_a_seed_replays_exactly_in_another_process():
    seed = next(seed for seed in range(SEEDS) if Scenario(seed).run().world.faults["leader killed"])
    code = f"from simulation.scenario import Scenario; print(*Scenario({seed}).run().world.story(), sep=chr(10))"
    # Other strings hash otherwise there, and so sets have another order.
    environment = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": os.pathsep.join(sys.path)}
    there = subprocess.check_output([sys.executable, "-c", code], env=environment)
    here = "\n".join(Scenario(seed).run().world.story())
    for line, own in zip(there.decode().splitlines(), here.splitlines(), strict=True):
        assert line == own


def first_failure(likely):
    """`likely` is a seed that found the fault when this was written, which spares the search."""
    for seed in (likely, *range(SEARCHED)):
        try:
            Scenario(seed).run()
        except AssertionError as error:
            print(f"Found by seed {seed}.")
            return str(error)
    pytest.fail(f"{SEARCHED} seeds did not notice.")


def test_it_catches_a_commit_that_does_not_check_its_epoch(monkeypatch):
    def unfenced(connection, sql, parameters=()):
        return change(connection, sql.replace("WHERE epoch = ? AND commits", "WHERE ? > 0 AND commits"), parameters)

    monkeypatch.setattr(leadership, "change", unfenced)
    assert "commits after it was replaced" in first_failure(6)


def test_it_catches_a_hash_that_leaves_out_the_nodes_version(monkeypatch):
    def unversioned(descriptor, seed, inputs):
        return identity.input_hash(descriptor.model_copy(update={"version": "1"}), seed, inputs)

    monkeypatch.setattr(invocation, "input_hash", unversioned)
    assert "has other results" in first_failure(0)


def test_it_catches_a_resume_that_keeps_an_outcome_whose_blob_is_lost(monkeypatch):
    monkeypatch.setattr(jobs, "supersede", lambda *_: None)
    assert "A resume has left" in first_failure(19)


def test_it_catches_a_cancel_that_is_lost_behind_a_pause(monkeypatch):
    def unconditional(connection, serial, columns):
        assignments = ", ".join(f"{column} = ?" for column in columns)
        change(connection, f"UPDATE jobs SET {assignments} WHERE serial = ?", (*columns.values(), serial))
        return False

    monkeypatch.setattr(jobs, "set_as_leader", unconditional)
    assert "A cancel was accepted, and the job is paused" in first_failure(53)


def test_it_catches_a_job_that_does_not_say_what_it_waits_for(monkeypatch):
    report = ProgressReporter.report
    monkeypatch.setattr(ProgressReporter, "report", lambda self, _, final=False: report(self, [], final))
    assert "has no slot, and does not say so" in first_failure(1)
