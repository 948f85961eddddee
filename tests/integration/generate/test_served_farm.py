import hashlib

import PIL.Image
import pytest

from farms import read_lines
from flowq.store import pruning


@pytest.fixture
def remote(served, shell):
    return lambda *arguments, **options: shell.flowq(*arguments, env=served.remote, **options)


def test_a_job_holds_its_rows_files_and_cache_hits_get_their_own_labels(served, shell, remote):
    PIL.Image.new("RGB", (16, 16), (17, 71, 171)).save(photo := shell.folder / "one.png")
    sha256 = hashlib.sha256(photo.read_bytes()).hexdigest()
    for job, table in (("rows-first", "x,one.png,A\n"), ("rows-second", "y,,B\nx,one.png,C\n")):
        (shell.folder / "t.csv").write_text(f"prompt,photo,sku\n{table}")
        flags = ("--model", "procedural", "--size", 16, "--map", "image=photo", "--name", "{sku}", "--batch", 2)
        remote("generate", "t.csv", *flags, "--job-id", job, "--out", job)
    (first,), (_, hit) = (read_lines(shell.folder / job / "manifest.jsonl") for job in ("rows-first", "rows-second"))
    assert (hit["sha256"], hit["worker"]) == (first["sha256"], None)
    assert (hit["file"], hit["row"], hit["n"], hit["stem"], hit["columns"]["sku"]) == ("images/C.png", 2, 0, "one", "C")
    holders = served.api.ask(pruning.holders, [sha256])[sha256]
    assert holders == {served.api.serial(job) for job in ("rows-first", "rows-second")}


def test_an_image_that_takes_longer_than_the_timeout_fails(shell, remote):
    flags = ("--size", 4096, "--steps", 1000, "--timeout", 0.001, "--retries", 0, "--out", "out")
    remote("generate", "--prompt", "a slow sea", "--model", "procedural", *flags, status=1)
    assert [line["error"] for line in read_lines(shell.folder / "out/failures.jsonl")] == ["Timed out after 0.001 s."]
