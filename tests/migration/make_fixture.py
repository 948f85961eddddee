"""Stores a farm of the current format: `PYTHONPATH=tests/helpers python tests/migration/make_fixture.py`.

Run it once for each new schema revision, and never replace a released one.
"""

import sqlite3
import tarfile
import tempfile
from contextlib import closing
from pathlib import Path

import flowq
from farms import LiveFarm
from flowq.store.database import REVISIONS
from servers import wait_for


def drawing(prompts=None):
    """Without `prompts`, they are pushed."""
    workflow = flowq.Workflow("drawing")
    source = workflow.each(prompts) if prompts else workflow.add("flowq.input.Stream", name="prompts")
    prompt, seed = workflow.cross(source, [-1, 2**64 - 1])
    image = workflow.add(
        "nodetool.image.TextToImage", id="image", model="procedural", prompt=prompt, seed=seed, width=16, height=16
    )
    workflow.output("small", workflow.add("nodetool.image.Resize", image=image, width=8, height=8))
    return workflow


def failing():
    workflow = flowq.Workflow("failing")
    workflow.add("nodetool.list.GetElement", values=["only"], index=workflow.each([0, 5]))
    return workflow


def half_done(farm, job_id):
    farm.submit(drawing(), job_id=job_id, cache=False)
    farm.api.push(job_id, "prompts", ["a harbour"])
    wait_for(lambda: len(farm.values(job_id)) == 2)


def _anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def main():
    target = Path(__file__).with_name(f"farm-{REVISIONS[-1]}.tar.xz")
    with tempfile.TemporaryDirectory() as folder:
        farm = LiveFarm(folder)
        try:
            farm.coordinator()
            farm.worker("--name", "host")
            farm.run(drawing(["a harbour", "a hill"]), job_id="completed")
            farm.run(failing(), job_id="failed")
            half_done(farm, "paused")
            farm.api.stop("paused", "pause")
            farm.wait("paused")
            half_done(farm, "running")
        finally:
            farm.close()
        with closing(sqlite3.connect(Path(folder, "home/flowq.db"), isolation_level=None)) as database:
            database.execute("UPDATE leader SET holder = 'gone'")
            database.execute("VACUUM")
        with tarfile.open(target, "x:xz") as archive:
            for name in ("flowq.db", "blobs"):
                archive.add(Path(folder, "home", name), name, filter=_anonymous)


if __name__ == "__main__":
    main()
