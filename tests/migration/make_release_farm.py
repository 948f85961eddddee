"""Stores the farms that a release's own commands leave, on SQLite and on PostgreSQL, with jobs in every state.

Run it with that release's checkout, its workers/ and its tests/ on PYTHONPATH. Never replace a released one.

The archive has a folder for each database. That holds the user's files, the output folders and `.flowq`, and:

    dump.sql        what pg_dump wrote, for PostgreSQL
    redis.msgpack   the reports and the claims that were in Redis
    release.json    for each job, its command, what the release read of it, and how the release then finished it
"""

import hashlib
import json
import os
import shlex
import shutil
import sqlite3
import subprocess
import tarfile
import tempfile
import time
from contextlib import closing
from pathlib import Path

import msgpack
import PIL.Image
import psycopg
import studio

import flowq
from farms import LiveFarm
from servers import Postgres, wait_for

SMALL = "--model procedural --size 16"


def _posters(*subjects):
    return f"run posters.json --nodes studio.py --param 'subjects={json.dumps(subjects)}'"


COMMANDS = {
    "night": f"generate prompts.csv {SMALL} --seeds 2 --sheet",
    "photos": "run photos.json",
    "posters": _posters("fox", "hare"),
    "cached": _posters("fox", "hare", "stoat"),
    "failed": _posters("elk", "moose"),
    "paused": _posters("wren", "robin"),
    "half": f"generate sizes.csv {SMALL}",
    "killed": _posters("crow", "owl", "heron"),
}


def _write_inputs(folder):
    shutil.copy(studio.__file__, folder)
    (folder / "prompts.csv").write_text("prompt,sku\na harbour,A1\na hill,B2\n")
    (folder / "sizes.csv").write_text("prompt,size\na lake,\na pine,\na ridge,1536\n")
    (folder / "photos").mkdir()
    for name in ("red", "blue"):
        PIL.Image.new("RGB", (12, 12), name).save(folder / "photos" / f"{name}.png")

    flow = flowq.Workflow("photos")
    photo = flow.add("nodetool.image.LoadImageFolder", folder="photos")["image"]
    redrawn = flow.add("nodetool.image.ImageToImage", id="image", model="procedural", image=photo, prompt="at dusk")
    flow.output("small", flow.add("nodetool.image.Resize", image=redrawn, width=8, height=8))
    flow.save(folder / "photos.json")

    flow = flowq.Workflow("posters")
    subject = flow.each(flow.input("subjects", type=list))
    prompt = flow.add(studio.caption, subject=flow.add(studio.approve, subject=subject))
    image = flow.add("nodetool.image.TextToImage", id="image", model="procedural", prompt=prompt, width=16, height=16)
    flow.output("poster", flow.add(studio.frame, image=image, subject=subject))
    flow.output("swatches", flow.collect(flow.add(studio.swatches, subject=subject)))
    flow.output("longest", flow.add(studio.longest, text=prompt))
    flow.save(folder / "posters.json")


def _command(job_id):
    return [*shlex.split(COMMANDS[job_id]), "--job-id", job_id, "--out", f"out/{job_id}"]


def _pause(farm, job_id, process):
    farm.api.stop(job_id, "pause")
    time.sleep(2)  # Nothing shows that the leader has taken the request in.
    (farm.folder / "held.txt").write_text("")
    assert farm.wait(job_id).status == "paused"
    process.wait()


def _leave_jobs(farm):
    folder = farm.folder
    coordinator = farm.coordinator()
    farm.worker("--name", "host", slots=3)
    farm.wait_for_slots(3)
    for job_id in ("night", "photos", "posters", "cached"):
        farm.flowq(*_command(job_id))

    (folder / "broken.txt").write_text("moose")
    farm.flowq(*_command("failed"), status=1)
    (folder / "broken.txt").unlink()

    (folder / "held.txt").write_text("robin")
    process = farm.start(*_command("paused"))
    wait_for(lambda: (folder / "waiting-robin").exists() and farm.api.job("paused").assets == 6, 120, farm.logs)
    _pause(farm, "paused", process)

    process = farm.start(*_command("half"))
    wait_for(lambda: (newest := farm.api.jobs(1)[0]).id == "half" and newest.assets)
    farm.api.stop("half", "interrupt")
    assert farm.wait("half").assets < 3, "The large image was too quick to interrupt. Try again."
    process.wait()

    # One result is left in Redis, which no coordinator has read, and one generator is cut off between two frames.
    (folder / "held.txt").write_text("heron-swatch owl")
    process = farm.start(*_command("killed"))
    wait_for(lambda: (folder / "waiting-owl").exists() and (folder / "waiting-heron-swatch").exists(), 120, farm.logs)
    time.sleep(5)  # For whatever is not held to finish.
    for each in (process, coordinator):
        each.kill()
        each.wait()
    os.truncate(folder / "held.txt", len("heron-swatch"))  # Writing it anew would free the generator for a moment.
    wait_for(lambda: "approve owl" in (folder / "calls.txt").read_text())
    time.sleep(2)
    while left := farm.processes():
        for each in left:
            each.kill()
        time.sleep(0.1)
    assert "swatches heron" not in (folder / "calls.txt").read_text()
    for file in (folder / "held.txt", *folder.glob("waiting-*")):
        file.unlink()


