"""A hub that says no is final; one that is having a bad minute is not. The hub here is a local server."""

import json
import subprocess
import sys
from http.server import BaseHTTPRequestHandler

from loopback_hub import answering
from tiny_pipeline import needs_diffusers

# In a process of its own, because the hub's address is read once, on import.
LOAD = """
import json, sys, time
from flowq import PermanentError
from flowq_worker.engines import load_engine
time.sleep = lambda seconds: None  # The hub's client backs off between its own retries.
for name in sys.argv[1:]:
    try:
        load_engine(name, "cpu")
    except Exception as error:
        print(json.dumps([isinstance(error, PermanentError), str(error)]))
"""


class Hub(BaseHTTPRequestHandler):
    def do_GET(self):
        if "hangs-up" not in self.path:
            self.send_response(503 if "busy" in self.path else 404)
            if "absent" in self.path:
                self.send_header("X-Error-Code", "RepoNotFound")
            self.send_header("Content-Length", "0")
            self.end_headers()

    do_HEAD = do_GET


@needs_diffusers
def test_only_a_model_that_the_hub_does_not_have_fails_without_retries(tmp_path):
    names = [f"acme/{name}{file}" for name in ("absent", "busy", "hangs-up") for file in ("", "/one.safetensors")]
    with answering(Hub, tmp_path) as settings:
        loads = subprocess.run([sys.executable, "-c", LOAD, *names], env=settings, capture_output=True, text=True)
    outcomes = [json.loads(line) for line in loads.stdout.splitlines()]
    assert [permanent for permanent, _ in outcomes] == [True, True, False, False, False, False], (
        outcomes,
        loads.stderr,
    )
    assert all("no such repository" in message for _, message in outcomes[:2])
