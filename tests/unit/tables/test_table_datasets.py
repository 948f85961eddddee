"""Datasets as sources: images inside a Parquet file, and a subfolder for each class."""

import hashlib
import io
import json
import tracemalloc
from pathlib import Path

import PIL.Image
import pyarrow
import pyarrow.parquet
import pytest

from flowq.nodes.generation.tables.rows import _pin
from flowq.pinning.files import LocalFiles
from flowq.protocol.errors import FlowqError
from flowq.tables.source import TableOptions
from flowq.tables.table import Table


def png(colour):
    PIL.Image.new("RGB", (16, 16), colour).save(file := io.BytesIO(), "png")
    return file.getvalue()


RED, BLUE = png("red"), png("blue")


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache"


def dataset(tmp_path, images, **written):
    table = pyarrow.table({"text": ["a heron"] * len(images), "image": images})
    pyarrow.parquet.write_table(table, path := tmp_path / "train.parquet", **written)
    return path


def sources(path, flag="image=image"):
    return [list(map(Path, row["settings"].get("image", []))) for row in Table.at(path, TableOptions(map=(flag,)))]


def test_each_row_gets_its_own_embedded_image_under_its_name_and_inside_the_cache(tmp_path, cache):
    cells = [
        {"bytes": RED, "path": "cat.png"},
        {"bytes": BLUE, "path": "../../cat.png"},
        {"bytes": RED, "path": ".."},
        {"bytes": None, "path": "beside.png"},
        None,
    ]
    (first,), (second,), (third,), beside, none = found = sources(path := dataset(tmp_path, cells))
    assert [each.read_bytes() for each in (first, second, third)] == [RED, BLUE, RED]
    assert all(each.resolve().is_relative_to(cache.resolve()) for each in (first, second, third))
    assert (first.name, second.name, beside, none) == ("cat.png", "cat.png", [Path("beside.png")], [])
    first.write_bytes(BLUE)
    assert sources(path, "image=Image") == found
    assert first.read_bytes() == RED


@pytest.mark.parametrize(
    ("cell", "images"), [(RED, [RED]), ([{"bytes": RED, "path": None}, {"bytes": BLUE, "path": None}], [RED, BLUE])]
)
def test_bare_bytes_and_lists_of_images_are_sources_too(tmp_path, cell, images):
    assert [path.read_bytes() for path in sources(dataset(tmp_path, [cell]))[0]] == images


def test_images_that_are_not_mapped_are_not_unpacked_and_bytes_give_no_other_setting(tmp_path, cache):
    path = dataset(tmp_path, [{"bytes": RED, "path": "a.png"}])
    assert "--map image=image" in Table.at(path).survey().notes[0]
    with pytest.raises(FlowqError, match="only image, mask and control"):
        sources(path, "seed=image")
    assert not cache.exists()


def test_only_a_few_embedded_images_are_in_memory_at_once(tmp_path):
    path = dataset(tmp_path, [bytes([n]) * 100_000 for n in range(200)])
    sources(path)
    tracemalloc.start()
    try:
        assert len(sources(path)) == 200
        assert tracemalloc.get_traced_memory()[1] < 4_000_000
    finally:
        tracemalloc.stop()


def test_embedded_images_are_pinned_but_a_server_unpacks_none_outside_its_roots(tmp_path, cache):
    (root := tmp_path / "root").mkdir()
    path = dataset(root, [{"bytes": RED, "path": "a.png"}])

    def pin(files):
        return _pin({"table": files.pin(path), "map": ["image=image"], "folder": str(root)}, files)

    with pytest.raises(FlowqError, match="does not unpack"):
        pin(LocalFiles(roots=[root]))
    assert not any(each.is_file() for each in cache.rglob("*"))
    files = LocalFiles()
    with files.open(pin(files)["converted"]["sha256"]) as rows:
        assert json.load(rows)["settings"]["image"][0]["sha256"] == hashlib.sha256(RED).hexdigest()


def folder(path, files):
    for name, text in files.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_text(text)
    return path


def test_a_folder_of_subfolders_pairs_captions_within_each_and_leaves_out_a_jobs_output(tmp_path):
    files = {"cats/10.jpg": "", "cats/2.jpg": "", "cats/2.txt": "a cat", "cats 2/2.jpg": "", "dogs/old/2.jpg": ""}
    files |= {"dogs/old/2.txt": "a dog", "out/.flowq-job": "", "out/images/0.png": "", ".cache/a.png": ""}
    (folder(tmp_path, files) / "loop").symlink_to(tmp_path)
    table = Table.at(tmp_path, TableOptions(prompts=("a pet",)))
    notes = " ".join(table.survey().notes)
    assert [(row["settings"]["image"], row["prompt"], row["columns"]["folder"]) for row in table] == [
        (["cats/2.jpg"], "a cat", "cats"),
        (["cats/10.jpg"], "a pet", "cats"),
        (["cats 2/2.jpg"], "a pet", "cats 2"),
        (["dogs/old/2.jpg"], "a dog", "dogs/old"),
    ]
    assert "2 linked, output or very deep folder(s)" in notes


def test_subfolders_beside_images_are_counted_and_not_read(tmp_path):
    table = Table.at(folder(tmp_path, {"a.jpg": "", "a.txt": "a cat", "rejects/b.jpg": ""}))
    survey = table.survey()
    assert (survey.rows, "1 subfolder" in survey.notes[0]) == (1, True)


def test_images_whose_captions_are_in_a_table_are_refused_with_its_path(tmp_path):
    with pytest.raises(FlowqError, match=r'train/metadata.jsonl" --map image=COLUMN'):
        Table.at(folder(tmp_path, {"train/a.jpg": "", "train/metadata.jsonl": ""})).survey()
