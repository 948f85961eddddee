"""What users' text and bad logging calls can do to a log."""

import json
import subprocess
import sys

import pytest

from flowq.embedded.home import last_error
from flowq.settings import Settings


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
