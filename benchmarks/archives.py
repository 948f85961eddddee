"""Downloading a job as a zip file from a real server, at two sizes: `python benchmarks/archives.py 2000 20000`.

The jobs are written straight into SQL, and all their images are one small blob, so what could grow is the zip's
directory and the manifests. Each job has a new server, as it is shipped. As it starts, that indexes the job for
searches and keeps the index, whether or not a zip follows. So its memory is read at rest, and then as the zip streams.
"""

import io
import os
import sys
import tempfile
import time
import zipfile
from typing import NamedTuple

import PIL.Image
import psutil
import rig

from served_farm import ServedFarm
from servers import Postgres
from stored_images import add_job

SIZES = (10_000, 100_000)


class Download(NamedTuple):
    first_byte: float
    seconds: float
    rest_mb: float
    peak_mb: float
    """The server's memory before the request, and at its most."""


def _picture():
    PIL.Image.frombytes("L", (64, 64), os.urandom(64 * 64)).save(file := io.BytesIO(), "png")
    return file.getvalue()


def _server(farm):
    port = farm.http.base_url.port
    family = [leader := psutil.Process(farm.leader.pid), *leader.children(recursive=True)]
    return next(each for each in reversed(family) if any(c.laddr.port == port for c in each.net_connections()))


def _memory_at_rest(server):
    while server.cpu_percent(interval=2) > 3:
        pass
    return server.memory_info().rss / 1e6


def _download(farm, job_id, images, **query):
    rest = peak = _memory_at_rest(server := _server(farm))
    first, began = None, time.perf_counter()
    with tempfile.TemporaryFile() as file:
        with farm.http.stream("GET", f"/api/jobs/{job_id}/archive", params=query) as answer:
            for block in answer.raise_for_status().iter_raw():
                peak = max(peak, server.memory_info().rss / 1e6)
                first = first or time.perf_counter() - began
                file.write(block)
        seconds = time.perf_counter() - began
        with zipfile.ZipFile(file) as archive:
            assert len(archive.namelist()) == images + 2 and archive.testzip() is None
    return Download(first, seconds, rest, peak)


def _downloads(database, images, with_filter):
    with tempfile.TemporaryDirectory(prefix="flowq-bench-") as folder:
        farm = ServedFarm(folder, database)
        try:
            add_job(farm.api, "large", images, _picture())
            farm.serve(slots=0)
            yield _download(farm, "large", images)
            if with_filter:
                farm.flowq("mark", "large", "picked", "--where", "guidance=7.5")
                yield _download(farm, "large", images // 2, mark="picked")
        finally:
            farm.close()


def _rows(name, new_database, sizes):
    """Flat means that the large job's zip adds no more than the small one's, give or take a tenth of the server."""
    few, many = sizes
    (small,), (whole, half) = _downloads(new_database(), few, False), _downloads(new_database(), many, True)
    rest = f"{whole.rest_mb:.0f} MB", f"{small.rest_mb:.0f} MB at {few:,}", f"{whole.rest_mb / small.rest_mb:.2f}"
    yield rig.row(f"A server at rest on {name}, with its index of {many:,} images", *rest, "", None)
    for case, ours in (("all", whole), ("the picked half", half)):
        title = f"A zip of {many:,} images on {name}, {case}"
        ratio = (small.rest_mb + ours.peak_mb - whole.rest_mb) / small.peak_mb
        memory = f"{ours.peak_mb - whole.rest_mb:.0f} MB", f"{small.peak_mb - small.rest_mb:.0f} MB at {few:,}"
        yield rig.row(f"{title}: memory added to the server", *memory, f"{ratio:.2f}", "at most 1.1", ratio <= 1.1)
        times = f"{ours.first_byte * 1000:.0f} ms", f"{ours.seconds:.1f} s in all"
        yield rig.row(f"{title}: the first byte", *times, f"{ours.first_byte / ours.seconds:.3f}", "", None)


def measure(sizes=SIZES):
    rows, postgres = list(_rows("SQLite", lambda: None, sizes)), Postgres()
    try:
        return [*rows, *_rows("PostgreSQL", postgres.new_database, sizes)]
    finally:
        postgres.remove()


if __name__ == "__main__":
    rig.show(measure(tuple(map(int, sys.argv[1:])) or SIZES))
