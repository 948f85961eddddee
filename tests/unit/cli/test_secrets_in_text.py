"""What is said about a URL that holds a secret."""

import pytest

from flowq.bus.connection import Bus
from flowq.protocol.errors import FlowqError
from flowq.protocol.logs import redacted


@pytest.mark.parametrize(
    ("url", "advice"),
    [
        *(
            (f"redis://:hush{mark}hush@127.0.0.1:6379/0", "percent-encode")
            for mark in ("/", "#", "?", " ", "[", "@hush/")
        ),
        ("redis://:1234/hush@127.0.0.1/0", "percent-encode"),
        ("redis://127.0.0.1/0?password=hush#hush", "percent-encode"),
        ("hush@127.0.0.1:6379", "redis://"),
        ("redis://:hush@127.0.0.1/0?ssl_ca_certs=ca.pem", "without TLS"),
        ("rediss://:hush@127.0.0.1/0?ssl_ca_certs=/absent/ca.pem", "/absent/ca.pem"),
    ],
)
def test_a_redis_url_that_cannot_work_is_refused_without_being_repeated(url, advice):
    with pytest.raises(FlowqError, match=advice) as refusal:
        Bus(url, "default")
    assert "hush" not in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("at redis://:a@b/c@host:1/0 now", "at redis://:***@host:1/0 now"),
        ("postgresql://me@server:pw@host/db", "postgresql://me@server:***@host/db"),
        ("x?sslpassword=a&ssl_password=b&db=1", "x?sslpassword=***&ssl_password=***&db=1"),
        ("ws://host/ws?api_key=abc", "ws://host/ws?api_key=***"),
        ("http://host:8188/view and me@example.org", "http://host:8188/view and me@example.org"),
    ],
)
def test_only_the_secret_of_a_url_is_hidden(text, shown):
    assert redacted(text) == shown
