import sys
from concurrent.futures import ThreadPoolExecutor

from flowq_worker.slot.shared_state import SharedState, Stage


def test_threads_that_hold_tasks_at_once_never_get_the_same_place(tmp_path, request):
    """As when a request to unload runs on the nodes' thread while another thread claims the next task."""
    usual = sys.getswitchinterval()
    request.addfinalizer(lambda: sys.setswitchinterval(usual))
    sys.setswitchinterval(1e-6)
    shared = SharedState(str(tmp_path))

    def times_overwritten(task):
        lost = 0
        for _ in range(2000):
            place = shared.hold(task, Stage.AHEAD)
            lost += task not in [held.task for held in shared.held()]
            shared.set_stage(place, None)
        return lost

    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(times_overwritten, "abcd")) == [0] * 4
