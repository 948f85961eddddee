"""A gallery's first page of a job of 100,000 images, with and without a filter, from a real server.

Each image has a prompt of its own, of some 500 characters and not all ASCII. The job is written straight into SQL, and
PostgreSQL runs with no autovacuum, so it has no statistics of it. A command indexes it. One server is asked the moment
that it is up, which is what a job costs that is not in its memory. A second is left to read its newest job first, as
one does overnight, and is then asked each filter once, beginning with its very first request. Give a number for
another size.
"""

import statistics
import sys
import tempfile
import time

import rig
from sqlalchemy import func, select

from flowq.store import tables
from served_farm import ServedFarm
from servers import Postgres
from stored_images import add_job

IMAGES = 100_000
SETTLING_SECONDS = 5
FILTERS = {
    "a common word, as a server's first request": {"search": "HERON"},
    "a rare phrase": {"search": "number 432,"},
    "a word that no prompt has": {"search": "zebra"},
    "a common setting": {"where": "guidance=7.5"},
    "a rare seed": {"where": f"seed={2**64 - 77}"},
    "a cell that no row has": {"where": "sku=none"},
    "search, two conditions and a mark": {"search": "otter", "where": ["model=flux", "score>0.9"], "mark": "none"},
    "sorted by row": {"sort": "row"},
    "sorted by score": {"sort": "-score"},
    "a search, sorted by a result": {"search": "lynx", "sort": "-quality"},
}


def _timed(send, path, **options):
    began = time.perf_counter()
    answer = send(path, **options)
    seconds = time.perf_counter() - began
    answer.raise_for_status()
    return seconds, answer.json()


def _command(farm, *arguments):
    began = time.perf_counter()
    farm.flowq(*arguments)
    return time.perf_counter() - began


def _measure(name, database, images):
    with tempfile.TemporaryDirectory(prefix="flowq-bench-") as folder:
        farm = ServedFarm(folder, database)
        try:
            add_job(farm.api, "large", images, long_prompts=True)
            return list(_rows(farm, f"{images:,} images on {name}", images))
        finally:
            farm.close()


def _rows(farm, job, images):
    def page(**query):
        return _timed(farm.http.get, "/api/assets", params={"job_id": "large", **query})

    def figure(what, seconds):
        return rig.row(f"{job}: {what}", f"{seconds * 1000:,.0f} ms", "", "", "", None)

    for what, options in (("search, which builds the index", "--search=fox"), ("sort by a result", "--sort=quality")):
        first, again = (_command(farm, "images", "large", options, "--limit=1", "--json") for _ in range(2))
        yield rig.row(f"{job}: the command's first {what}", f"{first:.1f} s", f"{again:.1f} s after that", "", "", None)
    farm.serve(slots=0)
    yield figure("a search of a job that the server has not yet read", page(search="HERON")[0])
    farm.serve(slots=0)
    time.sleep(SETTLING_SECONDS)
    answers = {what: page(**query) for what, query in FILTERS.items()}
    plain = statistics.median(page()[0] for _ in range(9))
    for what, (seconds, found) in answers.items():
        assert len(found["items"]) == min(found["total"], 100)
        assert bool(found["total"]) == (" no " not in what)
        ours, peer = f"{seconds * 1000:.0f} ms", f"{plain * 1000:.0f} ms unfiltered"
        met = seconds <= max(5 * plain, 0.2)
        yield rig.row(f"{job}: {what}", ours, peer, f"{seconds / plain:.1f}", "at most 5, or 200 ms", met)
    yield figure("the last page by score", page(sort="-score", offset=images - 100)[0])
    yield figure("one image with all its values", _timed(farm.http.get, f"/api/jobs/large/assets/{images // 2}")[0])
    yield figure("its fields", _timed(farm.http.get, "/api/jobs/large/fields")[0])
    for when in ("first", "again"):
        yield figure(f"a grid, {when}", _timed(farm.http.get, "/api/jobs/large/grid")[0])
    seconds, marked = _timed(farm.http.post, "/api/jobs/large/marks", json={"mark": "rejected", "filter": {}})
    yield figure("rejecting them all", seconds)
    seconds, undone = _timed(farm.http.post, "/api/jobs/large/marks/undo")
    assert marked["changed"] == undone["changed"] == images
    yield figure("undoing that", seconds)
    with farm.api.database.read() as connection:
        index, records = (
            connection.scalar(select(func.sum(func.length(column)))) / images
            for column in (tables.image_index.c.data, tables.assets.c.record)
        )
    ours, peer = f"{index:.0f} bytes", f"{records:.0f} for its record"
    yield rig.row(f"{job}: the index, for each image", ours, peer, f"{index / records:.2f}", "", None)


def measure(images=IMAGES):
    rows = _measure("SQLite", None, images)
    server = Postgres("-c", "autovacuum=off")
    try:
        return rows + _measure("PostgreSQL", server.new_database(), images)
    finally:
        server.remove()


if __name__ == "__main__":
    rig.show(measure(*map(int, sys.argv[1:])))
