"""A bucket that fails, that has been emptied, or that lacks a feature."""

import hashlib
import math
import threading
import uuid
from contextlib import closing

import pytest

from faults.rig import Job
from flowq.blobs import open_blobs, s3
from flowq.coordinator.core.instructions import CheckBlobs
from flowq.coordinator.shell import store
from flowq.farm.direct import DirectFarm
from flowq.farm.storage import checks
from flowq.pinning.files import LocalFiles
from flowq.protocol.errors import FarmUnavailable
from flowq.settings import Settings
from s3_server import Front, point_at, s3_server
from servers import wait_for

from .rig import PACK, cached, drawing, drawn, waits_for, whole_images

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def front():
    with s3_server("farm", front := Front()) as endpoint, pytest.MonkeyPatch.context() as monkeypatch:
        point_at(endpoint, monkeypatch)
        yield front


@pytest.fixture(scope="module")
def farm(front, make_shared_farm):
    farm = make_shared_farm(packs=[PACK], FLOWQ_STORAGE_URL="s3://farm/live")
    farm.env["FAULTS_FOLDER"] = str(farm.folder)
    # Both start while the bucket is failing, and must get over that.
    with front.ruled_by(lambda _: 503):
        farm.coordinator()
        farm.worker()
        wait_for(lambda: [slot for slot in farm.slots() if "finds no blob store" in str(slot.notes)], what=farm.logs)
    return farm


@pytest.fixture
def direct(front, tmp_path):
    with closing(DirectFarm(Settings(home=tmp_path, storage_url=f"s3://farm/{uuid.uuid4().hex}"))) as farm:
        yield farm


def on_blobs(status):
    return lambda request: status if "/blobs/" in request["PATH_INFO"] else None


@pytest.mark.parametrize("rule", [lambda _: 503, on_blobs(503), on_blobs(403), lambda _: 404])
def test_cache_hits_wait_out_a_failing_bucket_and_nothing_is_drawn_again(farm, front, rule):
    images = whole_images(farm, farm.run(cached(range(3)), job_id="first").id)
    with front.ruled_by(rule), pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(farm.api, "store_files", lambda _: None)  # It has none, and a 404 would stop it.
        waits_for(job := Job(farm, cached(range(3))), "the blob store")
    assert job.end().status == "completed"
    assert (whole_images(farm, job.id), drawn(job)) == (images, [])


def test_a_resume_takes_a_failing_bucket_for_no_loss(farm, front):
    (job := Job(farm, drawing(range(10, 13)))).end()
    with front.ruled_by(on_blobs(403)), pytest.raises(FarmUnavailable, match="not resumed"):
        farm.api.resume(job.id)
    with front.ruled_by(lambda _: 503 if len(front.requests) < 8 else None):
        assert farm.api.resume(job.id).warnings == []
    assert (farm.wait(job.id).run, job.repeated("draw")) == (2, {})


def test_a_job_waits_when_its_prefix_is_deleted_and_a_resume_draws_what_went_with_it(farm):
    job = Job(farm, drawing(range(20, 24), held_from=22))
    job.committed(2, "draw")
    bucket, identity = farm.api.blobs.backend._store, farm.api.blobs.identity()
    for page in list(bucket.list()):
        bucket.delete([found["path"] for found in page])
    job.open_gate()
    waits_for(job, "no identity file")
    bucket.put("identity", identity.encode())
    farm.wait(job.id)
    farm.api.resume(job.id)
    assert farm.wait(job.id).status == "completed"
    assert (len(whole_images(farm, job.id)), job.repeated("draw")) == (4, {0: 2, 1: 2})


def test_a_bucket_that_does_not_answer_is_no_cache_miss(direct, front, monkeypatch):
    monkeypatch.setattr(s3, "_SILENCE", 0.3)
    answer = threading.Event()
    blob = hashlib.sha256(b"pixels").hexdigest()
    with front.ruled_by(lambda _: answer.wait(60) and None):
        checked = store.carry_out(direct.blobs, CheckBlobs(1, {blob: 6}))
        answer.set()
    assert not checked.missing and "The blob store is failing" in checked.error


def test_a_submission_waits_out_a_brief_503(direct, front):
    sha256 = (files := LocalFiles()).put(b"a fox")
    with front.ruled_by(lambda _: 503 if len(front.requests) < 12 else None):
        direct.store_files(files)
    assert direct.blobs.sizes([sha256]) == {sha256: 5}


