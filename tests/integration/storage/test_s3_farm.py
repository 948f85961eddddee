"""A farm whose hosts share a bucket and no disk."""

import hashlib

from flowq.blobs import open_blobs
from s3_server import point_at, s3_server


def test_inputs_images_and_sheets_all_pass_through_the_bucket(make_farm, monkeypatch, tmp_path):
    with s3_server("farm") as endpoint:
        point_at(endpoint, monkeypatch)
        farm = make_farm(FLOWQ_STORAGE_URL="s3://farm/blobs")
        farm.coordinator()
        farm.worker(slots=2, env={"FLOWQ_HOME": str(tmp_path / "another host")})
        (farm.folder / "prompts.txt").write_text("a fox\nan owl\na hare\n")
        options = ["--model", "procedural", "--size", "32x32", "--seeds", 2, "--sheet", "--out", "out"]
        farm.flowq("generate", "prompts.txt", *options)
        in_bucket = {entry.sha256 for entry in open_blobs("s3://farm/blobs").entries()}

    made = farm.lines("out/manifest.jsonl")
    assert sorted(line["node"] == "sheet" for line in made) == [False] * 6 + [True]
    for line in made:
        assert hashlib.sha256((farm.folder / "out" / line["file"]).read_bytes()).hexdigest() == line["sha256"]
    assert {line["sha256"] for line in made} < in_bucket
    assert not [*farm.folder.rglob("blobs"), *tmp_path.rglob("blobs")]
