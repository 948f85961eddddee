"""The pages of docs/reference that tools/reference writes."""

import os
import subprocess
import sys

from checkout import CHECKOUT


def test_the_generated_pages_say_what_the_code_says_whatever_the_terminal_and_settings():
    # In a process of its own, since other tests define nodes in this one.
    odd = {"COLUMNS": "43", "LC_ALL": "C", "FORCE_COLOR": "1", "FLOWQ_HOME": "/elsewhere", "FLOWQ_LEASE_SECONDS": "77"}
    command = [sys.executable, "-m", "tools.reference", "--check"]
    done = subprocess.run(command, cwd=CHECKOUT, env=os.environ | odd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
