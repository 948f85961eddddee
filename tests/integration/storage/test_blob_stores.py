"""One contract, kept by the folder and by S3."""

import errno
import hashlib
import io
import math
import os
import random
import socket
import threading
import time
import uuid
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

from flowq import FlowqError
from flowq.blobs import open_blobs, s3
from s3_server import point_at, s3_server

ABSENT = "0" * 64


@pytest.fixture(scope="module")
def endpoint():
    with s3_server("farm") as endpoint:
        yield endpoint


@pytest.fixture
def bucket(endpoint, monkeypatch):
    point_at(endpoint, monkeypatch)
    return open_blobs(f"s3://farm/{uuid.uuid4().hex}/with space")


@pytest.fixture
def folder(tmp_path):
    return open_blobs((tmp_path / "with space").as_uri())


@pytest.fixture(params=["folder", "bucket"])
def store(request):
    return request.getfixturevalue(request.param)


def read(store, sha256):
    with store.open(sha256) as file:
        return file.read()


def aged(store, data):
    """A blob, and a time that is after its writing and before anything that follows."""
    sha256 = store.put(data)
    if not isinstance(store, s3.S3Blobs):
        os.utime(store.path(sha256), (1, 1))
        return sha256, time.time() - 60
    cutoff = math.floor(time.time()) + 1
    while time.time() < cutoff:
        time.sleep(0.02)
    return sha256, cutoff


@pytest.mark.parametrize("data", [b"", b"pixels"])
def test_a_blob_is_named_by_its_hash_and_stored_once(store, data):
    sha256 = hashlib.sha256(data).hexdigest()
    assert store.put(data) == sha256
    assert store.put_stream(io.BytesIO(data)) == (sha256, len(data))
    assert read(store, sha256) == data
    [(name, size, modified)] = store.entries()
    assert (name, size) == (sha256, len(data))
    assert modified == pytest.approx(time.time(), abs=120)


def test_a_blob_too_large_for_memory_is_read_back_whole_and_seekable(store, monkeypatch):
    monkeypatch.setattr(s3, "_IN_MEMORY", 1 << 20)
    data = random.Random(0).randbytes(6 << 20)
    sha256, _ = store.put_stream(io.BytesIO(data))
    with store.open(sha256) as file:
        file.seek(-5, os.SEEK_END)
        assert file.read() == data[-5:]
    assert read(store, sha256) == data


@pytest.mark.parametrize("name", [ABSENT, "../outside", ""])
def test_a_missing_blob_is_not_found(store, name):
    with pytest.raises(FileNotFoundError, match=r"is not in .*doctor --blobs"):
        store.open(name)
    assert not store.touch(name)
    assert not store.remove(name, math.inf)
    assert list(store.entries()) == []


def test_a_write_that_breaks_off_leaves_nothing(store):
    class Breaking(io.BytesIO):
        def read(self, size):
            if self.tell():
                raise OSError(errno.EIO, "gone")
            return super().read(4)

    with pytest.raises(OSError, match="gone"):
        store.put_stream(Breaking(b"half of it"))
    assert list(store.entries()) == []
    assert store.sweep_partial(math.inf) == 0


def test_only_blobs_untouched_since_the_cutoff_are_removed(store):
    names = [store.put(data) for data in (b"touched", b"put again")]
    idle, cutoff = aged(store, b"idle")
    if not isinstance(store, s3.S3Blobs):
        for name in names:
            os.utime(store.path(name), (1, 1))
    assert store.touch(names[0])
    store.put(b"put again")
    assert [name for name, _, modified in store.entries() if modified < cutoff] == [idle]
    assert [store.remove(name, cutoff) for name in (*names, idle)] == [False, False, True]
    assert {entry.sha256 for entry in store.entries()} == set(names)


