"""A worker whose node is not quite the submitter's runs it and says so, where waiting would never end."""

import pytest

import flowq
from editions import described, finish, reused, submit
from servers import wait_for

pytestmark = pytest.mark.slow

PACK = """
import uuid
import flowq

@flowq.node("hosts.Default", cache=True)
def default(value: int, scratch: str = uuid.uuid4().hex) -> int:
    return value

@flowq.node("hosts.Settings", cache=True)
def settings(value: int, most: float = float("inf"), marks=frozenset("abcdef"), raw=b"x") -> int:
    from worker_settings import FACTOR
    return value * FACTOR

@flowq.node("hosts.Deployed")
def deployed(value: int) -> int:
    return value * 1
"""


def flow(node):
    workflow = flowq.Workflow()
    workflow.add(f"hosts.{node}", value=5)
    return workflow


@pytest.fixture(scope="module")
def farm(make_shared_farm):
    """A job is submitted without the pack while the pool has no slot. The next worker has an edit."""
    farm = make_shared_farm()
    (host := farm.folder / "host").mkdir()
    (host / "worker_settings.py").write_text("FACTOR = 3")
    (pack := host / "pack.py").write_text(PACK)
    farm.coordinator()
    worker = farm.worker(packs=[pack])
    wait_for(lambda: "hosts.Deployed" in farm.api.descriptors(), what=farm.logs)
    worker.terminate()
    worker.wait()
    submit(farm, flow("Deployed"), job_id="deployed")
    pack.write_text(PACK.replace("* 1", "* 2"))
    farm.worker(packs=[pack])
    return farm


def test_a_job_from_a_submitter_without_the_pack_runs_on_workers_that_come_with_an_edit(farm):
    [warning] = finish(farm, "deployed")
    assert "has other source code than the job was given" in warning
    assert farm.values("deployed") == [10]


def test_a_default_that_differs_in_every_process_runs_and_is_not_cached(farm):
    nodes = described(farm.folder, PACK)
    for _ in range(2):
        [warning] = finish(farm, job_id := submit(farm, flow("Default"), nodes))
        assert 'another default for "scratch"' in warning
        assert (farm.values(job_id), reused(farm, job_id)) == ([5], 0)


def test_a_file_that_only_the_worker_has_beside_its_pack_does_not_keep_it_from_the_work(farm):
    nodes = described(farm.folder, PACK)
    [warning] = finish(farm, first := submit(farm, flow("Settings"), nodes))
    assert "the files beside its pack" in warning
    finish(farm, second := submit(farm, flow("Settings"), nodes))
    assert (farm.values(first), farm.values(second), reused(farm, second)) == ([15], [15], 1)
