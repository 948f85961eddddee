import csv
import hashlib
import json
import re
import sqlite3
from datetime import UTC, datetime
from itertools import product
from types import SimpleNamespace

import pytest

from flowq.client.folder import OutputFolder
from flowq.output.names import file_name
from flowq.protocol.errors import FlowqError
from flowq.testing.runtime import MemoryBlobs


def asset(node="image", key=(0,), **fields):
    blank = {"handle": "", "position": 0, "format": "png", "metadata": {}, "index": 0, "worker": "w", "number": 1}
    return blank | {"node": node, "key": list(key), "sha256": hashlib.sha256(b"x").hexdigest(), "size": 1} | fields


def test_no_two_assets_share_a_name_even_on_windows():
    ids = [
        "a",
        "A",
        "a-000001",
        "a_b",
        "a/b",
        "a.b",
        "../a",
        "con",
        "NUL",
        "x" * 400,
        "x" * 399 + "y",
        "图" * 200,
        "?",
        " ",
    ]
    places = [
        {},
        {"position": 1},
        {"chunk": 0},
        {"frame": 0},
        {"handle": "mask"},
        {"key": [1]},
        {"key": [0, 0]},
        {"key": [7] * 32},
    ]
    names = [file_name(asset(node, **{"key": []} | place)) for node, place in product(ids, places)]
    assert len({name.casefold() for name in names}) == len(names)
    for name in names:
        assert re.fullmatch(r"images/[\w+-]+\.png", name)
        assert not re.match(r"images/(con|nul)\.", name, re.IGNORECASE)
        assert len(name.encode()) < 240


def test_a_name_that_a_node_gave_its_image_is_kept_as_far_as_it_is_safe():
    assert (
        file_name(asset(format="jpeg", metadata={"name": "../My photo: 1.png"}))
        == "images/image-000000--My_photo_1.jpg"
    )


JOB = SimpleNamespace(
    id="job", workflow_id="w", run=1, status="completed", assets=0, created_at=datetime(2026, 1, 1, tzinfo=UTC)
)


def write(path, committed, **answers):
    blobs = MemoryBlobs()
    blobs.put(b"x")
    usual = {
        "assets": lambda _, after, limit: [a for a in committed if a["number"] > after][:limit],
        "manifest": lambda _: committed,
        "outputs": lambda _: [],
        "failures": lambda _: [],
    }
    farm = SimpleNamespace(blobs=blobs, **usual | answers)
    folder = OutputFolder(path)
    folder.open(farm, JOB)
    folder.finish(farm, JOB)


def test_a_prompt_that_starts_like_a_formula_stays_text_in_the_spreadsheet_and_exact_in_the_manifest(tmp_path):
    prompts = ["=SUM(A1)", " +1", "-x", "@a", 'plain, "quoted"\nline', "猫\u2028"]
    write(
        tmp_path,
        [asset(key=[i], number=i + 1, metadata={"prompt": p, "file": "forged"}) for i, p in enumerate(prompts)],
    )
    with (tmp_path / "manifest.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [row["prompt"] for row in csv.DictReader(file)] == [f"'{prompt}" for prompt in prompts[:4]] + prompts[4:]
    lines = [json.loads(line) for line in (tmp_path / "manifest.jsonl").read_text().splitlines()]
    assert [line["prompt"] for line in lines] == prompts
    assert all((tmp_path / line["file"]).read_bytes() == b"x" for line in lines)


def test_the_three_lists_exist_even_when_empty(tmp_path):
    write(tmp_path, [])
    assert {path.name: path.read_text() for path in tmp_path.glob("*.jsonl")} == dict.fromkeys(
        ["outputs.jsonl", "failures.jsonl", "manifest.jsonl"], ""
    )


def test_a_folder_with_other_results_is_refused(tmp_path):
    write(tmp_path, [])
    OutputFolder(tmp_path).check("job", "w")
    with pytest.raises(FlowqError, match="add --job-id job to continue"):
        OutputFolder(tmp_path).check("another", "w")
    (tmp_path / ".flowq-job").unlink()
    with pytest.raises(FlowqError, match="would be overwritten"):
        OutputFolder(tmp_path).check("job", "w")


@pytest.mark.parametrize("marker", ["{}", "[]", "7", "not json"])
def test_a_damaged_marker_is_refused_with_a_remedy(tmp_path, marker):
    (tmp_path / ".flowq-job").write_text(marker)
    with pytest.raises(FlowqError, match="Choose another --out"):
        OutputFolder(tmp_path).check("job", "w")


def test_an_image_that_is_committed_during_an_export_is_written_if_it_is_listed(tmp_path):
    early, late = asset(key=[1], number=1), asset(key=[0], number=2)
    write(tmp_path, [early], manifest=lambda _: [late, early])
    assert sorted(path.name for path in (tmp_path / "images").iterdir()) == ["image-000000.png", "image-000001.png"]


def test_an_export_does_not_chase_a_job_that_keeps_making_images(tmp_path):
    def one_more(_, after, limit):
        assert after < 100
        return [asset(key=[after], number=after + 1)]

    write(tmp_path, [asset()], assets=one_more)
    assert len((tmp_path / "manifest.jsonl").read_text().splitlines()) == 1


def test_results_with_the_same_pixels_each_name_their_own_file(tmp_path):
    image = {"type": "image", "sha256": asset()["sha256"], "size": 1}
    results = [{"name": "image", "key": key, "value": dict(image)} for key in ([0], [1], [])]
    write(tmp_path, [asset(key=[i], number=i + 1) for i in range(2)], outputs=lambda _: results)
    files = [json.loads(line)["value"]["file"] for line in (tmp_path / "outputs.jsonl").read_text().splitlines()]
    assert files == ["images/image-000000.png", "images/image-000001.png", "images/image-000000.png"]


def test_no_room_for_the_scratch_table_counts_as_a_folder_that_cannot_be_written(tmp_path, monkeypatch):
    full = sqlite3.connect("")
    full.execute("PRAGMA max_page_count = 1")
    monkeypatch.setattr(sqlite3, "connect", lambda *_, **__: full)
    with pytest.raises(OSError, match="disk is full"):
        write(tmp_path, [asset()])


def test_an_image_that_the_store_has_lost_is_named_and_keeps_no_other_from_being_written(tmp_path):
    assets = [asset(key=[i], number=i + 1) for i in range(300)]
    assets[0]["sha256"] = "0" * 64
    with pytest.raises(OSError, match=r"lacks 1 of the images, such as images/image-000000\.png"):
        write(tmp_path, assets)
    assert len(list((tmp_path / "images").iterdir())) == 299
    assert len((tmp_path / "manifest.jsonl").read_text().splitlines()) == 300


def test_an_integer_too_long_for_decimal_is_written_in_hexadecimal(tmp_path):
    write(tmp_path, [], outputs=lambda _: [{"name": "n", "key": [], "value": [-(10**5000), 10**4000]}])
    assert json.loads((tmp_path / "outputs.jsonl").read_text())["value"] == [hex(-(10**5000)), 10**4000]
