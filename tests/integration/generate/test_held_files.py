"""The files of a job's rows, from its submission to its last image, on a farm that is pruned."""

import hashlib
import os

import PIL.Image
import pytest

from farms import read_lines
from served_farm import ServedFarm

pytestmark = pytest.mark.slow

COUNTING_CALLS = """
import pathlib
from flowq.nodes.generation import generators

generate = generators._generate

def counted(node_type, ctx, **inputs):
    with pathlib.Path(__file__).with_name("calls.jsonl").open("a") as file:
        print(len(ctx.members), file=file)
    return generate(node_type, ctx, **inputs)

generators._generate = counted
"""


@pytest.fixture
def farm(tmp_path):
    farm = ServedFarm(tmp_path)
    try:
        yield farm.serve(slots=0)
    finally:
        farm.close()


def test_a_paused_jobs_files_outlast_prune_and_a_lost_one_is_named_and_stored_again(farm):
    def generate(job, *flags):
        flags = ("--prompt", "ink", "--model", "procedural", "--seeds", 8, "--batch", 1, "--job-id", job, *flags)
        farm.flowq("generate", job, *flags, "--out", f"out-{job}", env=farm.remote if job == "served" else None)

    hashes = {}
    for green, job in enumerate(("direct", "served")):
        (farm.folder / job).mkdir()
        for red in range(2):
            PIL.Image.new("RGB", (16, 16), (red, green, 0)).save(photo := farm.folder / job / f"{red}.png")
            hashes[job, red] = hashlib.sha256(photo.read_bytes()).hexdigest()
        generate(job, "--detach")
        farm.api.stop(job, "pause")
        assert farm.wait(job).status == "paused"
    unused = farm.api.blobs.put(b"of no job")
    files = {file.name: file for file in (farm.folder / "home").rglob("?" * 64)}
    for file in files.values():
        os.utime(file, (1, 1))

    assert farm.post("/api/prune", {"older_than": 0})["blobs"] == 1 and not files[unused].exists()
    assert farm.api.prune(0).blobs == 0
    assert all(files[sha256].exists() for sha256 in hashes.values())

    files[hashes["served", 1]].unlink()
    (warning,) = farm.api.resume("served").warnings
    assert "1.png" in warning and "--job-id served" in warning
    farm.api.stop("served", "pause")
    farm.wait("served")

    (pack := farm.folder / "counting_calls.py").write_text(COUNTING_CALLS)
    farm.worker(packs=[pack])
    farm.api.resume("direct")
    generate("served")
    assert farm.wait("direct").status == "completed"
    assert [line["stem"] for line in read_lines(farm.folder / "out-served/manifest.jsonl")] == ["0"] * 8 + ["1"] * 8
    assert read_lines(farm.folder / "calls.jsonl") == [1] * 32

    farm.api.prune(None, ["direct", "served"])
    assert not any(files[hashes["direct", red]].exists() for red in range(2))
