"""The `generate` commands of a release go on with the jobs and the folders that it left, and draw nothing again."""

import json
import shutil
import tarfile
from pathlib import Path

import pytest

from commands import Terminal

STORED = Path(__file__).with_name("generated-0.1.0.tar.xz")

with tarfile.open(STORED) as _archive:
    COMMANDS = json.load(_archive.extractfile("commands.json"))


@pytest.fixture(scope="module")
def terminal(make_shared_farm):
    """Its one slot fronts no ComfyUI, so that job would wait for ever if it wanted anything drawn."""
    farm = make_shared_farm()
    with tarfile.open(STORED) as archive:
        archive.extractall(farm.folder, filter="data")
    farm.coordinator()
    farm.worker()
    return Terminal(farm.folder, farm)


def stamps(terminal, out):
    return {name: (terminal.folder / out / name).stat().st_mtime_ns for name in terminal.files(out)}


@pytest.mark.parametrize("job_id", COMMANDS)
def test_a_releases_command_continues_its_job_and_an_update_gives_it_columns(terminal, job_id):
    command, out, api = ["generate", *COMMANDS[job_id]], f"out/{job_id}", terminal.farm.api
    before, files, drawn = api.job(job_id), stamps(terminal, out), terminal.drawn(job_id)
    listed = [(line["file"], line["sha256"]) for line in terminal.manifest(out)]

    for run in (2, 3):
        said = terminal.flowq(*command)
        assert ("An earlier flowq started" in said) == (job_id != "again")  # That one is built as it was.
        job = api.job(job_id)
        assert (job.run, job.workflow_id, job.assets) == (run, before.workflow_id, before.assets)
    assert stamps(terminal, out) == files

    if job_id == "twin":  # That release kept one of its two pictures, so an update rightly has both drawn.
        assert "would keep 0 images" in terminal.flowq(*command, "--update", "--dry-run")
        return
    said = terminal.flowq(*command, "--update")
    assert f"Kept {len(drawn)} images, drew 0 and removed 0." in said
    assert "cannot be worked out" not in said
    assert [(line["file"], line["sha256"]) for line in terminal.manifest(out)] == listed
    assert terminal.drawn(job_id) == drawn
    if job_id == "csv":
        assert [line["columns"]["sku"] for line in terminal.manifest(out)] == ["A1", "B2", "C3"]


def test_an_edit_of_a_releases_table_is_refused_and_then_costs_only_the_new_row(terminal):
    table, command = terminal.folder / "nested.json", ["generate", *COMMANDS["json"], "--no-cache"]
    original, drawn = table.read_text(), terminal.drawn("json")
    table.write_text(original.replace("[", '[{"prompt": "a gull", "tag": 0}, '))
    assert "Add --update" in terminal.flowq(*command, status=2)
    assert "Kept 2 images, drew 1 and removed 0." in terminal.flowq(*command, "--update")
    assert terminal.drawn("json") == [*drawn, "a gull"]
    table.write_text(original)


def test_a_releases_folder_takes_its_command_again_on_a_farm_that_never_had_the_job(served, tmp_path):
    with tarfile.open(STORED) as archive:
        archive.extractall(tmp_path, filter="data")
    shutil.rmtree(tmp_path / "home")
    elsewhere = Terminal(tmp_path, served)
    elsewhere.flowq("generate", *COMMANDS["csv"])
    assert len(elsewhere.files("out/csv")) == 3
