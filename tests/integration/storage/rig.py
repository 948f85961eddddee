"""A farm each of whose hosts has its own mount of the blob folder, and the jobs that the tests give it."""

import hashlib
from pathlib import Path

import flowq
from farms import LiveFarm, url_of
from servers import wait_for

PACK = Path(__file__).with_name("nodes.py")


class Mount:
    """A link stands for the mount, since mounting needs rights."""

    def __init__(self, path, disk):
        self.path, self.disk, self.point = path, disk, path.with_suffix(".point")
        self.point.mkdir()
        self.env = {"FLOWQ_STORAGE_URL": str(path)}
        self.mount()

    def _point_at(self, target):
        (new := self.path.with_suffix(".new")).symlink_to(target)
        new.replace(self.path)

    def mount(self):
        self._point_at(self.disk)

    def unmount(self, leaving="an empty folder"):
        self._point_at(self.point) if leaving == "an empty folder" else self.path.unlink()

    @property
    def is_clean(self):
        """Nothing was made where the disk belongs."""
        return not any(self.point.iterdir()) and (self.path.is_symlink() or not self.path.exists())


class MountedFarm(LiveFarm):
    def __init__(self, folder, database):
        self.disk = folder / "disk"
        self.disk.mkdir()
        self.mounts = {host: Mount(folder / host, self.disk) for host in ("client", "coordinator", "worker")}
        settings = self.mounts["client"].env | {"FAULTS_FOLDER": str(folder), "FLOWQ_TOKEN": "the-full-token"}
        super().__init__(folder, database, [PACK], **settings)

    def serve(self):
        self.worker(env=self.mounts["worker"].env)
        leader = self.coordinator("--port", 0, env=self.mounts["coordinator"].env)
        self.remote = {"FLOWQ_URL": url_of(leader)}
        self.wait_for_slots(1)
        return self

    def blob(self, sha256):
        return self.api.blobs.backend.path(sha256)


def drawing(numbers, **settings):
    flow = flowq.Workflow()
    flow.add("stored.Draw", id="draw", number=flow.each(numbers), **settings)
    return flow


def cached(numbers):
    flow = flowq.Workflow()
    flow.add("stored.Cached", id="draw", number=flow.each(numbers))
    return flow


def drawn(job):
    """The items that a slot drew, and not the cache."""
    return sorted(event["key"][0] for event in job.generations("draw") if event["worker"])


def waits_for(job, words):
    return wait_for(
        lambda: [why for why in job.farm.api.job(job.id).progress.waiting_for if words in why], what=job.farm.logs
    )


def whole_images(farm, job_id):
    """The hashes of the job's images, once each has been read from the store and the numbering checked."""
    hashes = [asset["sha256"] for asset in farm.api.manifest(job_id)]
    for sha256 in hashes:
        with farm.api.blobs.open(sha256) as file:
            assert hashlib.sha256(file.read()).hexdigest() == sha256
    numbers = [asset["number"] for retired in (False, True) for asset in farm.api.assets(job_id, retired=retired)]
    assert sorted(numbers) == list(range(1, farm.api.job(job_id).assets + 1))
    return hashes
