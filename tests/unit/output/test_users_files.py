"""The output folder is the user's too."""

import csv
import itertools
import json
import os
import random
import shutil
import threading

import pytest

from flowq.client.folder import OutputFolder
from flowq.client.writing.disk import Disk
from flowq.protocol.errors import FlowqError
from output_folders import EditedJob, named, pixels

MINE = b"my own work"
FIRST, SECOND, THIRD = (f"image-00000{at}" for at in range(3))


@pytest.fixture
def job(tmp_path):
    return EditedJob(tmp_path / "out", "a", "b", "c")


@pytest.mark.parametrize(
    "name",
    [
        f"images/{SECOND}.png", f"images/{SECOND}.txt", "images/metadata.jsonl", "manifest.csv", "manifest.jsonl",
        "failures.jsonl", "webdataset/00000.tar",
    ],
)  # fmt: skip
def test_a_changed_file_is_kept_and_named_and_comes_back_once_it_is_deleted(job, name):
    assert job.write("captions", "imagefolder", "webdataset") == ""
    before = job.files("")
    (job.path / name).write_bytes(MINE)
    for _ in range(2):
        assert f"kept 1 file that was changed since flowq wrote it: {name}." in job.write()
        assert job.files("").keys() == before.keys() and (job.path / name).read_bytes() == MINE
    (job.path / name).unlink()
    assert job.write() == "" and (job.path / name).read_bytes() == before[name]


def test_an_edit_that_keeps_a_files_size_and_time_is_not_lost(job):
    job.write()
    status = (path := job.path / f"images/{THIRD}.png").stat()
    path.write_bytes(pixels("C"))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert THIRD in job.update("a", "b").write()
    assert path.read_bytes() == pixels("C")


def test_a_changed_manifest_stays_and_the_new_one_is_written_beside_it(job):
    job.write()
    (job.path / "manifest.jsonl").write_bytes(MINE)
    for rows in (["a"], ["a", "d"]):
        assert "manifest.jsonl is written as manifest.new.jsonl" in job.update(*rows).write()
        assert [line["prompt"] for line in job.lines("manifest.new.jsonl")] == rows
    assert (job.path / "manifest.jsonl").read_bytes() == MINE
    (job.path / "manifest.jsonl").unlink()
    assert job.write() == "" and len(job.lines()) == 2 and not (job.path / "manifest.new.jsonl").exists()


def test_files_that_were_there_first_are_kept(tmp_path):
    job = EditedJob(tmp_path, named("a"), named("b"), named("c"))
    (tmp_path / "images").mkdir()
    theirs = {"a.png": MINE, "b.png": pixels("b"), "c.txt": MINE, "notes.md": MINE}
    for name, content in theirs.items():
        (tmp_path / "images" / name).write_bytes(content)
    said = job.write("captions")
    assert "images/a.png is written as images/a.new.png" in said and "in its place: images/c.txt" in said
    assert job.files() == theirs | {"a.new.png": pixels("a"), "a.new.txt": b"a", "b.txt": b"b", "c.png": pixels("c")}
    assert job.is_whole()
    job.update().write()
    assert job.files() == {name: content for name, content in theirs.items() if content == MINE}


def test_the_files_of_removed_rows_go_with_their_folders_unless_they_were_changed(tmp_path):
    job = EditedJob(tmp_path, named("a/0"), named("b/0"), named("c/0"))
    job.write("captions")
    (tmp_path / "images/c/0.png").write_bytes(MINE)
    job.status = "failed"
    assert "nothing there: images/c/0.png." in job.update(named("a/0")).write()
    assert job.files() == {"a/0.png": pixels("a/0"), "a/0.txt": b"a/0", "c/0.png": MINE}
    assert not (tmp_path / "images/b").exists() and job.folder.removed == 3


def test_a_retouched_image_and_an_edited_caption_follow_their_rows(job):
    job.write("captions")
    (job.path / f"images/{FIRST}.png").write_bytes(MINE)
    (job.path / f"images/{SECOND}.txt").write_bytes(b"a better b")
    assert f"images/{FIRST}.png is now images/{THIRD}.png" in job.update("b", "new", "a").write()
    assert job.files() == {
        f"{FIRST}.png": pixels("b"), f"{FIRST}.txt": b"a better b",
        f"{SECOND}.png": pixels("new"), f"{SECOND}.txt": b"new",
        f"{THIRD}.png": MINE, f"{THIRD}.txt": b"a",
    }  # fmt: skip


def test_a_retouched_image_follows_its_row_also_through_an_update_that_was_paused(job):
    job.write("captions")
    for extension in ("png", "txt"):
        (job.path / f"images/{THIRD}.{extension}").write_bytes(MINE)
    job.update("c", "b", "c").write()
    job.update("c", "b", "a").write()
    assert list(job.files().values()) == [MINE, MINE, pixels("b"), b"b", pixels("a"), b"a"]


