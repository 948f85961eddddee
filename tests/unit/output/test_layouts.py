import csv
import io
import itertools
import json
import os
import shutil
import sys
import tarfile
from types import SimpleNamespace

import pyarrow.json
import pyarrow.parquet
import pytest

from flowq.blobs import FolderBlobs
from flowq.client.folder import OutputFolder
from flowq.client.writing import copying
from flowq.output import listing
from flowq.output.layouts import LAYOUTS, check_generated, read_layouts
from flowq.output.shards import Sample, write_tar
from flowq.protocol.errors import FlowqError
from flowq.protocol.jobs import NodeProgress
from output_folders import EditedJob, named, pixels


def table(job):
    with (job.path / "manifest.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_the_spreadsheet_has_every_field_after_those_that_it_always_had(tmp_path):
    late = {"prompt": "'=b", "pipeline.eta": 0.5, "lora": ["ink:0.8"], "columns": {"sku": "=1", "tags": ["x"]}}
    (job := EditedJob(tmp_path, "a", late)).write()
    first, second = table(job)
    assert ",".join(first) == (
        "file,node,key,index,sha256,worker,prompt,negative_prompt,seed,model,width,height,steps,guidance,row,"
        "seconds,notes,lora,syntax,columns,mark,n,pipeline.eta,columns.sku,columns.tags"
    )
    assert [second[name] for name in ("prompt", "pipeline.eta", "lora", "mark", "columns.sku")] == [
        "''=b", "0.5", '["ink:0.8"]', "", "'=1",
    ]  # fmt: skip
    assert [json.loads(row["columns"]) for row in (first, second)] == [line["columns"] for line in job.lines()]
    assert [line["mark"] for line in job.lines()] == [None, None]


def test_more_fields_than_a_spreadsheet_can_show_share_a_cell(tmp_path):
    (job := EditedJob(tmp_path, {f"f{at}": at for at in range(1100)})).write()
    (row,) = table(job)
    assert len(row) == 1001 and json.loads(row["other_fields"])["f1099"] == 1099


SHEET = {"page": 1, "asset": {"node": "sheet", "key": [0], "metadata": {"page": 1}, "content": b"sheet"}}


def outputs(row, n):
    """Two pictures and a video."""
    kinds = [{}, {}, {"format": "mp4", "width": None, "height": None}]
    for position, kind in enumerate(kinds):
        asset = {"key": [row, n], "position": position, "content": f"{row} {n} {position}".encode()} | kind
        yield named(f"v1.{row}/{n}", "a fox", row=row, n=n, asset=asset)


def members(path):
    with tarfile.open(path) as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


def test_every_output_of_an_item_has_a_name_and_only_pictures_and_no_sheets_are_samples(tmp_path):
    job = EditedJob(tmp_path, *outputs(1, 0), SHEET)
    assert "1 of the files are not pictures" in job.write("captions", "imagefolder", "webdataset", "parquet")
    stems = ["v1.1/0", "v1.1/0-p001", "v1.1/0-p002"]
    names = [f"{stem}.{extension}" for stem, extension in zip(stems, ("png", "png", "mp4"), strict=True)]
    assert job.files().keys() == {*names, *(f"{stem}.txt" for stem in stems), "metadata.jsonl"}
    assert job.files("sheets") == {"sheet-000000.png": b"sheet"} and job.is_whole()
    assert [line.get("position") for line in job.lines()] == [None, 1, 2, None]
    assert [line["file_name"] for line in job.lines("images/metadata.jsonl")] == names[:2]
    rows = pyarrow.parquet.read_table(tmp_path / "parquet").to_pylist()
    assert [row["image"] for row in rows] == [{"bytes": job.files()[name], "path": name} for name in names[:2]]
    assert list(members(tmp_path / "webdataset/00000.tar"))[6:] == [
        f"v1%2E1/0-p002.{e}" for e in ("mp4", "txt", "json")
    ]


def test_geneval_numbers_rows_from_zero_and_every_output_of_a_row_in_turn(tmp_path):
    cells = {"tag": "colors", "include": [{"class": "café", "count": 1}], "prompt": "a red café"}
    job = EditedJob(tmp_path, {"prompt": "styled", "columns": cells, "n": 1}, *outputs(3, 0), *outputs(3, 1), SHEET)
    said = job.write("geneval")
    assert "2 of the files are not PNG" in said and '6 of the files come from rows with no "tag"' in said
    assert "6 of the files have GenEval's names" in said
    samples = [f"00002/samples/000{at}.{'mp4' if at % 3 == 2 else 'png'}" for at in range(6)]
    assert list(job.files()) == ["00000/metadata.jsonl", "00000/samples/0001.png", "00002/metadata.jsonl", *samples]
    assert json.loads(job.files()["00000/metadata.jsonl"].decode("ascii")) == cells and job.is_whole()


@pytest.mark.parametrize("fault", [{"is_named": True}, {"format": "jpeg"}, {"models": 2}])
def test_what_geneval_would_pass_over_or_mix_is_refused(fault):
    with pytest.raises(FlowqError, match="GenEval"):
        check_generated(("geneval",), **{"is_named": False, "format": "", "models": 1} | fault)


def test_a_layout_that_is_unknown_or_cannot_be_written_here_is_refused(monkeypatch):
    with pytest.raises(FlowqError, match='Did you mean "captions"'):
        read_layouts(["caption"])
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(FlowqError, match=r"pip install '\.\[parquet\]'"):
        read_layouts(["parquet"])


def test_every_field_of_a_dataset_has_one_type_whatever_the_cells_hold(tmp_path):
    rows = [{"prompt": f"p{at}", "seed": at, "columns": {"prompt": f"p{at}", "mixed": 1, "x": 1}} for at in range(600)]
    cells = {"mixed": "one", "x": 0.5, "late": 3, "nested": {"a": []}, "image": "i", "own_file_name": "f", "seed": "s"}
    job = EditedJob(tmp_path, *rows, {"prompt": "half \ud800", "seed": 2**64 - 1, "columns": cells})
    job.write("imagefolder", "parquet")
    listed = pyarrow.json.read_json(tmp_path / "images/metadata.jsonl").drop_columns("file_name")
    assert listed.to_pylist() == pyarrow.parquet.read_table(tmp_path / "parquet").drop_columns("image").to_pylist()
    assert listed.slice(0, 1).drop_null().num_rows == 1 and "columns.prompt" not in listed.column_names
    assert listed.to_pylist()[-1].items() >= {
        "text": "half ?", "seed": str(2**64 - 1), "mixed": "one", "x": 0.5, "late": "3", "nested": '{"a": []}',
        "columns.image": "i", "own_file_name_": "f", "columns.seed": "s",
    }.items()  # fmt: skip


def test_only_the_shards_whose_samples_changed_are_written_again_and_they_hold_the_users_edits(tmp_path, monkeypatch):
    monkeypatch.setattr(listing, "SHARD_SAMPLES", 2)
    (job := EditedJob(tmp_path, *"abcde")).write("webdataset", "parquet")
    first = (tmp_path / "parquet/00000.parquet").stat()
    (tmp_path / "images/image-000003.png").write_bytes(b"retouched")
    job.update(*"abcd").write()
    assert list(job.files("webdataset")) == ["00000.tar", "00001.tar"]
    assert (tmp_path / "parquet/00000.parquet").stat().st_mtime_ns == first.st_mtime_ns
    assert members(tmp_path / "webdataset/00001.tar")["image-000003.png"] == b"retouched"


def test_a_folder_keeps_its_layouts_until_others_are_given(tmp_path):
    (job := EditedJob(tmp_path, "a", SHEET)).write(*LAYOUTS)
    files = job.files("").keys()
    job.write()
    assert job.files("").keys() == files
    job.write("captions")
    assert list(job.files()) == ["image-000000.png", "image-000000.txt"]
    assert sorted(path.name for path in tmp_path.iterdir() if path.is_dir()) == ["images", "sheets"]


def test_a_name_that_a_later_node_copies_stays_with_the_first_image(tmp_path):
    job = EditedJob(tmp_path, named("a"), named("A", "larger", asset={"node": "enlarge"}))
    assert "1 of the files would have the name of another" in job.write()
    assert job.files() == {"a.png": pixels("a"), "A+2.png": pixels("larger")} and job.is_whole()


def test_while_an_update_has_a_row_twice_its_name_is_the_later_images(tmp_path):
    job = EditedJob(tmp_path, named("a", "old"), named("b"), named("a", "new"), named("b"))
    job.write()
    assert job.files() == {"a.png": pixels("new"), "a+1.png": pixels("old"), "b.png": pixels("b")}


@pytest.fixture
def local(tmp_path):
    return EditedJob(tmp_path / "out", *(letter * 987 for letter in "ab"), blobs=FolderBlobs(tmp_path / "store"))


def test_an_image_is_never_a_link_to_its_blob(local):
    local.write()
    for line in local.lines():
        with (local.path / line["file"]).open("r+b") as file:
            file.write(b"edit")
        assert local.blobs.path(line["sha256"]).read_bytes() == pixels(line["prompt"])


@pytest.mark.parametrize(
    ("clones", "layouts", "free", "need"),
    [
        (False, (), 1.5e6, "2.0 MB"),
        (False, ("webdataset",), 2.5e6, "3.0 MB"),
        (True, (), 1.5e6, None),
        (True, (), 5e5, "998"),
    ],
)
def test_the_first_images_tell_whether_all_will_fit(local, monkeypatch, clones, layouts, free, need):
    local.progress.nodes = [NodeProgress(node_id="image", node_type="T", on_workers=True, done=2, total=1000)]
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=int(free)))
    monkeypatch.setattr(copying, "_clone_into", lambda source, file: clones and file.write(os.read(source, 1000)))
    said = local.write(*layouts)
    assert (said.count("will not fit") == 1 and f"about {need}" in said) if need else said == ""
    assert local.folder.copied_bytes == (0 if clones else 2000)


