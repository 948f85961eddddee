"""What is said about a URL that holds a secret, and what users' text can do to a log."""

import json
import subprocess
import sys

import pytest

from flowq.bus.connection import Bus
from flowq.embedded.home import last_error
from flowq.protocol.errors import FlowqError
from flowq.protocol.logs import redacted
from flowq.settings import Settings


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


def logged(as_json, program):
    start = (
        f"import logging, sys; from flowq.protocol.logs import *; configure_logs({as_json}); log = logging.getLogger()"
    )
    done = subprocess.run([sys.executable, "-c", f"{start}\n{program}"], capture_output=True, text=True)
    assert done.stdout == ""
    return done.stderr


def test_a_text_line_names_its_item_and_cannot_be_forged_or_coloured():
    first, second = logged(False, r"log.error('a\x1b[31m\nb', extra=dict(job='j', node='n', key=[1, 2]))").splitlines()

    assert first.endswith(r" error job=j node=n key=[1, 2]: a\x1b[31m")
    assert second == "    b"


@pytest.mark.parametrize("as_json", [False, True])
def test_the_embedded_farms_last_error_is_found_in_either_format(tmp_path, as_json):
    program = """log.error("old"); log.error('The "disk" is full.\\nMore.'); log.warning("later")"""
    (tmp_path / "farm.log").write_text(logged(as_json, program))

    assert last_error(Settings(home=tmp_path)) == 'The "disk" is full.'


def test_bad_logging_calls_and_a_fatal_error_are_json_too():
    program = """
log.error("%d", "redis://:hush@host")
log.addHandler(logging.StreamHandler(sys.stderr))
sys.stdout.buffer.write(b"bytes\\n")
raise OSError("redis://:hush@host")
"""
    messages = [json.loads(line)["message"] for line in logged(True, program).splitlines()]

    assert "could not be logged" in messages[0]
    assert messages[1] == "bytes"
    assert messages[2].endswith("OSError: redis://:***@host")
    assert "hush" not in str(messages)