def test_of_two_equal_images_the_retouched_one_stays_with_its_own_row(tmp_path):
    red, blue = ({"prompt": "a shoe", "columns": {"sku": sku}} for sku in ("red", "blue"))
    (job := EditedJob(tmp_path, red, blue)).write()
    (tmp_path / f"images/{SECOND}.png").write_bytes(MINE)
    job.update(blue, red).write()
    assert job.files() == {f"{FIRST}.png": MINE, f"{SECOND}.png": pixels("a shoe")}


@pytest.mark.parametrize("extension", ["png", "txt"])
def test_a_new_image_is_not_paired_with_what_the_user_made_for_the_old_one(job, extension):
    job.write("captions")
    (job.path / f"images/{THIRD}.{extension}").write_bytes(MINE)
    assert f"written as images/{THIRD}.new.png" in job.update("a", "b", "d").write()
    assert {name: content for name, content in job.files().items() if THIRD in name} == {
        f"{THIRD}.{extension}": MINE, f"{THIRD}.new.png": pixels("d"), f"{THIRD}.new.txt": b"d",
    }  # fmt: skip
    assert job.is_whole()
    (job.path / f"images/{THIRD}.{extension}").unlink()
    assert job.write() == "" and job.lines()[2]["file"] == f"images/{THIRD}.png" and len(job.files()) == 6


def test_files_that_stay_or_move_are_neither_fetched_nor_read_again(job, monkeypatch):
    job.write("captions", "webdataset")
    read, fetched, (real_open, fetch) = [], [], (Disk.open, job.blobs.open)
    monkeypatch.setattr(Disk, "open", lambda disk, path: read.append(path) or real_open(disk, path))
    monkeypatch.setattr(job.blobs, "open", lambda sha256: fetched.append(sha256) or fetch(sha256))
    job.write()
    assert (read, fetched) == ([], [])
    job.update("new", "a", "b", "c").write("captions")
    assert fetched == [job.current[0]["sha256"]] and not [path for path in read if path.startswith("images/")]
    assert job.is_whole()


def test_no_link_is_written_or_removed_through(tmp_path):
    (outside := tmp_path / "outside").mkdir()
    job = EditedJob(tmp_path / "out", named("a/0"), named("b/0"))
    job.write()
    shutil.move(job.path / "images/b/0.png", outside)
    (job.path / "images/b").rmdir()
    for link, target in {"images/b": outside, "images/c.png": outside / "c", "webdataset": outside}.items():
        (job.path / link).symlink_to(target)
    job.update(named("a/0"), named("b/1"), named("c"), named("../../outside/x")).write("webdataset")
    assert [path.name for path in outside.iterdir()] == ["0.png"]
    assert job.is_whole() and (job.path / "webdataset.new/00000.tar").exists()


def test_a_damaged_record_loses_nothing_and_removes_nothing_outside(job):
    job.write()
    (outside := job.path.parent / "x.png").write_bytes(pixels("c"))
    (job.path / f"images/{FIRST}.png").write_bytes(MINE)
    record = job.path / ".flowq-files"
    record.write_text(record.read_text().replace(f"images/{THIRD}.png", "../x.png") + '7\n{"renames":[["a')
    job.write()
    assert outside.exists() and job.files()[f"{FIRST}.png"] == MINE


def test_an_empty_image_as_a_power_cut_leaves_is_written_again(job):
    job.write()
    (job.path / f"images/{FIRST}.png").write_bytes(b"")
    assert job.write() == "" and job.is_whole()


def test_a_copied_folder_is_still_known_even_without_its_record(job, tmp_path):
    job.write("captions")
    job.path = shutil.copytree(job.path, tmp_path / "copy", copy_function=shutil.copyfile)
    assert job.write() == ""
    (job.path / ".flowq-files").unlink()
    assert job.write() == "" and job.update("b").write() == ""
    assert job.files() == {f"{FIRST}.png": pixels("b"), f"{FIRST}.txt": b"b"}


def test_commands_that_write_one_folder_take_turns(tmp_path):
    job = EditedJob(tmp_path, *map(str, range(300)))
    folders, said = [OutputFolder(tmp_path), OutputFolder(tmp_path, ("captions",))], []
    for folder in folders:
        folder.open(job, job)
    folders[0].copy_images(job, job.id)
    threads = [threading.Thread(target=folder.finish, args=(job, job, said.extend)) for folder in folders]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert [folder.images for folder in folders] == [300, 300] and said == []
    assert len(job.files()) == 600 and job.is_whole()


def test_the_folder_of_an_updated_job_is_still_its_own(job):
    job.write()
    job.workflow_id = "updated"
    with pytest.raises(FlowqError, match="--update"):
        OutputFolder(job.path).check(job.id, job.workflow_id)
    assert job.write() == ""


