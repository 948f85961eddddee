"""Runs the examples of the pages on scopes and nodes, on a real farm, and compares what they print with the page.

A Python block whose first line is `# NAME.py` is added to that file. Any other is run, and a text block follows it.
"""

import json
import os
import re
import subprocess
import sys

import pytest

from checkout import DOCS

PAGES = ["explanation/scopes.md", "reference/writing-nodes.md", "reference/workflows.md"]

# Holding a connection keeps one farm up for all the examples, where each would start and stop its own.
RUNNER = """
import contextlib, io, json, pathlib, sys, traceback
from flowq.embedded.attachment import EmbeddedOptions
from flowq.embedded.connection import FarmConnection, absolute_packs
from flowq.sdk.packs import load_packs

load_packs(packs := absolute_packs(sys.argv[1:]))
printed, scopes = [], {}
with FarmConnection(EmbeddedOptions(2, [], packs)) as connection:
    connection.start()
    for page, code in json.load(sys.stdin):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            try:
                exec(code, scopes.setdefault(page, {}))
            except Exception:
                traceback.print_exc(file=output)
        printed.append(output.getvalue())
print(json.dumps(printed))
"""


def read_pages():
    files, examples = {}, []
    for page in PAGES:
        blocks = iter(re.findall(r"^```(python|text)\n(.*?)^```$", (DOCS / page).read_text(), re.MULTILINE | re.DOTALL))
        for language, code in blocks:
            assert language == "python", f"{page} states an output that no example prints: {code}"
            if named := re.match(r"# (\w+\.py)\n", code):
                files[named[1]] = files.get(named[1], "") + code
            else:
                examples.append((page, code, next(blocks)[1]))
    return files, examples


FILES, EXAMPLES = read_pages()


@pytest.fixture(scope="module")
def printed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    for name, code in FILES.items():
        (folder / name).write_text(code)
    ended = subprocess.run(
        [sys.executable, "-c", RUNNER, *FILES],
        input=json.dumps([(page, code) for page, code, _ in EXAMPLES]),
        env={name: value for name, value in os.environ.items() if not name.startswith("FLOWQ_")},
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert ended.returncode == 0, ended.stderr
    return json.loads(ended.stdout)


@pytest.mark.parametrize("number", range(len(EXAMPLES)), ids=lambda number: f"{EXAMPLES[number][0]}-{number}")
def test_an_example_prints_what_its_page_says(printed, number):
    _, code, stated = EXAMPLES[number]
    assert printed[number] == stated, code
