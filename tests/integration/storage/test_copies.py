"""Snapshots, restored and deleted databases, moved projects, and clients without a store."""

import shutil
import sqlite3
import time
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

import flowq
from farms import Shell
from flowq import FlowqError
from flowq.blobs import BlobStore, open_blobs
from flowq.cli.commands.doctor import _change_ownership
from flowq.client.submitting import KnownNodes, prepare_job
from flowq.client.writing.marker import after_move
from flowq.farm.direct import DirectFarm
from flowq.farm.storage import checks, lost_blobs
from flowq.graph.builder import graph_of
from flowq.protocol.jobs import JobOptions
from flowq.settings import Settings
from flowq.store import binding, jobs

from .test_ownership import aged, stored


@pytest.fixture
def open_farm(tmp_path):
    with ExitStack() as farms:
        yield lambda **settings: farms.enter_context(closing(DirectFarm(Settings(**{"home": tmp_path} | settings))))


def submit(farm, job_id):
    flow = flowq.Workflow()
    flow.output("number", flow.each([1]))
    prepare_job(graph_of(flow), {}, KnownNodes(dict), job_id=job_id, options=JobOptions()).send(farm)


def finish(farm, job_id):
    """As a coordinator leaves it. Returns the blob that this run made."""
    job, serial = farm.job(job_id), farm.serial(job_id)
    with farm.database.write() as connection:
        jobs.hold(connection, serial, [sha256 := aged(farm, f"{job.id} {job.run}".encode())])
        jobs.set_as_leader(connection, serial, {"status": "completed", "ended_at": time.time() - 1})
    return sha256


def overwrite(target, source):
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


@pytest.mark.parametrize("since", [lambda farm: submit(farm, "later"), lambda farm: farm.resume("first")])
def test_a_snapshot_that_passes_for_its_database_prunes_nothing_that_was_made_since(open_farm, tmp_path, since):
    submit(farm := open_farm(), "first")
    earlier = finish(farm, "first")
    overwrite(tmp_path / "snapshot.db", farm.database.file)
    since(farm)
    later = finish(farm, farm.jobs(1)[0].id)
    assert farm.prune(0, dry_run=True).kept is None
    overwrite(farm.database.file, tmp_path / "snapshot.db")
    for _ in range(2):  # The first removes its job, and must leave the evidence.
        assert "snapshot" in str(farm.prune(0).kept)
        assert stored(tmp_path / "blobs") == {earlier, later}
    assert [finding.verdict for finding in farm.diagnose() if "snapshot or" in finding.text] == ["warning"]
    _change_ownership(farm, adopt_store=False, sole_database=True)
    assert farm.prune(0).blobs == 2


def test_a_pruned_job_leaves_no_label_and_passes_for_no_other_databases(open_farm, database_url, tmp_path):
    farm = open_farm(database_url=database_url)
    for job_id in ("first", "second"):
        submit(farm, job_id)
        finish(farm, job_id)
    farm.resume("first")
    finish(farm, "first")
    assert (farm.prune(None, ["first"]).blobs, len(farm.blobs.backend.labels("runs"))) == (2, 1)
    assert (farm.prune(0).blobs, farm.blobs.backend.labels("runs")) == (1, [])


def test_a_store_that_cannot_be_written_stops_no_submission(open_farm, tmp_path):
    (farm := open_farm()).blobs.check()
    (tmp_path / "blobs/runs").touch()
    submit(farm, "job")
    assert farm.job("job").status == "queued"


def test_the_blobs_of_a_deleted_database_can_be_pruned_but_not_those_of_one_elsewhere(open_farm, tmp_path):
    submit(farm := open_farm(), "job")
    finish(farm, "job")
    farm.close()
    for file in tmp_path.glob("flowq.db*"):
        file.unlink()
    with pytest.raises(FlowqError, match="gone for good"):
        (farm := open_farm()).prune(0)
    _change_ownership(farm, adopt_store=False, sole_database=True)
    assert farm.prune(0).blobs == 1

    submit(open_farm(home=tmp_path / "home", database_url=f"sqlite:///{tmp_path}/elsewhere.db"), "job")
    with pytest.raises(FlowqError, match="never used"):
        _change_ownership(open_farm(home=tmp_path / "home"), adopt_store=False, sole_database=True)


def test_a_client_that_names_no_store_submits_and_does_not_bind_the_farm_to_its_own_home(open_farm, tmp_path):
    servers = {"database_url": f"sqlite:///{tmp_path}/farm.db", "redis_url": f"unix://{tmp_path}/absent"}
    client = open_farm(home=tmp_path / "client", **servers)
    submit(client, "early")
    coordinator = open_farm(storage_url=str(tmp_path / "store"), **servers)
    checks.check_store_at_start(coordinator.database, coordinator.blobs)
    submit(client, "late")
    assert len(coordinator.jobs()) == 2 and not (tmp_path / "client/blobs").exists()


def test_a_resume_keeps_a_lost_input_that_another_job_has_just_stored_again(open_farm, tmp_path, monkeypatch):
    submit(farm := open_farm(), "job")
    finish(farm, "job")
    whole, cut = farm.blobs.put(b"whole"), farm.blobs.put(b"cut short")
    farm.blobs.backend.path(cut).write_bytes(b"cut")
    monkeypatch.setattr(lost_blobs, "find", lambda *_: lost_blobs.Losses(inputs={whole: "a", cut: "b"}))
    farm.resume("job")
    assert farm.blobs.sizes([whole, cut]).keys() == {whole}


def test_a_project_that_is_moved_resumes_into_its_own_output_folder(tmp_path):
    (first := Shell(tmp_path / "first")).folder.joinpath("prompts.txt").write_text("a fox\n")
    first.flowq("generate", "prompts.txt", "--model", "procedural", "--size", "16x16", "--workers", 1, "--job-id", "j")
    first.folder.rename(moved := tmp_path / "moved")
    shutil.rmtree(moved / "out/j/images")
    Shell(moved).flowq("resume", "j")
    assert len(list((moved / "out/j/images").iterdir())) == 1 and not first.folder.exists()


def test_a_copied_project_has_its_own_output_folder_and_an_export_is_not_taken_for_one(tmp_path):
    for folder in ("first/out", "copy/out", "disk/out"):
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / ".flowq-job").write_text('{"id": "j"}')
    (tmp_path / "first/.flowq").mkdir()
    home = tmp_path / "copy/.flowq"
    assert after_move(tmp_path / "first/out", home, "j") == tmp_path / "copy/out"
    assert after_move(tmp_path / "first/out", home, "another") == tmp_path / "first/out"
    assert after_move(tmp_path / "disk/out", home, "j") == tmp_path / "disk/out"


@pytest.mark.skipif(not Path("/dev").is_mount(), reason="It needs a mount point, which it only looks at.")
def test_a_store_that_is_mounted_beside_a_database_is_not_taken_to_be_copied_with_it(tmp_path):
    assert binding.is_beside(tmp_path.resolve() / "flowq.db", str(tmp_path / "blobs"))
    assert not binding.is_beside(Path("/flowq.db"), "/dev")


def test_a_worker_that_starts_before_a_new_farm_is_told_to_wait_for_the_coordinator(open_farm, tmp_path):
    workers = BlobStore(open_blobs(str(tmp_path / "blobs")))
    with pytest.raises(OSError, match="when its coordinator first starts"):
        workers.identity()
    assert open_farm().blobs.identity() == workers.identity()
