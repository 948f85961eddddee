"""What each release stored opens whole, on SQLite and on PostgreSQL, and its unfinished jobs finish."""

import tarfile
from pathlib import Path

import pytest
from alembic import command
from alembic.config import Config
from sqlalchemy import MetaData, create_engine

import flowq
from flowq.store import reading
from flowq.store.database import REVISIONS, Database


def copy_to_postgres(file, url, revision):
    """The same rows, in that revision's own schema."""
    source, target, stored = create_engine(f"sqlite:///{file}"), Database(url), MetaData()
    stored.reflect(source)
    with source.connect() as reading, target.write() as writing:
        writing.exec_driver_sql("CREATE SCHEMA flowq")
        config = Config(attributes={"connection": writing})
        config.set_main_option("script_location", "flowq.store:migrations")
        command.upgrade(config, revision)
        for table in stored.sorted_tables:
            writing.execute(table.delete())
            if rows := reading.execute(table.select()).mappings().all():
                writing.execute(table.insert(), list(map(dict, rows)))
        writing.exec_driver_sql("SELECT setval('jobs_serial_seq', max(serial)) FROM jobs")
    source.dispose()
    target.close()


@pytest.mark.parametrize(
    "revision", [*(pytest.param(older, marks=pytest.mark.slow) for older in REVISIONS[:-1]), REVISIONS[-1]]
)
def test_a_stored_farm_opens_whole_and_redoes_nothing(revision, database_url, make_farm, tmp_path):
    with tarfile.open(Path(__file__).with_name(f"farm-{revision}.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    identity = (tmp_path / "blobs/identity").read_text()
    if database_url.startswith("postgresql"):
        copy_to_postgres(tmp_path / "flowq.db", database_url, revision)
    farm = make_farm(database_url, FLOWQ_STORAGE_URL=str(tmp_path / "blobs"))
    assert [(job.id, job.status) for job in farm.api.jobs()] == [
        (s, s) for s in ("running", "paused", "failed", "completed")
    ]
    farm.api.blobs.check()
    assert farm.api.blobs.identity() == (tmp_path / "blobs/identity").read_text() == identity
    before = {job.id: job for job in farm.api.jobs()}
    for job in before.values():
        updates = farm.api.ask(reading.events, farm.api.serial(job.id), 0, 100, "job_update")
        durations = [event.get("duration", 0) for event in updates]
        assert job.run_seconds == pytest.approx(sum(durations))
        assert job.stored_bytes_partial == (job.stored_bytes is None) == (revision == "0001")
    if revision == "0001":
        assert "Slot time: unknown. Stored: unknown." in farm.flowq("status", "completed").stdout
    farm.flowq("export", "completed", "--out", "out")
    generated = [line for line in farm.lines("out/manifest.jsonl") if line["node"] == "image"]
    assert [line["prompt"] for line in generated] == ["a harbour", "a harbour", "a hill", "a hill"]
    assert generated[1]["seed"] == 2**64 - 1
    assert all(flowq.Image.from_file(farm.folder / "out" / line["file"]).sha256 == line["sha256"] for line in generated)
    assert ([failure["key"] for failure in farm.api.failures("failed")], farm.values("failed")) == ([[1]], ["only"])

    farm.coordinator()
    farm.worker()
    farm.api.resume("paused")
    for job_id in ("paused", "running"):
        farm.api.push(job_id, "prompts", ["a hill"], end=True)
        assert farm.wait(job_id).status == "completed"
        job = farm.api.job(job_id)
        assert job.run_seconds > before[job_id].run_seconds
        assert job.stored_bytes > (before[job_id].stored_bytes or 0)
        assert job.stored_bytes_partial == (revision == "0001")
        made = [event for event in farm.events(job_id, "generation_complete") if event["node_id"] == "image"]
        assert sorted(event["key"] for event in made) == [[0], [1], [2], [3]]
        seeds = [asset["metadata"]["seed"] for asset in farm.api.manifest(job_id) if asset["node"] == "image"]
        assert seeds == [line["seed"] for line in generated]
