"""Whatever happens to a folder, what lies beside an image describes that image."""

import itertools
import json
import os
import random
import shutil

import pytest

from flowq.client.folder import OutputFolder
from flowq.client.writing.disk import Disk
from output_folders import EditedJob, named, pixels

FIRST, SECOND, THIRD = (f"image-00000{at}" for at in range(3))


@pytest.fixture
def job(tmp_path):
    return EditedJob(tmp_path / "out", "a", "b", "c")


def caption_all(job, extension=".txt"):
    for line in job.lines():
        (job.path / line["file"]).with_suffix(extension).write_text(f"tags of {line['prompt']}")


def captions(job, extension=".txt"):
    paths = {line["prompt"]: (job.path / line["file"]).with_suffix(extension) for line in job.lines()}
    return {prompt: path.read_text() for prompt, path in paths.items() if path.exists()}


@pytest.mark.parametrize("extension", [".txt", ".caption"])
def test_another_tools_captions_follow_their_images(job, extension):
    job.write()
    caption_all(job, extension)
    said = job.update("new", "a", "b").write()
    assert captions(job, extension) == {"a": "tags of a", "b": "tags of b"} and job.is_whole()
    assert job.files()[THIRD + extension] == b"tags of c" and f"nothing there: images/{THIRD}{extension}" in said
    (job.path / "images" / (THIRD + extension)).unlink()
    job.write()
    assert job.write() == "" and job.files()[THIRD + extension] == b"tags of b"


def test_a_new_image_does_not_get_the_caption_of_one_that_was_deleted(job):
    job.write()
    caption_all(job)
    (job.path / f"images/{THIRD}.png").unlink()
    job.update("a", "b", "d").write()
    assert captions(job) == {"a": "tags of a", "b": "tags of b"}


def test_a_rewritten_caption_follows_its_image_also_once_the_layout_is_dropped(job):
    job.write("captions")
    (job.path / f"images/{FIRST}.txt").write_text("mine")
    job.write("imagefolder")
    job.update("b", "a").write()
    assert captions(job) == {"a": "mine"}


def test_of_equal_images_each_keeps_its_own_caption(tmp_path):
    red, blue = ({"prompt": "a shoe", "columns": {"sku": sku}} for sku in ("red", "blue"))
    (job := EditedJob(tmp_path, red, blue)).write()
    for stem, text in ((FIRST, "red"), (SECOND, "blue")):
        (tmp_path / f"images/{stem}.txt").write_text(text)
    job.update("new", blue, red).write()
    assert [job.files().get(f"{stem}.txt") for stem in (FIRST, SECOND, THIRD)] == [None, b"blue", b"red"]


def test_the_caption_of_a_removed_row_is_not_given_away_because_an_equal_image_remains(tmp_path):
    red, blue = ({"prompt": "a shoe", "columns": {"sku": sku}} for sku in ("red", "blue"))
    (job := EditedJob(tmp_path, red, blue)).write("captions")
    (tmp_path / f"images/{SECOND}.txt").write_text("mine")
    job.update(red, "new").write()
    assert captions(job) == {"a shoe": "a shoe", "new": "new"} and b"mine" in job.files().values()


@pytest.mark.parametrize("layout", ["captions", "geneval", "imagefolder"])
def test_an_update_of_a_folder_that_lost_its_record_pairs_each_image_with_its_own_text(job, tmp_path, layout):
    rows = [{"prompt": prompt, "columns": {"tag": prompt, "include": []}} for prompt in "abcd"]
    job.update(*rows[1:]).write(layout)
    (job.path / ".flowq-files").unlink()
    assert job.update(*rows[:3]).write() == ""
    (fresh := EditedJob(tmp_path / "fresh", *rows[:3])).write(layout)
    assert job.files() == fresh.files()


