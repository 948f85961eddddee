"""These tests are the quick ones, which `make check` runs. None may start a farm or a server's process."""

import os
import subprocess
from pathlib import Path
from unittest import mock

import pytest

_PROGRAMS = {"flowq", "initdb", "postgres", "valkey-server"}
_MODULES = ("flowq.cli", "flowq.embedded", "flowq_worker")


def _popen(process, command, *arguments, popen=subprocess.Popen.__init__, **options):
    words = [command] if isinstance(command, str | os.PathLike) else list(map(str, command))
    if Path(words[0]).name in _PROGRAMS or (words[1:2] == ["-m"] and words[2].startswith(_MODULES)):
        pytest.fail(f"A test in tests/unit starts no farm, but this runs {words[:3]}. Move it to tests/integration.")
    popen(process, command, *arguments, **options)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup():
    with mock.patch.object(subprocess.Popen, "__init__", _popen):
        return (yield)


pytest_runtest_call = pytest_runtest_setup
