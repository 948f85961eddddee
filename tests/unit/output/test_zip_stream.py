"""The archive, without a farm. `zipfile` is the judge."""

import hashlib
import io
import json
import os
import threading
import zipfile
import zlib
from datetime import datetime
from itertools import count

import pytest

from flowq.blobs import open_blobs
from flowq.output import archive as archiving
from flowq.output.archive import Archive
from flowq.output.patterns import OUTPUT_NAME
from flowq.output.zipping import Content, ZipStream
from s3_server import point_at, s3_server

NOON = datetime(2026, 3, 4, 12, 30, 8)


class Store(dict):
    def asset(self, number, node="image", **metadata):
        content = b"picture %d of %s" % (number, node.encode())
        self[sha256 := hashlib.sha256(content).hexdigest()] = content
        place = {"number": number, "node": node, "handle": "", "key": [number], "position": 0, "index": number}
        file = {"sha256": sha256, "size": len(content), "format": "png", "width": 1, "height": 1}
        return place | file | {"worker": None, "metadata": metadata}

    def open(self, sha256):
        if sha256 not in self:
            raise FileNotFoundError(sha256)
        return io.BytesIO(self[sha256])


def unzipped(archive):
    with zipfile.ZipFile(io.BytesIO(b"".join(archive.blocks()))) as opened:
        assert {(info.compress_type, info.date_time) for info in opened.infolist()} == {(0, NOON.timetuple()[:6])}
        assert len(set(opened.namelist())) == len(opened.namelist())
        return {name: opened.read(name) for name in opened.namelist()}


def test_names_stay_below_the_folder_and_no_two_are_alike():
    store, names = Store(), ["../../etc/passwd", "/root", "C:\\x", "héron/鷺", "Same", "same", "con"]
    assets = [store.asset(n, **{OUTPUT_NAME: name}) for n, name in enumerate(names, 1)]
    files = unzipped(Archive("job", assets, store.open, NOON))
    listed = [json.loads(line) for line in files.pop("manifest.jsonl").splitlines()]
    assert [line["file"].removeprefix("images/") for line in listed] == [
        "__/__/etc/passwd.png", "_/root.png", "C__x.png", "héron/鷺.png", "Same.png", "same+6.png", "_con.png",
    ]  # fmt: skip
    assert all(files.pop(line["file"]) == store[line["sha256"]] for line in listed)
    assert list(files) == ["manifest.csv"]


def test_a_blob_that_is_lost_or_cut_short_is_named_and_is_no_sample():
    store = Store()
    assets = [store.asset(number, prompt="a heron") for number in range(3)]
    del store[assets[0]["sha256"]]
    store[assets[1]["sha256"]] = b"pict"
    files = unzipped(archive := Archive("job", assets, store.open, NOON, ("captions", "webdataset")))
    assert files.pop("MISSING.txt").decode().splitlines()[:2] == ["images/image-000000.png", "images/image-000001.png"]
    assert sorted(files) == [
        "images/image-000002.png", "images/image-000002.txt", "manifest.csv", "manifest.jsonl", "webdataset/00000.tar",
    ]  # fmt: skip
    assert (archive.images, archive.lost) == (1, 2)


def test_a_store_that_fails_for_a_moment_is_waited_for_and_one_that_keeps_failing_spoils_the_file(monkeypatch):
    monkeypatch.setattr(archiving.time, "sleep", lambda _: None)
    store, calls = Store(), count()

    def flaky(sha256):
        if next(calls) != 2:
            raise ConnectionError("the bucket is away")
        return store.open(sha256)

    assert "images/image-000001.png" in unzipped(Archive("job", [store.asset(1)], flaky, NOON))
    with pytest.raises(OSError, match="away"):
        list(Archive("job", [store.asset(1)], flaky, NOON).blocks())


def test_it_begins_before_the_assets_end_and_reads_several_blobs_at_once():
    store, together, read = Store(), threading.Barrier(4, timeout=60), count()

    def slow(sha256):
        if next(read) < 4:
            together.wait()
        return store.open(sha256)

    numbers = count()
    blocks = Archive("job", map(store.asset, numbers), slow, NOON).blocks()
    assert next(blocks).startswith(b"PK\3\4")
    blocks.close()
    assert next(numbers) < 100


def test_a_buckets_blobs_are_read_and_one_that_it_lacks_is_named(monkeypatch):
    store = Store()
    assets = [store.asset(number) for number in range(3)]
    with s3_server("farm") as endpoint:
        point_at(endpoint, monkeypatch)
        bucket = open_blobs("s3://farm/blobs")
        kept = {f"images/image-00000{n}.png": store[assets[n]["sha256"]] for n in (0, 2)}
        for content in kept.values():
            bucket.put(content)
        files = unzipped(Archive("job", assets, bucket.open, NOON))
    assert files.items() > kept.items() and files["MISSING.txt"].startswith(b"images/image-000001.png\n")


@pytest.mark.slow
def test_more_members_than_a_plain_zip_can_count():
    stream, file = ZipStream(NOON), io.BytesIO()
    for number in range(65_540):
        file.writelines(stream.member(str(number), Content(io.BytesIO(), 0, 0)))
    file.writelines(stream.end())
    stream.close()
    assert file.getvalue()[-98:-94] == b"PK\6\6"
    assert zipfile.ZipFile(file).namelist()[-1] == "65539"


def test_a_member_and_an_offset_beyond_four_gigabytes(tmp_path):
    """The large member's bytes are a hole in the file."""
    stream, size = ZipStream(NOON), 2**32 + 5
    with (tmp_path / "large.zip").open("wb") as file:
        file.writelines(stream.member("large", Content(io.BytesIO(), size, 0)))
        file.seek(size, os.SEEK_CUR)
        file.writelines(stream.member("after", Content(io.BytesIO(b"abc"), 3, zlib.crc32(b"abc"))))
        file.writelines(stream.end())
    stream.close()
    with zipfile.ZipFile(tmp_path / "large.zip") as opened, opened.open("large") as large:
        assert (opened.getinfo("large").file_size, large.read(4), opened.read("after")) == (size, bytes(4), b"abc")
    (tmp_path / "large.zip").unlink()
