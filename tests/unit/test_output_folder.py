import csv
import hashlib
import json
import re
from datetime import UTC, datetime
from itertools import product
from types import SimpleNamespace

import pytest

from flowq.client.folder import OutputFolder
from flowq.client.names import file_name
from flowq.protocol.errors import FlowqError
from simulator import MemoryBlobs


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


JOB = SimpleNamespace(id="job", workflow_id="w", run=1, assets=0, created_at=datetime(2026, 1, 1, tzinfo=UTC))


def write(path, assets):
    blobs = MemoryBlobs()
    blobs.put(b"x")
    farm = SimpleNamespace(
        blobs=blobs,
        assets=lambda _, after, limit: [a for a in assets if a["number"] > after][:limit],
        manifest=lambda _: assets,
        outputs=lambda _: [],
        failures=lambda _: [],
    )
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
