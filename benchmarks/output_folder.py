"""An output folder of 1,000,000 named images, with captions and both kinds of shard, beside one of 50,000.

The job is made up as it is read, so this times the folder alone. Give two other sizes as arguments to try less.
"""

import hashlib
import io
import itertools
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
STEPS = ("checking the names", "writing", "an export that changes nothing", "an update that renames every file")


class MadeUpJob:
    """Also its farm and its store. Product number 0 is the row that an update puts at the top."""

    id, workflow_id, status, created_at = "job", "w", "completed", datetime(2026, 1, 1, tzinfo=UTC)
    progress = SimpleNamespace(nodes=[])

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

    def write(self, path, watching):
        (folder := OutputFolder(path, LAYOUTS)).open(self, self)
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


def figures(rows):
    """Microseconds of CPU for each row, in each step and then in the plain script, and the peak of memory in MB."""
    job, marks = MadeUpJob(rows), [time.process_time()]
    with tempfile.TemporaryDirectory(prefix="flowq-bench-") as folder:
        check_names(PATTERN, map(job.fields, range(rows)))
        marks.append(time.process_time())
        for first, watching in ((1, True), (1, False), (0, True)):
            job.products = range(first, rows + 1)
            job.write(Path(folder, "out"), watching)
            marks.append(time.process_time())
        plain_script(job, Path(folder))
        marks.append(time.process_time())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return [(end - start) / rows * 1e6 for start, end in itertools.pairwise(marks)], peak


def measure(few=50_000, many=1_000_000):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
        (small, small_mb), (large, large_mb) = fresh.map(figures, (few, many))
    rows = [
        rig.row(
            f"Output folder of {many:,} rows, CPU for each: {step}",
            f"{spent:.0f} µs",
            f"{beside:.0f} µs at {few:,}",
            f"{spent / beside:.2f}",
            "at most 1.5",
            spent / beside <= 1.5,
        )
        for step, spent, beside in zip(STEPS, large, small, strict=False)
    ]
    script = f"{large[-1]:.0f} µs for a script that makes no shards"
    memory = large_mb / small_mb
    return [
        *rows,
        rig.row(
            "Writing it, beside a plain script", f"{large[1]:.0f} µs", script, f"{large[1] / large[-1]:.1f}", "", None
        ),
        rig.row(
            "Its peak memory",
            f"{large_mb:.0f} MB",
            f"{small_mb:.0f} MB at {few:,}",
            f"{memory:.2f}",
            "at most 1.25",
            memory <= 1.25,
        ),
    ]


if __name__ == "__main__":
    rig.show(measure(*map(int, sys.argv[1:])))