def as_first_released(job):
    """The folder as flowq 0.1.0 wrote it: no record, and fewer fields."""
    job.write()
    lines = [{k: v for k, v in line.items() if k not in ("seconds", "columns", "mark")} for line in job.lines()]
    (job.path / "manifest.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    with (job.path / "manifest.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = [row[:15] for row in csv.reader(file)]
    with (job.path / "manifest.csv").open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerows(rows)
    (job.path / ".flowq-files").unlink()


def test_in_a_folder_of_the_first_release_its_own_files_are_replaced_and_a_retouched_one_is_kept(job):
    job.failed = [{"node": "image", "key": [3], "inputs": {}, "error": "no", "attempts": 1}]
    as_first_released(job)
    (job.path / f"images/{SECOND}.png").write_bytes(MINE)
    job.failed = []
    said = job.update("b", "d").write()
    assert job.files() == {f"{FIRST}.png": MINE, f"{SECOND}.png": pixels("d")}
    assert "manifest" not in said and "mark" in job.lines()[0] and job.lines("failures.jsonl") == []


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("manifest.csv", lambda text: text.replace(b",b,", b",mine,")),
        ("manifest.jsonl", lambda text: text.replace(b'"n": 0', b'"n": 0, "good": true')),
        ("manifest.jsonl", lambda text: text.partition(b"\n")[2]),
        ("failures.jsonl", lambda _: MINE),
    ],
)
def test_in_a_folder_of_the_first_release_an_edited_list_is_kept(job, name, edit):
    as_first_released(job)
    (path := job.path / name).write_bytes(mine := edit(path.read_bytes()))
    assert f"{name} is written as" in job.write() and path.read_bytes() == mine


def test_a_photos_name_keeps_its_marks_also_where_the_first_release_dropped_them(tmp_path):
    job = EditedJob(tmp_path, {"prompt": "a", "name": "फ़ोटो cafe\u0301.jpg"})
    job.write()
    (path,) = (tmp_path / "images").iterdir()
    assert path.name == f"{FIRST}--फ़ोटो_caf\u00e9.png"
    path.rename(path.with_name(f"{FIRST}--फ_ट_cafe.png")).write_bytes(MINE)
    for name in (".flowq-files", "manifest.jsonl", "manifest.csv"):
        (tmp_path / name).unlink()
    job.write()
    assert job.files() == {path.name: MINE}


def write_and_die(job, step):
    """In a process that ends at once, as under kill -9, just before or after that one of its changes to the disk."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    steps = itertools.count()

    def dying(function):
        def call(*arguments):
            if next(steps) == step:
                os._exit(9)
            function(*arguments)
            if next(steps) == step:
                os._exit(9)

        return call

    try:
        os.replace, os.unlink = dying(os.replace), dying(os.unlink)
        job.write()
        os._exit(0)
    finally:
        os._exit(1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_kill_at_any_moment_of_an_update_loses_and_mixes_up_nothing(job, tmp_path):
    job.write("captions")
    (job.path / f"images/{FIRST}.png").write_bytes(MINE)
    (job.path / f"images/{SECOND}.txt").write_bytes(b"a better b")
    start = shutil.copytree(job.path, tmp_path / "start")
    job.update("b", "a", "d", "e").write()
    expected = {name: content for name, content in job.files("").items() if name != ".flowq-files"}
    for step in itertools.count():
        job.path = shutil.copytree(start, tmp_path / str(step))
        status = write_and_die(job, step)
        assert status in (0, 9) and {MINE, b"a better b"} <= set(job.files().values())
        assert "kept 2 files that were changed since" in job.write()
        assert {name: content for name, content in job.files("").items() if name != ".flowq-files"} == expected
        if status == 0:
            break
    assert step > 30


@pytest.mark.parametrize("seed", range(8))
def test_through_any_edits_and_updates_each_row_has_its_own_image_and_no_edit_is_lost(tmp_path, seed):
    chance, job, edits = random.Random(seed), EditedJob(tmp_path), {}
    layouts = [("captions",), ("captions",), ("geneval",), ("imagefolder",)]
    for turn, prompts in enumerate(job.random_updates(chance, 8, layouts)):
        assert set(edits.values()) <= set(job.files().values())
        for line in job.lines():
            assert (tmp_path / line["file"]).read_bytes() == edits.get(line["prompt"], pixels(line["prompt"]))
            if chance.random() < 0.2:
                edits[line["prompt"]] = f"{line['prompt']} retouched in turn {turn}".encode()
                (tmp_path / line["file"]).write_bytes(edits[line["prompt"]])
        images = [content for name, content in job.files().items() if name.endswith(".png")]
        assert len(images) == len({*prompts, *edits})
