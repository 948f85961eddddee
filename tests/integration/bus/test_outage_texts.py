"""One outage reads the same each time that it is met, since each new wording is committed and printed."""

import pytest

from flowq.blobs import open_blobs
from flowq.bus.connection import Bus, BusError, failure_text
from s3_server import aws_settings
from servers import free_port


def test_a_full_redis_is_described_without_the_command(valkey):
    bus = Bus(valkey.url, "default")
    bus.redis.config_set("maxmemory", 1)
    with pytest.raises(BusError) as raised:
        bus.redis.pipeline(transaction=False).set("key", "a secret prompt").execute()
    assert failure_text(raised.value) == "command not allowed when used memory > 'maxmemory'"


def test_a_store_that_is_away_is_described_without_the_request(monkeypatch):
    for name, value in aws_settings(f"http://127.0.0.1:{free_port()}").items():
        monkeypatch.setenv(name, value)
    blobs, texts = open_blobs("s3://farm"), set()
    for name in ("a" * 64, "b" * 64):
        with pytest.raises(OSError, match="error sending request") as raised:
            blobs.open(name)
        texts.add(str(raised.value))
    assert len(texts) == 1
