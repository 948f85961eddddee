"""The OpenAPI document has the words that the manual's list of routes is made of."""

import subprocess
import sys

import pytest

from flowq.server.access.tokens import Tokens
from flowq.server.app import create_app
from flowq.server.openapi import SUBJECTS


@pytest.fixture(scope="module")
def document():
    app = create_app(None, Tokens("unused"))
    app.openapi()  # A server is asked for it more than once.
    return app.openapi()


def test_every_route_has_a_subject_and_a_short_summary_and_explains_its_parameters(document):
    for path, methods in document["paths"].items():
        for operation in methods.values():
            summary = operation["summary"]
            assert summary.endswith(".") and ". " not in summary and len(summary.split()) <= 20, path
            assert len(operation["tags"]) == 1 and operation["tags"][0] in SUBJECTS, path
            assert [each["name"] for each in operation.get("parameters", ()) if "description" not in each] == [], path


def test_the_docstring_of_an_answers_field_is_its_description(document):
    assert "commit order" in document["components"]["schemas"]["Asset"]["properties"]["number"]["description"]


def test_the_process_that_checks_a_table_does_not_load_the_web_framework():
    code = "import sys, flowq.server.generating.process, flowq.server.submitting.admission; print(*sys.modules)"
    assert "fastapi" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()
