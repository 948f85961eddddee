import pytest

from flowq.placement.queues import JobShare, QueuedInvocation, ReadyQueue, Requirements, RunningMean


@pytest.mark.parametrize("avoid", [frozenset(), frozenset({"other"})])
@pytest.mark.parametrize(("megabytes", "taken"), [(0, 20), (1, 4), (100, 1)])
def test_large_inputs_do_not_share_a_task_without_bound(megabytes, taken, avoid):
    queue = ReadyQueue(JobShare(), "node", Requirements("type", "1", frozenset(), 0), "", 0, 1, RunningMean())
    for token in range(20):
        invocation = QueuedInvocation((token,))
        invocation.size, invocation.avoid = megabytes << 20, avoid
        queue.add(invocation, 0)
    assert len(queue.take(512, lambda _: True)) == taken
    assert queue.waiting == 20 - taken
