"""No database prunes a blob that another may need."""

import os
import shutil
import sqlite3
import tarfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import psycopg
import pytest
from sqlalchemy import make_url

from checkout import TESTS
from flowq import FlowqError
from flowq.farm.direct import DirectFarm
from flowq.farm.storage.ownership import Ownership
from flowq.settings import Settings
from flowq.store import jobs
from migration.test_stored_farms import copy_to_postgres


@pytest.fixture
def open_farm(tmp_path):
    def open_farm(database, store="blobs", **settings):
        url = database if "://" in database else f"sqlite:///{tmp_path}/{database}/flowq.db"
        farm = DirectFarm(Settings(database_url=url, storage_url=str(tmp_path / store), **settings))
        return farms.enter_context(closing(farm))

    with ExitStack() as farms:
        yield open_farm


def stored(folder):
    return {path.name for path in Path(folder).glob("??/*")}


def aged(farm, content, modified=1):
    """A blob that no job refers to."""
    os.utime(farm.blobs.backend.path(sha256 := farm.blobs.backend.put(content)), (modified, modified))
    return sha256


def used(farm, content):
    """As a coordinator and a job leave it: bound to its store, with a blob that it holds."""
    farm.blobs.identity()
    with farm.database.write() as connection:
        jobs.hold(connection, 1, [sha256 := aged(farm, content)])
    return sha256


def of_the_release(tmp_path, name, store="blobs"):
    """A database and a store that the release wrote. Returns a time at which one of its jobs was running."""
    with tarfile.open(TESTS / "migration/farm-0001.tar.xz") as archive:
        archive.extractall(tmp_path / name, filter="data")
    with closing(sqlite3.connect(tmp_path / name / "flowq.db", isolation_level=None)) as database:
        database.execute("UPDATE jobs SET status = 'cancelled', ended_at = created_at + 1 WHERE ended_at IS NULL")
        (running,) = database.execute("SELECT min(created_at) FROM jobs").fetchone()
    for path in (tmp_path / name / "blobs").glob("??/*"):
        os.utime(path, (running, running))
    shutil.copytree(tmp_path / name / "blobs", tmp_path / store, dirs_exist_ok=True)
    return running


@pytest.fixture
def next_year(monkeypatch):
    later = time.time() + 365 * 86400
    monkeypatch.setattr("flowq.farm.storage.pruning.time", type("Clock", (), {"time": lambda: later}))


def test_a_database_with_a_store_of_its_own_or_with_none_prunes_nothing_of_a_farm(open_farm, database_url, tmp_path):
    farm = open_farm(database_url)
    held = used(farm, b"the farm's")
    used(open_farm("other", "its own"), b"another's")
    with pytest.raises(FlowqError, match="not this farm's blob store: it is another"):
        open_farm("other").prune(0)
    with pytest.raises(FlowqError, match="never used this blob store"):
        open_farm("unused").prune(0)
    aged(farm, b"left by a dead worker")
    pruned = farm.prune(0)
    assert (pruned.blobs, pruned.kept, stored(tmp_path / "blobs")) == (1, None, {held})


def test_another_namespace_prunes_only_its_own_part(open_farm, database_url, tmp_path):
    farm, guest = open_farm(database_url), open_farm(database_url, namespace="guest")
    held, guests = used(farm, b"the farm's"), used(guest, b"the guest's")
    assert farm.prune(0).blobs == guest.prune(0).blobs == 0
    with pytest.raises(FlowqError, match="it is another"):
        open_farm(database_url, "blobs/namespace-guest").prune(0)
    assert (stored(tmp_path / "blobs"), stored(tmp_path / "blobs/namespace-guest")) == ({held}, {guests})


def test_two_databases_that_share_a_store_remove_no_blob_until_one_is_declared_gone(open_farm, tmp_path):
    first, second = open_farm("first"), open_farm("second")
    both = used(first, b"the first's"), used(second, b"the second's")
    assert "second/flowq.db" in first.prune(0).kept and "first/flowq.db" in second.prune(0).kept
    assert [f.verdict for f in first.diagnose() if "second/flowq.db" in f.text] == ["warning"]
    assert stored(tmp_path / "blobs") == set(both)
    Ownership(first.database, first.blobs.backend).forget_others()
    assert first.prune(0).blobs == 1 and second.prune(0).blobs == 0
    assert stored(tmp_path / "blobs") == {both[0]}


