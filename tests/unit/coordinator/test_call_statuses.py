from itertools import pairwise, product

import pytest

from flowq.provenance.call_log import CallRef
from flowq.provenance.statuses import CALL_TRANSITIONS, NODE_TRANSITIONS, project


@pytest.mark.parametrize("table", [CALL_TRANSITIONS, NODE_TRANSITIONS], ids=["calls", "nodes"])
def test_every_history_moves_only_along_the_table_and_every_status_is_reached(table):
    reached = set()
    for history in product(table, repeat=4):
        statuses = [project(table, history[:length]) for length in range(5)]
        assert all(after == before or after in table[before] for before, after in pairwise(statuses))
        reached.update(statuses)
    assert reached == set(table)


@pytest.mark.parametrize("ending", ["completed", "failed", "aborted"])
def test_nothing_that_comes_late_changes_a_call_that_has_ended(ending):
    assert project(CALL_TRANSITIONS, ["running", ending, *CALL_TRANSITIONS]) == ending


def test_a_call_that_never_ran_can_neither_complete_nor_fail():
    assert project(CALL_TRANSITIONS, ["completed", "failed"]) == "pending"


def test_no_two_calls_or_edges_share_an_id_whatever_their_nodes_are_called():
    names = ["a", "a@1", "a@1/b", "a%401", "a@->a", "a->a", "1"]
    ids = [CallRef(*parts).id for parts in product(names, [(), (1,), (1, 1), (11,)], ["", "b", "b@"])]
    edges = {f"{source}->{target}" for source, target in product(ids, ids)}
    assert len(edges) == len(ids) ** 2
