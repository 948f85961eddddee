"""S3's timeouts, scaled down so that a second of silence is too long."""

import random
import time
import uuid

import pytest

from flowq.blobs import open_blobs, s3
from s3_server import point_at, s3_server
from slow_line import SlowLine

pytestmark = pytest.mark.slow

MIB = 1 << 20


@pytest.fixture(scope="module")
def endpoint():
    with s3_server("farm") as endpoint:
        yield endpoint


@pytest.fixture
def line():
    line = SlowLine()
    yield line
    line.heal()
    line.close()


@pytest.fixture
def store(endpoint, line, monkeypatch):
    monkeypatch.setattr(s3, "_SILENCE", 1.0)
    monkeypatch.setattr(s3, "_SLOW_RATE", 2 * MIB)
    point_at(line.url(endpoint), monkeypatch)
    store = open_blobs(f"s3://farm/{uuid.uuid4().hex}")
    store.put(b"opens the connections")
    return store


def read(store, sha256):
    with store.open(sha256) as file:
        return file.read()


def fails_soon(call):
    began = time.monotonic()
    with pytest.raises(OSError, match=r"s3://farm/\w+ failed") as raised:
        call()
    assert type(raised.value) is OSError
    assert time.monotonic() - began < 25


def test_a_silent_line_fails_an_upload_which_works_once_it_heals(store, line):
    line.hole()
    fails_soon(lambda: store.put(b"pixels"))
    line.heal()
    assert read(store, store.put(b"pixels")) == b"pixels"


def test_silence_that_begins_after_the_look_up_fails_an_upload(store, line, monkeypatch):
    monkeypatch.setattr(store, "touch", lambda *_: line.hole())
    fails_soon(lambda: store.put(bytes(MIB)))


def test_silence_in_the_middle_fails_a_download(store, line, monkeypatch):
    sha256, spooled = store.put(bytes(4 * MIB)), s3._spooled
    line.mbit = 8
    monkeypatch.setattr(s3, "_spooled", lambda blocks: line.hole() or spooled(blocks))
    fails_soon(lambda: store.open(sha256))


@pytest.mark.parametrize("in_memory", [32 * MIB, MIB], ids=["whole", "in parts"])
def test_a_transfer_that_keeps_moving_may_take_longer_than_any_silence(store, line, monkeypatch, in_memory):
    monkeypatch.setattr(s3, "_IN_MEMORY", in_memory)
    line.mbit, data = 30, random.Random(0).randbytes(9 * MIB)
    assert read(store, store.put(data)) == data


def test_an_upload_gets_more_time_when_the_line_is_slower_than_expected(store, line):
    line.mbit, data = 6, random.Random(0).randbytes(2 * MIB)
    fails_soon(lambda: store.put(data))
    assert read(store, store.put(data)) == data


def test_an_image_gets_tens_of_seconds_and_the_parts_of_any_blob_fit_a_shared_line():
    assert s3._upload_seconds(1_700_000) < 60
    at_once, quarter_of_5_mbit = s3._PART * s3._PARTS_AT_ONCE, 5e6 / 8 / 4
    assert all(s3._upload_seconds(size) > size / quarter_of_5_mbit for size in (at_once, s3._IN_MEMORY))
