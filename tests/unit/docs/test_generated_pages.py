"""The pages of docs/reference that tools/reference writes."""

import os
import re
import subprocess
import sys

from checkout import CHECKOUT


def test_the_generated_pages_say_what_the_code_says_whatever_the_terminal_and_settings():
    # In a process of its own, since other tests define nodes in this one.
    odd = {"COLUMNS": "43", "LC_ALL": "C", "FORCE_COLOR": "1", "FLOWQ_HOME": "/elsewhere", "FLOWQ_LEASE_SECONDS": "77"}
    command = [sys.executable, "-m", "tools.reference", "--check"]
    done = subprocess.run(command, cwd=CHECKOUT, env=os.environ | odd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_every_variable_that_the_source_names_is_on_the_settings_page():
    files = [file for folder in ("flowq", "workers") for file in (CHECKOUT / folder).rglob("*.py")]
    source = "".join(file.read_text(encoding="utf-8") for file in files)
    named = set(re.findall(r"\bFLOWQ_[A-Z_]*[A-Z]\b", source))
    named |= {f"FLOWQ_ALLOW_{what}" for what in re.findall(r'\ballowed\("([A-Z_]+)"\)', source)}
    page = (CHECKOUT / "docs/reference/settings.md").read_text(encoding="utf-8")
    # A process hands its child one that ends in SETUP, and no user sets those.
    assert {name for name in named if not name.endswith("_SETUP")} <= set(re.findall(r"^### (.*)", page, re.MULTILINE))