def test_a_copy_of_the_database_prunes_nothing_that_the_farm_has_made_since(open_farm, database_url, tmp_path):
    used(farm := open_farm(database_url), b"before the copy")
    farm.close()
    if farm.database.file:
        (tmp_path / "copy").mkdir()
        shutil.copy(farm.database.file, tmp_path / "copy")
        copy = open_farm("copy")
    else:
        url = make_url(database_url)
        with psycopg.connect(url.set(database="postgres").render_as_string(False), autocommit=True) as server:
            server.execute(f'CREATE DATABASE "{url.database}_copy" TEMPLATE "{url.database}"')
        copy = open_farm(url.set(database=f"{url.database}_copy").render_as_string(False))
    later = used(farm, b"after the copy")
    assert "a copy" in copy.prune(0).kept
    assert later in stored(tmp_path / "blobs")
    assert farm.prune(0).kept is None


def test_a_home_that_is_copied_whole_still_prunes_its_own_store(open_farm, tmp_path):
    used(farm := open_farm("home", "home/blobs"), b"kept")
    aged(farm, b"left by a dead worker")
    farm.close()
    shutil.copytree(tmp_path / "home", tmp_path / "new home")
    assert open_farm("new home", "new home/blobs").prune(0).blobs == 1


@pytest.mark.usefixtures("next_year")
def test_a_store_of_the_release_is_pruned_with_no_step_but_for_what_another_may_need(open_farm, tmp_path):
    running = of_the_release(tmp_path, "farm")
    farm = open_farm("farm")
    stray = aged(farm, b"left by a cancel", running)
    assert farm.prune(None, ["completed"]).blobs > 0
    pruned = farm.prune(0)
    assert (len(pruned.jobs), stored(tmp_path / "blobs")) == (3, {stray})
    assert "1 of the blobs" in pruned.kept
    Ownership(farm.database, farm.blobs.backend).forget_others()
    assert farm.prune(0).blobs == 1


@pytest.mark.usefixtures("next_year")
@pytest.mark.parametrize("order", [("a", "b"), ("b", "a")])
def test_two_databases_of_the_release_keep_each_others_blobs_whichever_upgrades_first(open_farm, tmp_path, order):
    for name in order:
        # They have the same pictures, and each has one of its own.
        running = of_the_release(tmp_path, name)
        with closing(sqlite3.connect(tmp_path / name / "flowq.db", isolation_level=None)) as database:
            own = aged(open_farm(name), name.encode(), running - 100)
            database.execute("INSERT INTO holdings VALUES (1, ?)", (bytes.fromhex(own),))
    everything = stored(tmp_path / "blobs")
    for name in sorted(order):
        (farm := open_farm(name)).blobs.check()
        assert {finding.verdict for finding in farm.diagnose(blobs=True) if finding.part == "blobs"} == {"ok"}
        pruned = farm.prune(0)
        assert (len(pruned.jobs), bool(pruned.kept), stored(tmp_path / "blobs")) == (4, True, everything)


@pytest.mark.usefixtures("next_year")
def test_a_job_that_has_long_been_paused_hides_no_other_database(open_farm, database_url, tmp_path):
    running = of_the_release(tmp_path, "farm")
    with closing(sqlite3.connect(tmp_path / "farm/flowq.db", isolation_level=None)) as database:
        database.execute("UPDATE jobs SET status = 'paused', ended_at = NULL WHERE id = 'paused'")
    if database_url.startswith("postgresql"):
        copy_to_postgres(tmp_path / "farm/flowq.db", database_url, "0001")
    farm = open_farm(database_url if database_url.startswith("postgresql") else "farm")
    aged(farm, b"another's", running + 86400)
    pruned = farm.prune(0)
    assert pruned.blobs == 0 and "did not write" in pruned.kept


@pytest.mark.parametrize("store", ["unmounted", "another farm's"])
def test_an_upgraded_database_takes_no_store_that_lacks_its_blobs(open_farm, tmp_path, store):
    of_the_release(tmp_path, "farm")
    used(open_farm("other", "another farm's"), b"another's")
    with pytest.raises(FlowqError, match="lacks the blobs of the database"):
        open_farm("farm", store).prune(0)
    assert not (tmp_path / "unmounted").exists()
    assert open_farm("farm").blobs.identity() == (tmp_path / "farm/blobs/identity").read_text()