@pytest.mark.parametrize("answer", [501, 400, "ignores it"])
def test_a_service_without_conditional_writes_or_bulk_delete_works(direct, front, answer):
    def lesser(request):
        if request.pop("HTTP_IF_NONE_MATCH", None) and answer != "ignores it":
            return answer
        return 501 if request["REQUEST_METHOD"] == "POST" and "delete" in request["QUERY_STRING"] else None

    with front.ruled_by(lesser):
        sha256 = direct.blobs.put(b"pixels")
        assert direct.blobs.identity() == direct.blobs.backend.label("identity") != ""
        assert direct.blobs.remove(sha256, math.inf)
        assert [finding.verdict for finding in direct.diagnose() if finding.part == "storage"] == ["ok"]
    assert list(direct.blobs.entries()) == []


def test_doctor_passes_with_keys_that_may_not_delete_and_leaves_nothing_half_removed(direct, front):
    direct.blobs.check()
    with front.ruled_by(lambda request: 403 if request["REQUEST_METHOD"] in ("DELETE", "POST") else None):
        (found,) = (finding for finding in direct.diagnose() if finding.part == "storage")
    assert found.verdict == "ok" and "only `flowq prune` needs" in found.text
    assert direct.blobs.backend.labels("removing") == []


def test_an_object_that_is_cut_short_counts_as_missing_and_is_replaced(direct):
    sha256 = direct.blobs.put(b"pixels")
    assert direct.blobs.touch(sha256, 999), "A reference with a wrong size is no loss."
    direct.blobs.backend._store.put(f"blobs/{sha256}", b"pix")
    assert not direct.blobs.touch(sha256, 6)
    with pytest.raises(FileNotFoundError, match="damaged"):
        direct.blobs.open(sha256)
    direct.blobs.put(b"pixels")
    assert direct.blobs.open(sha256).read() == b"pixels"


class Listed:
    """A bucket of many blobs, as obstore shows it, which counts its requests."""

    def __init__(self, count):
        self.names = sorted(hashlib.sha256(b"%d" % number).hexdigest() for number in range(count))
        self.paths, self.requests = [f"blobs/{name}" for name in self.names], []

    def list(self, _folder, offset, chunk_size):
        self.requests.append("list")
        start = s3.bisect_right(self.paths, offset)
        return [[{"path": path, "size": 7} for path in self.paths[start : start + chunk_size]]]

    def head(self, path):
        self.requests.append("head")
        if self.paths[s3.bisect_right(self.paths, path) - 1] != path:
            raise FileNotFoundError(path)
        return {"size": 7}


@pytest.mark.parametrize(("every", "most_pages", "most_heads"), [(1, 200, 0), (500, 1, 210)])
def test_many_blobs_are_checked_in_few_requests_and_few_without_listing_all(front, every, most_pages, most_heads):
    backend = open_blobs("s3://farm")
    bucket = backend._store = Listed(100_000)
    there, gone = bucket.names[::every], ["0" * 64, "8" * 64, "f" * 64]
    assert backend.sizes([*there, *gone]) == dict.fromkeys(there, 7)
    assert bucket.requests.count("list") <= most_pages and bucket.requests.count("head") <= most_heads


def test_a_real_listing_is_read_from_the_middle(direct, front, monkeypatch):
    monkeypatch.setattr(s3, "_PAGE", 10)
    monkeypatch.setattr(s3, "_REQUESTS_AT_ONCE", 2)
    names = [hashlib.sha256(bytes(size)).hexdigest() for size in range(30)]
    for size, name in enumerate(names[:27]):
        direct.blobs.backend._store.put(f"blobs/{name}", bytes(size))
    with front.ruled_by(None):
        assert direct.blobs.backend.sizes(names) == {name: size for size, name in enumerate(names[:27])}
    assert 2 <= len(front.requests) <= 8


def test_a_submission_does_not_wait_for_a_bucket_and_its_run_is_still_labelled(farm, front):
    Job(farm, drawing(range(40, 41))).end()
    checks.wait_for_labels()
    before, answer = set(farm.api.blobs.backend.labels("runs")), threading.Event()

    with front.ruled_by(lambda _: None if answer.wait(60) else 503), pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(checks, "_LABEL_SECONDS", 60)
        job = Job(farm, drawing(range(41, 42)))
        assert front.requests == []
        answer.set()
        checks.wait_for_labels()

    assert len(set(farm.api.blobs.backend.labels("runs")) - before) == 1
    assert job.end().status == "completed"
