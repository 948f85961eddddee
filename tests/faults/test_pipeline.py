"""What happens behind a call, on one slot that reaches S3 over one line and Redis over another."""

import signal
import time
from contextlib import closing
from pathlib import Path

import PIL.Image
import pytest

import flowq
from faults import harm
from faults.rig import PACK as FAULT_PACK
from faults.rig import Job, Rig, doubling
from s3_server import aws_settings, point_at, s3_server
from servers import wait_for
from slow_line import SlowLine

pytestmark = pytest.mark.slow

PACK = Path(__file__).with_name("pipeline_nodes.py")


class DistantRig(Rig):
    def worker(self, *options, **more):
        env = aws_settings(self.to_store.url(self.env["AWS_ENDPOINT_URL"]))
        return super().worker(*options, env=env | {"FLOWQ_REDIS_URL": self.to_redis.url(self.valkey.url)}, **more)


@pytest.fixture(scope="module")
def _rig(tmp_path_factory):
    with s3_server("farm") as endpoint, pytest.MonkeyPatch.context() as patch:
        point_at(endpoint, patch)
        rig = DistantRig(tmp_path_factory.mktemp("rig"), workers=1, more_packs=[PACK], FLOWQ_STORAGE_URL="s3://farm/b")
        with closing(SlowLine()) as rig.to_store, closing(SlowLine()) as rig.to_redis, closing(rig):
            yield rig


@pytest.fixture(autouse=True)
def _lines_restored(_rig):
    yield
    for line in (_rig.to_store, _rig.to_redis):
        line.rtt = line.mbit = 0
        line.heal()


def painting(farm, count, **inputs):
    flow = flowq.Workflow()
    flow.output("image", flow.add("pipe.Paint", id="paint", number=flow.each(range(count)), **inputs))
    return Job(farm, flow)


def reds(job):
    pictures = (PIL.Image.open(job.farm.api.blobs.open(value["sha256"])) for value in job.values())
    return [picture.getpixel((0, 0))[0] for picture in pictures]


def drawn_once_it_has_stopped(job, at_least):
    wait_for(lambda: len(job.lines("paint")) >= at_least, what=job.farm.logs)
    seen = None
    while seen != (seen := len(job.lines("paint"))):
        time.sleep(1)
    return seen


def is_whole(job, count):
    return (job.end().status, reds(job), job.repeated("paint")) == ("completed", list(range(count)), {})


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_node_may_change_its_picture_after_handing_it_on(farm, wrapped):
    flow = flowq.Workflow()
    flow.output("image", flow.add("pipe.Repaint", count=20, wrapped=wrapped))
    job = Job(farm, flow)
    assert (job.end().status, reds(job)) == ("completed", list(range(20)))


def test_a_node_may_change_an_input_that_was_decoded_ahead(farm):
    flow = flowq.Workflow()
    flow.output("red", flow.add("pipe.Red", image=flow.add("pipe.Paint", number=flow.each([7] * 20 + [8] * 20))))
    job = Job(farm, flow)
    assert (job.end().status, job.values()) == ("completed", [7] * 20 + [8] * 20)


def test_an_error_behind_a_call_fails_its_own_item_alone(farm):
    flow = flowq.Workflow()
    flow.output("image", flow.add("pipe.Unwritable", number=flow.each(range(12)), bad=5))
    job = Job(farm, flow)
    job.end()
    assert reds(job) == [number for number in range(12) if number != 5]
    assert [(failure["key"], "chunks" in failure["error"]) for failure in job.failures()] == [([5], True)]


def test_the_card_goes_on_while_the_store_is_silent_and_nothing_is_drawn_again(farm):
    farm.to_store.hole()
    job = painting(farm, 6, seconds=0.05)
    wait_for(lambda: len(job.lines("paint")) == 6, what=farm.logs)
    assert job.generations("paint") == []
    farm.to_store.heal()
    assert is_whole(job, 6)


@pytest.mark.parametrize(("side", "seconds", "most"), [(2048, 0, 7), (128, 0.6, 9)])
def test_a_full_pipeline_holds_the_slot_back(farm, side, seconds, most):
    """By bytes, at 16 MB a picture, and by tasks."""
    farm.to_store.hole()
    job = painting(farm, 11, side=side, seconds=seconds)
    assert drawn_once_it_has_stopped(job, 4) <= most
    farm.to_store.heal()
    assert is_whole(job, 11)