def test_a_shard_is_what_tarfile_would_write():
    stems, ours, theirs = ["a/0", "x" * 95, "x" * 96, "x" * 97, "café"], io.BytesIO(), io.BytesIO()
    write_tar((Sample(f"{stem}.png", {"prompt": ""}, "{}", b"\xff" * 512) for stem in stems), ours)
    with tarfile.open(fileobj=theirs, mode="w", format=tarfile.PAX_FORMAT, encoding="utf-8") as archive:
        for stem, (extension, data) in itertools.product(
            stems, {"png": b"\xff" * 512, "txt": b"", "json": b"{}"}.items()
        ):
            (member := tarfile.TarInfo(f"{stem}.{extension}")).size = len(data)
            archive.addfile(member, io.BytesIO(data))
    assert ours.getvalue() == theirs.getvalue()


def test_a_column_that_has_only_dates_at_first_is_warned_of(tmp_path):
    cells = {"always": "2024-01-01", "sparse": "2024-01-01"}
    rows = [{"prompt": str(at), "columns": cells | ({"sparse": ""} if at == 500 else {})} for at in range(501)]
    said = EditedJob(tmp_path, *rows).write("imagefolder")
    assert '"sparse" has only dates at first' in said and "always" not in said


@pytest.mark.parametrize(("free", "need"), [(1.5e6, "2.0 MB"), (2.5e6, None)])
def test_a_job_that_nobody_watches_can_be_asked_whether_it_will_fit(tmp_path, monkeypatch, free, need):
    job = EditedJob(tmp_path / "out", "a" * 987, "b" * 987, blobs=FolderBlobs(tmp_path / "store"))
    job.progress.nodes = [NodeProgress(node_id="image", node_type="T", on_workers=True, done=2, total=1000)]
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=int(free)))
    monkeypatch.setattr("flowq.client.writing.copying._clone_into", lambda *_: False)
    said = "".join(OutputFolder(job.path).space_warnings(job, job))
    assert f"will not fit: it needs about {need}" in said if need else said == ""
    assert list(tmp_path.iterdir()) == [tmp_path / "store"]
