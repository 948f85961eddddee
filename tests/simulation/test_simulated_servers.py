"""The real core, with model slots whose servers differ and go away."""

import random
from collections import Counter
from itertools import pairwise

import pytest

from flowq.sdk.engines import plugin as engines
from simulation import fronted, workloads
from simulation.farm import Farm
from simulation.scenario import Scenario


@pytest.fixture
def make(monkeypatch):
    """No item kills a server or needs a large one, unless the test says so. Each farm notes what its servers meet."""
    for name in ("kills_servers", "is_large"):
        monkeypatch.setattr(fronted, name, lambda _: False)
    obstacle, met = fronted.Monitor.obstacle, []

    def noting(monitor, number, place):
        met.append((monitor._server.name, number, signal := obstacle(monitor, number, place)))
        return signal

    def make(slots, closed=False):
        farm = Farm(slots=slots, closed=closed)
        monkeypatch.setattr(engines, "_installed", [fronted.Plugin()])
        farm.met = met
        return farm

    monkeypatch.setattr(fronted.Monitor, "obstacle", noting)
    return make


def submit(farm, count, **options):
    farm.submit("job", workloads.renders(random.Random(0), count).workflow, **options)


def errors(farm):
    farm.wait("job")
    return {tuple(failure["key"]): failure["error"] for failure in farm.api.failures("job")}


def waiting_for(farm, seconds=3):
    farm.world.run(seconds)
    return farm.api.job("job").progress.waiting_for


@pytest.mark.parametrize("seed", [1])
def test_the_guarantees_hold_while_servers_come_to_harm(seed):
    assert Scenario(seed, servers=True).run().world.faults["server dies under an item"]


def test_no_server_is_sent_what_its_inventory_lacks_and_each_still_gets_the_rest(make):
    submit(farm := make(3), 60)
    assert errors(farm) == {}
    assert {need for *_, signal in farm.met if signal for need in signal.lacks} <= {fronted.STYLE}
    assert {server for server, _, signal in farm.met if not signal} == {"server-0", "server-1", "server-2"}


def test_a_slot_keeps_to_one_checkpoint_and_one_lora_while_they_have_work(make):
    submit(farm := make(1), 60)
    assert errors(farm) == {}
    used = [fronted.foreseen(number) for _, number, _ in farm.met]
    assert sum(one != other for one, other in pairwise(used)) <= 7, used


def test_the_only_server_restarting_many_times_fails_nothing(make):
    submit(farm := make(1), 80, retries=0, fail_fast=1)
    farm.world.rates = {"server dies under an item": 0.15}
    assert errors(farm) == {}
    assert farm.world.faults["server dies under an item"] > 8


def test_a_server_that_dies_of_everything_for_a_while_fails_nothing(make):
    submit(farm := make(1), 30, retries=0, fail_fast=1)
    farm.world.rates = {"server dies under an item": 1}
    assert farm.world.run(60, lambda: farm.world.faults.total() >= 12)
    farm.world.rates = {}
    assert errors(farm) == {}


@pytest.mark.parametrize(("count", "restarts"), [(24, 5), (1, 9)])
def test_an_item_that_kills_its_server_costs_a_bounded_number_of_restarts(make, monkeypatch, count, restarts):
    monkeypatch.setattr(fronted, "kills_servers", lambda number: number == 0)
    submit(farm := make(1), count)
    farm.node_seconds = [0.4]  # So that a task has one item.
    [(key, error)] = errors(farm).items()
    assert key == (0,) and f"went away each of the {restarts} times" in error


def test_a_run_of_such_items_costs_two_restarts_each_once_the_first_is_found(make, monkeypatch):
    monkeypatch.setattr(fronted, "kills_servers", lambda number: 12 <= number < 36)
    submit(farm := make(1), 48, fail_fast=0)
    assert errors(farm).keys() == {(number,) for number in range(12, 36)}
    assert sum(signal is not None and signal.involvement == "running" for *_, signal in farm.met) <= 2 * 24 + 25


def test_one_item_running_out_of_memory_sends_those_like_it_to_the_larger_server(make, monkeypatch):
    monkeypatch.setattr(fronted, "is_large", lambda _: True)
    farm = make(2)
    farm.servers["slot-1"].missing_until = {}
    submit(farm, 90, retries=0)
    assert errors(farm) == {}
    assert 0 < Counter(server for server, *_ in farm.met)["server-1"] <= 18


def test_things_that_are_only_on_different_servers_are_named_together(make):
    farm = make(2)
    farm.servers["slot-0"].missing_until = {fronted.CHECKPOINTS[0]: 1e9}
    farm.servers["slot-1"].missing_until = {fronted.LORAS[0]: 1e9}
    submit(farm, 1)
    [reason] = waiting_for(farm)
    assert reason.startswith('a served server that has the LoRA "lora-0" and the checkpoint "checkpoint-0" together.')


def test_items_that_wait_for_a_file_do_not_fill_the_window_and_hold_up_the_rest(make):
    farm = make(1)
    farm.servers["slot-0"].missing_until = {fronted.CHECKPOINTS[0]: 1e9}
    submit(farm, 30, window=2)
    assert farm.world.run(30, lambda: len(farm.met) == 20)
    assert waiting_for(farm, 1)[0].startswith('a served server that has the checkpoint "checkpoint-0".')
    farm.servers["slot-0"].missing_until = {}
    assert errors(farm) == {}


def test_an_item_that_only_a_small_server_has_the_files_for_is_tried_there(make, monkeypatch):
    monkeypatch.setattr(fronted, "is_large", lambda _: True)
    farm = make(2)
    farm.servers["slot-0"].missing_until, farm.servers["slot-1"].missing_until = {fronted.LORAS[1]: 1e9}, {}
    farm.world.run(2)
    farm.servers["slot-0"].away_until = 6
    submit(farm, 12, fail_fast=0)
    assert errors(farm) == {(number,): fronted.OUT_OF_MEMORY for number in range(1, 12, 2)}


def test_many_paused_slots_are_one_reason(make):
    farm = make(4)
    for server in farm.servers.values():
        server.away_until = 10
    submit(farm, 5)
    assert waiting_for(farm) == [
        "the servers of 4 slots, which are paused. `flowq workers` lists them. It does not answer."
    ]
    assert errors(farm) == {}


def test_a_closed_farm_refuses_only_once_every_server_has_answered(make):
    farm = make(2, closed=True)
    for server in farm.servers.values():
        server.missing_until = {fronted.CHECKPOINTS[1]: 1e9}
    farm.world.run(2)
    farm.servers["slot-1"].away_until = 10
    submit(farm, 6, fail_fast=1)
    assert len(waiting_for(farm)) == 2 and not farm.api.job("job").failures
    assert errors(farm).keys() == {(1,), (4,)}


def test_a_closed_farm_waits_for_what_a_server_had_earlier_in_the_run(make):
    farm = make(1, closed=True)
    farm.node_seconds = [0.5]
    submit(farm, 30)
    farm.world.run(3)
    farm.servers["slot-0"].missing_until = dict.fromkeys(fronted.LORAS, 15)
    assert 'the LoRA "lora-' in waiting_for(farm, 5)[0]
    assert errors(farm) == {}
