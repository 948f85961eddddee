"""A folder that is unmounted is a store that is failing, and never an empty one."""

import shutil

import pytest

from faults.rig import Job
from flowq import FlowqError
from flowq.client.folder import OutputFolder
from flowq.farm.diagnostics.storage import check_storage
from flowq.settings import Settings
from servers import wait_for

from .rig import Mount, cached, drawing, drawn, waits_for, whole_images


@pytest.mark.parametrize(("leaving", "first"), [("an empty folder", 100), ("nothing", 200)])
def test_a_slot_whose_folder_is_unmounted_keeps_its_pictures_and_says_why(farm, leaving, first):
    job, mount = Job(farm, drawing(range(first, first + 8), held_from=first + 3)), farm.mounts["worker"]
    job.committed(3, "draw")
    mount.unmount(leaving)
    job.open_gate()
    waits_for(job, "no identity file")
    assert mount.is_clean
    mount.mount()
    assert job.end().status == "completed"
    assert len(set(whole_images(farm, job.id))) == 8
    assert job.repeated("draw") == {}


def test_cache_hits_wait_for_the_coordinators_folder(farm):
    farm.run(cached(range(300, 305)))
    (mount := farm.mounts["coordinator"]).unmount()
    job = Job(farm, cached(range(300, 305)))
    waits_for(job, "no identity file")
    assert mount.is_clean
    mount.mount()
    assert job.end().status == "completed"
    assert (len(whole_images(farm, job.id)), drawn(job)) == (5, [])


@pytest.mark.slow
def test_no_process_that_starts_on_an_unmounted_folder_makes_a_store_there(farm):
    (mount := Mount(farm.folder / "late", farm.disk)).unmount()
    worker = farm.worker("--name", "late", env=mount.env)
    said = farm.flowq("coordinator", "--no-api", env=mount.env, status=2).stderr
    assert "Mount it" in said and "--adopt-store" in said
    without_database = Settings(home=farm.folder / "worker's home", storage_url=str(mount.path))
    assert "mount it" in dict(check_storage(without_database))["warning"]

    def late():
        return next((slot for slot in farm.slots() if slot.name.startswith("late")), None)

    wait_for(lambda: (slot := late()) and "finds no blob store" in str(slot.notes), what=farm.logs)
    assert late().state == "refused"
    assert mount.is_clean
    mount.mount()
    wait_for(lambda: late().state == "idle", what=farm.logs)
    worker.terminate()
    worker.wait()


def test_a_client_without_its_folder_submits_resumes_and_prunes_nothing(farm):
    job = farm.run(drawing([400]))
    (mount := farm.mounts["client"]).unmount()
    for attempt in (lambda: farm.submit(drawing([401])), lambda: farm.api.resume(job.id), lambda: farm.api.prune(0)):
        with pytest.raises(FlowqError, match="no identity file"):
            attempt()
    with pytest.raises(OSError, match="no identity file") as raised:
        farm.api.blobs.open(next(farm.api.manifest(job.id))["sha256"])
    assert not isinstance(raised.value, FileNotFoundError)
    assert [f.verdict for f in farm.api.diagnose(blobs=True) if f.part in ("storage", "blobs")] == ["FAULT"] * 2
    assert farm.api.jobs(1) == [job] and mount.is_clean


def test_an_output_folder_that_is_unmounted_gets_its_images_once_it_is_back(farm, tmp_path):
    job = farm.run(drawing(range(500, 503)))
    (tmp_path / "disk").mkdir()
    mount = Mount(tmp_path / "out", tmp_path / "disk")
    (folder := OutputFolder(mount.path)).open(farm.api, job)
    mount.unmount()
    with pytest.raises(OSError, match="unmounted"):
        folder.finish(farm.api, job)
    assert mount.is_clean
    mount.mount()
    folder.finish(farm.api, job)
    assert len(list((mount.disk / "images").iterdir())) == 3


@pytest.mark.slow
def test_a_laptop_whose_blob_folder_was_deleted_is_shown_the_way_on(shell):
    generate = ["generate", "prompts.txt", "--model", "procedural", "--size", "16x16", "--workers", 1, "--job-id", "j"]
    (shell.folder / "prompts.txt").write_text("a fox\nan owl\n")
    shell.flowq(*generate, "--out", "first")
    shutil.rmtree(shell.folder / ".flowq/blobs")
    assert "`flowq doctor --adopt-store`" in shell.flowq(*generate, status=2).stderr
    assert not (shell.folder / ".flowq/blobs").exists()
    assert "`flowq resume j`" in shell.flowq("doctor", "--adopt-store").stdout
    shell.flowq(*generate, "--out", "second")
    first, second = (sorted((shell.folder / name / "images").iterdir()) for name in ("first", "second"))
    assert [path.read_bytes() for path in second] == [path.read_bytes() for path in first] and len(first) == 2
