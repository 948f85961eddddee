"""Downloading a job as a zip file from a real server, at two sizes: `python benchmarks/archives.py 2000 20000`.

The jobs are written straight into SQL, and all their images are one small blob, so what could grow is the zip's
directory and the manifests. Each job has a new server, whose peak memory is read as the zip streams.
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
    megabytes: float
    """The server's peak."""


def _picture():
    PIL.Image.frombytes("L", (64, 64), os.urandom(64 * 64)).save(file := io.BytesIO(), "png")
    return file.getvalue()


def _server(farm):
    port = farm.http.base_url.port
    family = [leader := psutil.Process(farm.leader.pid), *leader.children(recursive=True)]
    return next(each for each in reversed(family) if any(c.laddr.port == port for c in each.net_connections()))


def _download(farm, job_id, images, **query):
    server, first_byte, peak, began = _server(farm), None, 0, time.perf_counter()
    with tempfile.TemporaryFile() as file:
        with farm.http.stream("GET", f"/api/jobs/{job_id}/archive", params=query) as answer:
            for block in answer.raise_for_status().iter_raw():
                first_byte = first_byte or time.perf_counter() - began
                peak = max(peak, server.memory_info().rss)
                file.write(block)
        seconds = time.perf_counter() - began
        with zipfile.ZipFile(file) as archive:
            assert len(archive.namelist()) == images + 2 and archive.testzip() is None
    return Download(first_byte, seconds, peak / 1e6)


def _figures(database, images):
    with tempfile.TemporaryDirectory(prefix="flowq-bench-") as folder:
        farm = ServedFarm(folder, database)
        try:
            add_job(farm.api, "large", images, _picture())
            farm.serve(slots=0)
            whole = _download(farm, "large", images)
            farm.flowq("mark", "large", "picked", "--where", "guidance=7.5")
            return {"all": whole, "the picked half": _download(farm, "large", images // 2, mark="picked")}
        finally:
            farm.close()


def _rows(name, new_database, sizes):
    few, many = sizes
    small, large = (_figures(new_database(), images) for images in sizes)
    for case in large:
        title, ours, peer = f"A zip of {many:,} images on {name}, {case}", large[case], small[case]
        ratio, beside = ours.megabytes / peer.megabytes, f"{peer.megabytes:.0f} MB at {few:,}"
        # A filter also has the job's index in memory, as any search does.
        most = 1.1 if case == "all" else 1.25
        memory = f"{ours.megabytes:.0f} MB", beside, f"{ratio:.2f}", f"at most {most}", ratio <= most
        yield rig.row(f"{title}: the server's peak memory", *memory)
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
