import pytest

from flowq.placement.lanes import Lane, Need, Pace, Share, Ticket


@pytest.mark.parametrize("avoid", [frozenset(), frozenset({"other"})])
@pytest.mark.parametrize(("megabytes", "taken"), [(0, 20), (1, 4), (100, 1)])
def test_large_inputs_do_not_share_a_task_without_bound(megabytes, taken, avoid):
    lane = Lane(Share(), "node", Need("type", "1", frozenset(), 0), "", 0, 1, Pace())
    for token in range(20):
        ticket = Ticket((token,))
        ticket.size, ticket.avoid = megabytes << 20, avoid
        lane.add(ticket, 0)
    assert len(lane.take(512, lambda _: True)) == taken
    assert lane.waiting == 20 - taken