def before_setting_aside(store, monkeypatch, first, then):
    owner, name = (s3.S3Blobs, "_move") if isinstance(store, s3.S3Blobs) else (Path, "replace")
    move = getattr(owner, name)

    def interrupted(*arguments):
        monkeypatch.setattr(owner, name, move)
        first()
        moved = move(*arguments)
        then()
        return moved

    monkeypatch.setattr(owner, name, interrupted)


def test_a_blob_touched_during_its_removal_stays_and_is_never_unreadable(store, monkeypatch):
    sha256, cutoff = aged(store, b"wanted")
    seen = []
    before_setting_aside(
        store, monkeypatch, lambda: seen.append(store.touch(sha256)), lambda: seen.append(read(store, sha256))
    )
    assert not store.remove(sha256, cutoff)
    assert seen == [True, b"wanted"]
    assert [entry.sha256 for entry in store.entries()] == [sha256]


def test_a_removal_that_died_is_undone_by_the_sweep(store, monkeypatch):
    def die():
        raise KeyboardInterrupt

    sha256 = store.put(b"wanted")
    before_setting_aside(store, monkeypatch, lambda: None, die)
    with pytest.raises(KeyboardInterrupt):
        store.remove(sha256, math.inf)
    assert store.sweep_partial(math.inf) == 1
    assert store.touch(sha256)


def test_the_sweep_spares_a_write_in_progress(folder):
    (partial := folder.root / "partial").mkdir(parents=True)
    for name in ("dead", "live"):
        (partial / name).write_bytes(b"half")
    os.utime(partial / "dead", (1, 1))
    assert folder.sweep_partial(time.time() - 60) == 1
    assert [path.name for path in partial.iterdir()] == ["live"]


def test_a_full_disk_is_an_os_error_and_leaves_nothing(folder, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        folder.put(b"pixels")
    assert not [path for path in folder.root.rglob("*") if path.is_file()]


def test_a_damaged_object_is_never_handed_out(bucket):
    sha256 = bucket.put(b"pixels")
    bucket._store.put(f"blobs/{sha256}", b"pixelz")
    with pytest.raises(OSError, match="damaged"):
        bucket.open(sha256)


def test_an_upload_tells_the_server_the_hash_to_check(monkeypatch):
    promised = []

    class Refusing(BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_error(404)

        def do_PUT(self):
            self.rfile.read(int(self.headers["content-length"]))
            promised.append(self.headers["x-amz-content-sha256"])
            self.send_response(400)
            self.end_headers()
            self.wfile.write(b"<Error><Code>XAmzContentSHA256Mismatch</Code><Message>No.</Message></Error>")

    with HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        point_at(f"http://127.0.0.1:{server.server_port}", monkeypatch)
        with pytest.raises(OSError, match="failed: XAmzContentSHA256Mismatch"):
            open_blobs("s3://farm").put(b"pixels")
        server.shutdown()
    assert promised == [hashlib.sha256(b"pixels").hexdigest()]


def test_a_missing_bucket_is_not_mistaken_for_a_missing_blob(bucket):
    store = open_blobs("s3://mistyped")
    for call in (lambda: store.put(b"x"), lambda: store.open(ABSENT), lambda: list(store.entries())):
        with pytest.raises(OSError, match="NoSuchBucket") as raised:
            call()
        assert not isinstance(raised.value, FileNotFoundError)


def test_a_store_that_is_down_is_an_os_error_of_one_line(monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        point_at(f"http://127.0.0.1:{deaf.getsockname()[1]}", monkeypatch)
        with pytest.raises(OSError, match="s3://farm failed") as raised:
            open_blobs("s3://farm").touch(ABSENT)
    assert type(raised.value) is OSError
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize(
    "url", ["s3://", "s3://key:secret@farm/x", "s3://farm?key=secret", "s3://farm/a/../b", "gs://farm"]
)
def test_a_url_that_cannot_work_is_refused_without_repeating_a_secret(url, endpoint, monkeypatch):
    point_at(endpoint, monkeypatch)
    with pytest.raises(FlowqError) as raised:
        open_blobs(url)
    assert "secret" not in str(raised.value)
