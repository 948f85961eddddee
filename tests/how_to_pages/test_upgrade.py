"""The page's commands, on the farms that flowq 0.1.0 left: a laptop's on SQLite, and a farm's on PostgreSQL."""

import sqlite3
import tomllib
from collections import Counter
from contextlib import closing

from checkout import CHECKOUT
from migration.release_farm import unpack_farm
from servers import free_port

STORED_JOBS = {"overnight": "paused", "catalogue": "killed"}


def repeated_calls(page):
    """Without those of the two jobs in which the release itself ran one uncached node on the same subjects."""
    calls = Counter((page.folder / "calls.txt").read_text().splitlines())
    return {call for call, count in calls.items() if count > 1} - {"approve fox", "approve hare"}


def test_a_laptops_paused_job_finishes_and_the_backup_stays_as_it_was(how_to):
    page = how_to("upgrade", replace=STORED_JOBS, own_farm=True)
    jobs = unpack_farm(page.folder)
    page.run(until="flowq resume")
    assert all(job_id in page.output for job_id in jobs)
    assert len(page.lines("out/paused/manifest.jsonl")) == len(jobs["paused"]["finished"])
    assert repeated_calls(page) <= {"approve owl"}, "Only that result was uncommitted, in a Valkey that is gone."
    with closing(sqlite3.connect(page.folder / "backup/flowq.db")) as backup:
        assert backup.execute("SELECT version_num FROM alembic_version").fetchall() == [("0001",)]
    assert "diffusers" in tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["optional-dependencies"]


def test_a_farms_running_job_goes_on_by_itself(how_to, postgres, valkey):
    servers = {"FLOWQ_DATABASE_URL": postgres.new_database(), "FLOWQ_REDIS_URL": valkey.url}
    page = how_to("upgrade", replace=STORED_JOBS | {"7777": free_port()}, env=servers, own_farm=True)
    jobs = unpack_farm(page.folder, servers["FLOWQ_DATABASE_URL"], valkey.client)
    while "flowq coordinator" not in page.left[0].text:
        del page.left[0]
    page.run()
    assert len(page.lines("out/killed/manifest.jsonl")) == len(jobs["killed"]["finished"])
    assert not repeated_calls(page)
    assert f"No job lacks any that it needs, of {len(jobs)} checked." in page.output
    assert not (page.folder / ".flowq/blobs/databases/earlier").exists()
