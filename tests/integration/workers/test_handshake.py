"""Workers announce their nodes. One that does not match gets no work, and the commands say why."""

import msgpack
import pytest

import flowq
from servers import wait_for

PACK = """
import flowq

@flowq.node("remote.Which", version={version})
def which(value: int) -> str:
    return f"{{value}} by version {version}"

@flowq.stream_node("remote.Fold", inputs=["value"], outputs={{"output": flowq.aggregate("value")}})
async def fold(inputs, outputs):
    await outputs.emit("output", 0)
"""


@pytest.fixture(scope="module")
def farm(make_shared_farm):
    farm = make_shared_farm()
    for version in (1, 2):
        (farm.folder / f"version{version}.py").write_text(PACK.format(version=version))
    workflow = flowq.Workflow()
    workflow.add("remote.Which", value=workflow.each([1, 2]))
    workflow.save(farm.folder / "which.json")
    farm.coordinator()
    return farm


@pytest.mark.slow
def test_a_coordinator_runs_a_node_whose_code_only_the_worker_has_and_a_pool_scales_from_zero(farm):
    first = farm.worker(packs=["version1.py"])
    wait_for(lambda: "remote.Which" in farm.api.descriptors(), what=farm.logs)
    first.terminate()
    first.wait()
    job_id = farm.flowq("run", "which.json", "--detach").stdout.strip()
    assert "Start one with `flowq worker`" in wait_for(lambda: farm.api.job(job_id).progress.waiting_for)[0]

    farm.worker("--name", "newer", packs=["version2.py"])
    wait_for(lambda: any(slot.notes for slot in farm.slots()), what=farm.logs)
    assert "It gets no remote.Which work: it has version 2:" in farm.flowq("workers").stdout
    assert "a slot with version 1:" in farm.flowq("status", job_id).stdout

    farm.worker(packs=["version1.py"])
    assert farm.wait(job_id).status == "completed"
    assert farm.values(job_id) == ["1 by version 1", "2 by version 1"]


def test_a_stream_node_that_the_coordinator_lacks_is_refused(farm):
    workflow = flowq.Workflow()
    workflow.add("remote.Fold", value=workflow.each([1]))
    workflow.save(farm.folder / "fold.json")
    said = farm.flowq("run", "fold.json", "--nodes", "version1.py", status=2).stderr
    assert '"remote.Fold" runs in the coordinator, which does not have it' in said


def test_a_slot_with_another_protocol_or_another_blob_store_is_refused(farm):
    farm.worker("--name", "elsewhere", env={"FLOWQ_STORAGE_URL": str(farm.folder / "other")})

    def refused():
        farm.valkey.client.hset("flowq:default:slots", "future", msgpack.packb([99, "whatever"]))
        notes = {slot.name.partition("-")[0]: slot.notes[0] for slot in farm.slots() if slot.state == "refused"}
        return len(notes) == 2 and notes

    notes = wait_for(refused, what=farm.logs)
    assert "it speaks protocol 99" in notes["future"]
    assert "FLOWQ_STORAGE_URL" in notes["elsewhere"]