def test_an_edit_that_keeps_a_captions_size_and_time_is_not_lost_when_its_new_name_is_taken(job):
    job.update(named("a")).write("captions")
    status = (path := job.path / "images/a.txt").stat()
    path.write_text("Z")
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    (job.path / "images/b.txt").write_text("theirs")
    job.update(named("b", "a")).write()
    assert {b"Z", b"theirs"} <= set(job.files().values())


def test_an_edited_list_that_an_update_outdates_is_called_so(job):
    job.write("imagefolder")
    (job.path / "images/metadata.jsonl").write_text("mine")
    assert "out of date" not in job.write()
    assert "left images/metadata.jsonl as it was, and so out of date" in job.update("b", "a").write()


def test_a_full_disk_at_any_moment_of_an_update_loses_and_mixes_up_nothing(job, tmp_path, monkeypatch):
    job.write()
    caption_all(job)
    start, rename = shutil.copytree(job.path, tmp_path / "start"), Disk.rename
    job.update("c", "new", "a", "b")

    def failing(*arguments):
        if not next(steps):
            raise OSError(28, "No space left on device")
        rename(*arguments)

    monkeypatch.setattr(Disk, "rename", failing)
    for step in itertools.count():
        job.path, steps = shutil.copytree(start, tmp_path / str(step)), itertools.count(-step)
        try:
            job.write()
            break
        except OSError:
            job.write()
        assert captions(job) == {prompt: f"tags of {prompt}" for prompt in "abc"} and len(job.files()) == 7
    assert step > 12


@pytest.mark.parametrize("seed", range(4))
def test_through_any_updates_no_image_has_anothers_caption_and_none_is_lost(tmp_path, seed):
    chance, job, edits = random.Random(seed), EditedJob(tmp_path), {}
    layouts = [("captions",), ("imagefolder",), ("geneval",), ("captions", "geneval")]
    for turn, prompts in enumerate(job.random_updates(chance, 10, layouts)):
        own = {prompt: prompt for prompt in prompts if "captions" in job.folder.layouts}
        assert captions(job) == own | {prompt: edits[prompt] for prompt in prompts if prompt in edits}
        assert {text.encode() for text in edits.values()} <= set(job.files().values()) and job.is_whole()
        for line in job.lines():
            if chance.random() < 0.3:
                edits[line["prompt"]] = f"{line['prompt']} in turn {turn}"
                (tmp_path / line["file"]).with_suffix(".txt").write_text(edits[line["prompt"]])


def test_a_caption_comes_with_its_image(job):
    (folder := OutputFolder(job.path, ("captions",))).open(job, job)
    folder.copy_images(job, job.id)
    assert list(job.files().values()) == [pixels("a"), b"a", pixels("b"), b"b", pixels("c"), b"c"]
    assert job.write() == "" and len(job.files()) == 6


def test_a_folder_that_was_deleted_and_given_to_another_job_is_left_alone(job):
    (folder := OutputFolder(job.path)).open(job, job)
    shutil.rmtree(job.path)
    (other := EditedJob(job.path, "x")).id = "other"
    other.write()
    with pytest.raises(OSError, match='now holds the results of the job "other"'):
        folder.finish(job, job)
    assert other.files() == {f"{FIRST}.png": pixels("x")}


def test_a_folder_that_the_first_release_began_keeps_its_names(tmp_path):
    job = EditedJob(tmp_path, {"prompt": "a", "name": "cafe\u0301.jpg"}, {"prompt": "b", "name": "फ़ोटो.jpg"})
    marker = {"id": job.id, "workflow_id": job.workflow_id, "created_at": job.created_at.isoformat()}
    (tmp_path / ".flowq-job").write_text(json.dumps(marker))
    (tmp_path / "images").mkdir()
    (tmp_path / f"images/{FIRST}--cafe.png").write_bytes(pixels("a"))
    for _ in range(2):
        assert job.write() == "" and list(job.files()) == [f"{FIRST}--cafe.png", f"{SECOND}--फ_ट.png"]
