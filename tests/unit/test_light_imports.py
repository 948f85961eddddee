"""Processes that start one another each wait for the last one's imports."""

import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [
        ("flowq.embedded.host", {"celery", "pydantic", "sqlalchemy"}),
        ("flowq_worker.supervisor", {"celery", "pydantic", "sqlalchemy"}),
        ("flowq_worker.slot", {"PIL", "pydantic", "sqlalchemy"}),
    ],
)
def test_a_process_that_starts_others_first_imports_only_what_it_needs(module, unwanted):
    said = subprocess.run([sys.executable, "-c", f"import sys, {module}; print(*sys.modules)"], capture_output=True)
    loaded = set(said.stdout.decode().split())
    assert module in loaded, said.stderr
    assert not loaded & unwanted
