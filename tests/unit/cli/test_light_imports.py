"""Processes that start one another each wait for the last one's imports."""

import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [
        ("flowq.embedded.host", {"celery", "pydantic", "sqlalchemy"}),
        ("flowq_worker.host.supervisor", {"celery", "pydantic", "sqlalchemy"}),
        ("flowq_worker.slot.celery_worker", {"PIL", "pydantic", "sqlalchemy"}),
        ("flowq.embedded.farm", {"celery", "sqlalchemy.dialects.postgresql", "valkey"}),
    ],
)
def test_a_process_that_starts_others_first_imports_only_what_it_needs(module, unwanted):
    said = subprocess.run([sys.executable, "-c", f"import sys, {module}; print(*sys.modules)"], capture_output=True)
    loaded = set(said.stdout.decode().split())
    assert module in loaded, said.stderr
    assert not loaded & unwanted


def test_garbage_is_collected_at_the_usual_pace_once_the_start_is_over():
    program = (
        "import gc; from flowq.garbage import defer_collection; usual = gc.get_threshold(); defer_collection(); "
        "assert gc.get_threshold() > usual; kept = [[] for _ in range(500_000)]; assert gc.get_threshold() == usual"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