def _read(farm, job_id):
    from flowq.store import reading

    return {
        "job": farm.api.job(job_id).model_dump(mode="json"),
        "events": farm.api.ask(reading.events, farm.api.serial(job_id), 0, 1000),
        "assets": list(farm.api.manifest(job_id)),
        "outputs": list(farm.api.outputs(job_id)),
        "failures": list(farm.api.failures(job_id)),
        "call_graph": json.loads(farm.flowq("export", job_id, "--call-graph", "-", "--nodes", "studio.py").stdout),
    }


def _pixels(farm, job_id):
    """The next release may encode an image otherwise."""

    def of(asset):
        with farm.api.blobs.open(asset["sha256"]) as file:
            return hashlib.sha256(PIL.Image.open(file).convert("RGB").tobytes()).hexdigest()[:16]

    return sorted([asset["node"], asset["key"], of(asset)] for asset in farm.api.manifest(job_id))


def _copy(farm, target, postgres, url):
    redis = farm.valkey.client
    shutil.copytree(farm.folder, target, ignore=shutil.ignore_patterns("*.log", "__pycache__", "flowq.db*"))
    streams = {key: redis.xrange(key) for key in redis.keys("*reports")}
    hashes = {key: redis.hgetall(key) for key in redis.keys("*claims")}
    assert all(streams.values()) and len(streams) == len(hashes) == 1
    (target / "redis.msgpack").write_bytes(msgpack.packb([streams, hashes]))
    # The leader's name is this machine's, and its lease would have run out.
    forget_leader = "SET holder = 'gone', expires = 1"
    if url is None:
        with closing(sqlite3.connect(farm.folder / ".flowq/flowq.db", isolation_level=None)) as database:
            database.execute(f"UPDATE leader {forget_leader}")
            database.execute("VACUUM INTO ?", (str(target / ".flowq/flowq.db"),))
        with closing(sqlite3.connect(target / ".flowq/flowq.db")) as database:
            database.execute("PRAGMA journal_mode = WAL")  # As the release left it.
        return
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(f"UPDATE flowq.leader {forget_leader}")
    options = ["--schema", "flowq", "--inserts", "--no-owner", "--file", target / "dump.sql"]
    subprocess.run([postgres._programs / "pg_dump", *options, url], check=True)


def _store_farm(target, postgres=None):
    url = postgres and postgres.new_database()
    with tempfile.TemporaryDirectory() as name:
        _write_inputs(folder := Path(name))
        farm = LiveFarm(folder, url, FLOWQ_HOME=str(folder / ".flowq"))
        farm.packs = ["studio.py"]
        try:
            _leave_jobs(farm)
            jobs = {job_id: {"command": _command(job_id), **_read(farm, job_id)} for job_id in COMMANDS}
            _copy(farm, target, postgres, url)
            farm.coordinator()
            farm.worker("--name", "host")
            for job_id, job in jobs.items():
                if job["job"]["status"] != "completed":
                    farm.flowq("resume", job_id)
                job["finished"] = _pixels(farm, job_id)
        finally:
            farm.close()
    (target / "release.json").write_text(json.dumps({"folder": name, "jobs": jobs}))


def _anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def main():
    postgres = Postgres()
    with tempfile.TemporaryDirectory() as name:
        try:
            _store_farm(Path(name, "sqlite"))
            _store_farm(Path(name, "postgresql"), postgres)
        finally:
            postgres.remove()
        with tarfile.open(Path(__file__).with_name(f"release-{flowq.__version__}.tar.xz"), "x:xz") as archive:
            for database in ("sqlite", "postgresql"):
                archive.add(Path(name, database), database, filter=_anonymous)


if __name__ == "__main__":
    main()
