"""Failures are shown by cause, and one group can run again while the others stay as they are."""

import asyncio
import json

import pytest

import flowq
from served_farm import TOKEN

MEMORY, FILES = 'MemoryError: tried to allocate <size> for "<prompt>"', "FileNotFoundError: <path> is missing"


@pytest.fixture
def broken(project):
    """Of seven items, 0, 3 and 6 run out of memory, and 1 and 4 lack a file."""
    flow = flowq.Workflow()
    number, prompt = flow.zip(list(range(7)), [f"a {'very ' * n}tall heron" for n in range(7)])
    image = flow.add("redo.FromContext", id="image", number=number)
    flow.add("redo.Brittle", id="check", image=image, number=number, prompt=prompt, folder=str(project.folder))
    project.run(flow, status=1)
    project.groups = {group["cause"]: group["id"] for group in project.farm.api.reruns.failure_groups(project.id)}
    tried(project)
    return project


def tried(project):
    """The items that have been called since this was last asked."""
    numbers = (calls := project.folder / "calls").read_text().split()
    calls.write_text("")
    return sorted(map(int, numbers))


def test_status_and_the_api_show_each_cause_with_its_items_and_their_images(broken):
    said = broken.flowq("status", broken.id)
    assert f"Group {broken.groups[MEMORY]}, 3 items of check: {MEMORY}" in said
    assert f"Group {broken.groups[FILES]}, 2 items of check: {FILES}" in said

    path, images = f"/api/jobs/{broken.id}/failure-groups", broken.manifest("out")
    answer = broken.farm.http.get(path, params={"examples": 1}).json()
    assert [(group["count"], len(group["items"])) for group in answer["groups"]] == [(3, 1), (2, 1)]
    items = broken.farm.pages(f"{path}/{broken.groups[MEMORY]}", limit=2)
    assert [(item["key"], item["images"][0]["sha256"]) for item in items] == [
        ([n], images[n]["sha256"]) for n in (0, 3, 6)
    ]
    listed = broken.flowq("failures", broken.id, broken.groups[MEMORY], "--json").splitlines()
    assert list(map(json.loads, listed)) == items
    assert broken.farm.http.get(f"{path}/nothing").status_code == 404
    assert 'no failures in a group "nothing"' in broken.flowq("retry", broken.id, "nothing", status=2)


def test_a_group_is_retried_alone_and_the_others_stay_failed_without_running(broken):
    before = [line for line in broken.farm.api.failures(broken.id) if line["key"][0] % 3 == 1]
    said = broken.flowq("retry", broken.id, broken.groups[MEMORY], status=1)
    assert "check [0]: Failed" in said and "check [1]: Failed" not in said and "stay failed" in said
    assert tried(broken) == [0, 3, 6]
    (broken.folder / "memory").touch()
    broken.flowq("retry", broken.id, broken.groups[MEMORY], status=1)
    assert tried(broken) == [0, 3, 6]
    assert list(broken.farm.api.failures(broken.id)) == before
    assert broken.farm.api.job(broken.id).error == "2 items failed."

    broken.flowq("resume", broken.id, status=1)
    assert tried(broken) == [1, 4]


def test_a_redo_runs_no_failed_item_but_one_whose_image_it_has_replaced(broken):
    broken.redo("images/image-000002.png", "images/image-000004.png", status=1)
    assert tried(broken) == [2, 4]
    assert broken.farm.api.job(broken.id).failures == 5


@pytest.mark.filterwarnings("ignore:The job's other failed items")
def test_both_clients_list_and_retry_groups(broken):
    handle = broken.farm.client.job(broken.id)
    memory, files = handle.failure_groups(examples=0)
    assert [item["key"] for item in handle.failures_in(files)] == [[1], [4]]
    (broken.folder / "memory").touch()
    handle.retry(memory)
    assert (handle.wait().failures, tried(broken)) == (2, [0, 3, 6])

    async def retry_the_rest():
        async with flowq.AsyncClient(broken.farm.url, TOKEN) as client:
            job = await client.job(broken.id)
            (group,) = await job.failure_groups()
            assert await job.failures_in(group["id"]) == group["items"]
            await job.retry(group["id"])
            return await job.wait()

    (broken.folder / "files").touch()
    assert asyncio.run(retry_the_rest()).status == "completed"
