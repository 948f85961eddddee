"""Checking a long table in each format that streams, beside a short one.

`make bench` compares 50,000 rows with 10,000. With `--large`, the four main formats have 1,000,000 rows and 50,000.
"""

import argparse
import json
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import rig

from flowq.tables.table import Table

DISTINCT_FILES = 1_000
MAIN_FORMATS = ("table.csv", "object.json", "one_group.parquet", "text_files")


def prompt(n):
    return f"a heron in reeds at dawn in ink and watercolour as study number {n * 7919 % 10**7}"


def row(n):
    return json.dumps({"prompt": prompt(n), "seed": n})


def text(start, each, end=""):
    def write(path, count):
        with path.open("w") as file:
            file.write(start)
            file.writelines(map(each, range(count)))
            file.write(end)

    return write


def parquet(path, count):
    import pyarrow
    import pyarrow.parquet

    columns = {"prompt": list(map(prompt, range(count))), "seed": list(range(count))}
    pyarrow.parquet.write_table(pyarrow.table(columns), path, row_group_size=count)


def folder(*suffixes):
    def write(path, count):
        """Most files are hard links, since 1,000,000 real ones take 4 GB and minutes to write and to remove."""
        path.mkdir()
        for n in range(count):
            for suffix in suffixes:
                if n < DISTINCT_FILES:
                    (path / f"{n}{suffix}").write_text(prompt(n) if suffix == ".txt" else "")
                else:
                    os.link(f"{path}/{n % DISTINCT_FILES}{suffix}", f"{path}/{n}{suffix}")

    return write


FORMATS = {
    "table.csv": text("prompt,seed\n", lambda n: f"{prompt(n)},{n}\n"),
    "list.txt": text("", lambda n: f"{prompt(n)}\n"),
    "a1111.txt": text("", lambda n: f'--prompt "{prompt(n)}" --seed {n}\n'),
    "kohya.txt": text("", lambda n: f"{prompt(n)} --d {n}\n"),
    "infotext.txt": text("", lambda n: f"{prompt(n)}\nSteps: 20, Seed: {n}\n"),
    "lines.jsonl": text("", lambda n: f"{row(n)}\n"),
    "object.json": text('{"prompts": [', lambda n: f"{row(n)},", "]}"),
    "by_name.json": text("{", lambda n: f'"{n}.png": {row(n)},', "}"),
    "trailing_commas.json": text('{"prompts": [', lambda n: f"{row(n)[:-1]},}},\n", "]}"),
    "list.yaml": text("prompts:\n", lambda n: f"  - prompt: {prompt(n)}\n    seed: {n}\n"),
    "one_group.parquet": parquet,
    "text_files": folder(".txt"),
    "captioned_images": folder(".txt", ".jpg"),
}


def write(path, count):
    FORMATS[path.name](path, count)


def figures(path, count):
    start = time.process_time()
    assert Table.at(path).survey().rows == count
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return (time.process_time() - start) / count * 1e6, peak


def measure(few=10_000, many=50_000, names=()):
    rows = []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:

        def of(name, count):
            with tempfile.TemporaryDirectory() as scratch:
                fresh.submit(write, Path(scratch, name), count).result()
                return fresh.submit(figures, Path(scratch, name), count).result()

        for name in names or FORMATS:
            (small, small_mb), (large, large_mb) = of(name, few), of(name, many)
            rows.append(
                rig.row(
                    f"{name} with {many:,} rows: CPU for each, peak memory",
                    f"{large:.0f} µs, {large_mb:.0f} MB",
                    f"{small:.0f} µs, {small_mb:.0f} MB at {few:,}",
                    f"{large / small:.2f}, {large_mb / small_mb:.2f}",
                    "at most 1.5, 1.25",
                    large / small <= 1.5 and large_mb / small_mb <= 1.25,
                )
            )
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true")
    parser.add_argument("names", nargs="*", metavar="FORMAT", help=f"only these, of: {', '.join(FORMATS)}")
    given = parser.parse_args()
    if unknown := set(given.names) - set(FORMATS):
        parser.error(f"there is no format {unknown.pop()}")
    rig.show(measure(50_000, 1_000_000, given.names or MAIN_FORMATS) if given.large else measure(names=given.names))