def test_values_that_wait_behind_a_picture_fill_the_pipeline_too(farm):
    farm.to_store.hole()
    flow = flowq.Workflow()
    flow.add("pipe.PictureThenText", id="paint")
    job = Job(farm, flow)
    assert drawn_once_it_has_stopped(job, 10) <= 17
    farm.api.stop(job.id, "cancel")


def test_a_slot_whose_store_fails_says_so_and_counts_the_time_as_the_lines(make_farm, tmp_path):
    store = harm.FailingStore(tmp_path)
    farm = make_farm(packs=[FAULT_PACK, PACK], FLOWQ_STORAGE_URL=store.url, FAULTS_FOLDER=str(tmp_path))
    farm.coordinator()
    farm.worker()
    farm.wait_for_slots(1)
    mend = store.writes.spoil()
    flow = flowq.Workflow()
    flow.add("pipe.Paint", number=1)
    job = farm.submit(flow)
    wait_for(lambda: any(slot.line_share > 0.2 and slot.notes for slot in farm.slots()), what=farm.logs)
    mend()
    assert farm.wait(job).status == "completed"
    wait_for(lambda: not any(slot.notes for slot in farm.slots()), 10)


def test_sigterm_stores_what_was_drawn(farm):
    farm.to_store.hole()
    job = painting(farm, 4, seconds=0.05)
    wait_for(lambda: len(job.lines("paint")) == 4)
    time.sleep(0.2)
    farm.workers[0].send_signal(signal.SIGTERM)
    wait_for(lambda: [slot.state for slot in farm.slots()] == ["draining"], what=farm.logs)
    farm.to_store.heal()
    assert farm.workers[0].wait(30) == 0
    assert is_whole(job, 4)


def test_a_crash_is_charged_to_the_running_item_and_not_to_those_behind_it(farm):
    farm.to_store.rtt = 1
    job = painting(farm, 4, seconds=0.3, fatal=2)
    job.running(2, times=2, what="paint")
    farm.to_store.rtt = 0
    job.end()
    assert (reds(job), [failure["key"] for failure in job.failures()]) == ([0, 1, 3], [[2]])


def test_a_cancel_does_not_wait_for_a_silent_store(farm):
    farm.to_store.hole()
    job = painting(farm, 3, side=129)
    wait_for(lambda: job.lines("paint"))
    farm.api.stop(job.id, "cancel")
    assert (farm.wait(job.id, 10).status, job.values()) == ("cancelled", [])


def test_large_values_travel_as_blobs_and_leave_none_behind(farm):
    """Redis would need a minute for each of these, on this line."""
    farm.to_redis.mbit = 2
    flow, stored = flowq.Workflow(), lambda: {blob.sha256 for blob in farm.api.blobs.entries()}
    flow.output("length", flow.add("pipe.Length", id="length", text=flow.add("pipe.Large", id="large", size=20 << 20)))
    before, job = stored(), Job(farm, flow)
    assert (job.end().status, job.values()) == ("completed", [20 << 20])
    assert job.repeated("large") == job.repeated("length") == {}
    wait_for(lambda: stored() <= before)


def test_a_distant_slot_gives_back_a_task_that_it_claimed_behind_a_late_one(farm):
    farm.to_redis.rtt = 0.05
    time.sleep(4.5)  # It takes the shortest of its last ten round trips.
    job = Job(farm, doubling(12, odd=3, seconds=0.3))
    job.running(3)
    near = Rig.worker(farm)
    try:
        assert job.committed(11) == set(range(12)) - {3}
        job.ends_undisturbed(12)
        assert job.repeated() == {}
    finally:
        near.terminate()
        near.wait()


def test_a_process_that_is_replaced_stores_its_pictures_first(farm):
    harm.kill(farm.workers.pop())
    farm.workers.append(farm.worker("--max-tasks", 1))
    farm.mend().to_store.rtt = 0.5
    job = painting(farm, 3, side=130, seconds=0.3)
    assert is_whole(job, 3)
    assert len({process for _, _, process, _ in job.lines("paint")}) > 1
