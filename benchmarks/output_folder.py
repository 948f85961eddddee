"""An output folder of 50,000 named images with four layouts, beside one of 10,000: written, exported and updated.

With --million it only writes, with both kinds of shard, 1,000,000 beside 50,000. That needs 10 GB in TMPDIR.
The job is made up as it is read, so this times the folder alone.
"""

import argparse
import hashlib
import io
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import rig

from flowq.client.folder import OutputFolder
from flowq.output.collisions import check_names
from flowq.output.patterns import read_pattern

PATTERN = read_pattern("{shelf}/{row:07}-{sku}")
LAYOUTS = ("captions", "imagefolder", "webdataset", "parquet")
SHARDS = ("webdataset", "parquet")


class MadeUpJob:
    """Also its farm and its store. Product number 0 is the row that an update puts at the top."""

    id, workflow_id, status, created_at = "job", "w", "completed", datetime(2026, 1, 1, tzinfo=UTC)
    progress = SimpleNamespace(nodes=[])

    mark_changes = 0

    def __init__(self, rows):
        self.products, self.blobs, self._stored = range(1, rows + 1), self, {}

    def fields(self, at):
        product = self.products[at]
        columns = {"sku": f"P{product * 7919 % 10**7}", "shelf": product // 1000, "prompt": f"product {product} on oak"}
        return {"row": at + 1, "n": 0, "prompt": columns["prompt"], "seed": product, "model": "m", "steps": 30}, columns

    def content(self, at):
        return self.products[at].to_bytes(8) * 32

    def asset(self, at):
        settings, columns = self.fields(at)
        return {
            "number": at + 1, "node": "image", "handle": "", "key": [at], "position": 0, "index": at, "worker": "w",
            "sha256": hashlib.sha256(self.content(at)).hexdigest(), "size": 256, "format": "png",
            "width": 8, "height": 8,
            "metadata": settings | {"columns": columns, "output_name": PATTERN.fill(settings, columns)},
        }  # fmt: skip

    def assets(self, _, after=0, limit=1000, retired=False):
        page = [self.asset(at) for at in range(after, min(after + limit, len(self.products)))]
        self._stored = {asset["sha256"]: self.content(asset["index"]) for asset in [self.asset(0), *page]}
        return page

    def open(self, sha256):
        return io.BytesIO(self._stored[sha256])

    def job(self, _):
        return self

    def manifest(self, _):
        return map(self.asset, range(len(self.products)))

    def outputs(self, _):
        return iter(())

    failures = outputs

    def write(self, path, layouts, watching=True):
        (folder := OutputFolder(path, layouts)).open(self, self)
        while watching and folder.copy_images(self, self.id):
            pass
        folder.finish(self, self)
        assert folder.images == len(self.products) and not folder.removed


def plain_script(job, path):
    """What a user would write: each image, its caption and a line, with no shards and no care for anyone's files."""
    with (path / "metadata.jsonl").open("w") as lines:
        for asset in job.manifest(job.id):
            image = path / f"{asset['metadata']['output_name']}.png"
            image.parent.mkdir(exist_ok=True)
            image.write_bytes(job.content(asset["index"]))
            image.with_suffix(".txt").write_text(asset["metadata"]["prompt"])
            lines.write(json.dumps(asset) + "\n")


def figures(rows, only_writes):
    """Microseconds of CPU for each row in each step, and the peak of memory in MB."""
    job, layouts, spent = MadeUpJob(rows), SHARDS if only_writes else LAYOUTS, {}

    def step(name, work, *arguments):
        start = time.process_time()
        work(*arguments)
        spent[name] = (time.process_time() - start) / rows * 1e6

    with tempfile.TemporaryDirectory(prefix="flowq-bench-") as folder:
        MadeUpJob(1).write(Path(folder, "imports"), layouts)
        out = Path(folder, "out")
        step("checking the names", check_names, PATTERN, map(job.fields, range(rows)))
        step("writing", job.write, out, layouts)
        if not only_writes:
            step("an export that changes nothing", job.write, out, layouts, False)
            job.products = range(rows + 1)
            step("an update that renames every file", job.write, out, layouts)
            step("script", plain_script, job, Path(folder))
    return spent, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(few=10_000, many=50_000, only_writes=False):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
        (small, small_mb), (large, large_mb) = fresh.map(figures, (few, many), [only_writes] * 2)
    script, layouts = large.pop("script", None), "shards" if only_writes else "four layouts"
    rows = [
        rig.row(
            f"Output folder of {many:,} rows with {layouts}, CPU for each: {step}",
            f"{spent:.0f} µs",
            f"{small[step]:.0f} µs at {few:,}",
            f"{spent / small[step]:.2f}",
            "at most 1.5",
            spent / small[step] <= 1.5,
        )
        for step, spent in large.items()
    ]
    if script:
        ours, peer = large["writing"], f"{script:.0f} µs for a script that makes no shards"
        rows.append(
            rig.row("Writing it, beside a plain script", f"{ours:.0f} µs", peer, f"{ours / script:.1f}", "", None)
        )
    memory, peer = large_mb / small_mb, f"{small_mb:.0f} MB at {few:,}"
    return [
        *rows,
        rig.row("Its peak memory", f"{large_mb:.0f} MB", peer, f"{memory:.2f}", "at most 1.25", memory <= 1.25),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--million", action="store_true")
    rig.show(measure(50_000, 1_000_000, only_writes=True) if parser.parse_args().million else measure())
