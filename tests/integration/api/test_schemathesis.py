"""Requests made from the API's own schema get no 500, and no answer that the schema does not describe."""

import subprocess
import sys
from pathlib import Path

import pytest

import flowq
from served_farm import TOKEN

pytestmark = pytest.mark.slow


def test_a_short_seeded_run_finds_nothing(served, tmp_path):
    workflow = flowq.Workflow()
    workflow.add("farm.Swatch", number=workflow.each([1, 2]))
    job = served.run(workflow)
    parameters = {"path.id": job.id, "path.sha256": served.api.assets(job.id)[0]["sha256"]}
    lines = ["[parameters]", *(f'"{name}" = "{value}"' for name, value in parameters.items())]
    (tmp_path / "schemathesis.toml").write_text("\n".join(lines))
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{served.url}/openapi.json", "--no-color"]
    command += ["--header", f"Authorization: Bearer {TOKEN}", "--request-timeout", "120"]
    command += ["--phases", "examples,fuzzing", "--seed", "1", "--max-examples", "6", "--suppress-health-check", "all"]
    # No schema can say which graphs are valid. Pruning would take the job that the other routes are asked about.
    command += ["--checks", "all", "--exclude-checks", "positive_data_acceptance", "--exclude-path", "/api/prune"]
    command += ["--exclude-path", "/api/drain"]  # It may take a slot's name from another route's answer.
    done = subprocess.run(command, cwd=tmp_path, env=served.env | {"NO_PROXY": "*"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
